// The large elements of one column of H, generated from the integrals.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "model/excitation_lists.hpp"
#include "model/hamiltonian.hpp"
#include "model/single_lists.hpp"

namespace mcdfci {

// Integrals of a size in (least, most].
struct Band {
  float least = 0;
  float most = std::numeric_limits<float>::infinity();
};

// Single precision is enough here: these elements only rank and estimate what lies outside the
// variational set, and never enter the energy. One walker serves one thread.
template <int Bits>
class ColumnWalker {
 public:
  using Det = Determinant<Bits>;

  ColumnWalker(const Hamiltonian& hamiltonian, SpinFlip basis)
      : hamiltonian_(hamiltonian),
        basis_(basis),
        width_(2 * hamiltonian.norb()),
        orbitals_(width_),
        vacant_(width_, 1) {
    for (int p = 0; p < width_; ++p) {
      auto& string = orbitals_[p].bit.string(p / hamiltonian.norb());
      string = string.flipped(p % hamiltonian.norb());
    }
  }

  // Calls emit(target, element, target's diagonal) for each excitation of `source` whose integral
  // lies in the band. In a spin-flip basis a target may come twice, or with a zero element.
  template <class Emit>
  void walk(const Det& source, Band band, Emit emit) {
    Deviation deviation;
    hamiltonian_.find_deviation(source, deviation);
    list_occupied(source);
    const std::size_t doubles = collect_doubles(deviation, band);
    collect_singles(deviation, band);
    if (doubles + singles_.size() == 0) {
      return;
    }
    describe_orbitals(deviation);
    const auto diagonal = static_cast<float>(hamiltonian_.diagonal(deviation));
    const auto weight = static_cast<float>(basis_.source_weight(source));
    const SpinFlip basis = basis_;
    const Det origin = source;
    const Orbital* const orbitals = orbitals_.data();
    const auto fold_and_emit = [&](Det target, float element, float target_diagonal) {
      const float folded = basis.fold<Det, float>(target) * element;
      emit(target, folded, target_diagonal);
    };

    const DoubleExcitation* const* const first = doubles_.data();
    for (const auto* next = first; next != first + doubles; ++next) {
      const DoubleExcitation& entry = **next;
      const Orbital& i = orbitals[entry.i];
      const Orbital& j = orbitals[entry.j];
      const Orbital& a = orbitals[entry.a];
      const Orbital& b = orbitals[entry.b];
      fold_and_emit(origin ^ (i.bit ^ j.bit) ^ (a.bit ^ b.bit),
                    (entry.element * weight) * ((i.sign * j.sign) * (a.sign * b.sign)),
                    (diagonal + entry.interaction) + ((a.level + b.level) - (i.level + j.level)));
    }
    for (const SingleExcitation& single : singles_) {
      const Orbital& i = orbitals[single.i];
      const Orbital& a = orbitals[single.a];
      const auto interaction = static_cast<float>(hamiltonian_.interactions(single.a)[single.i]);
      fold_and_emit(source ^ i.bit ^ a.bit, single.element * weight * i.sign * a.sign,
                    diagonal + a.level - i.level - interaction);
    }
  }

 private:
  // A spin orbital, as seen from the source.
  struct Orbital {
    Det bit;
    float sign;  // -1 if an odd number of occupied spin orbitals lies below
    float level;
  };

  void list_occupied(const Det& source) {
    for (const int p : occupied_) {
      vacant_[p] = 1;
    }
    occupied_.clear();
    for (int spin = 0; spin < 2; ++spin) {
      source.string(spin).for_each([&](int orbital) {
        occupied_.push_back(orbital + spin * hamiltonian_.norb());
        vacant_[occupied_.back()] = 0;
      });
    }
  }

  void describe_orbitals(const Deviation& deviation) {
    hamiltonian_.find_levels(deviation, levels_);
    int below = 0;
    for (int p = 0; p < width_; ++p) {
      orbitals_[p].sign = static_cast<float>(1 - 2 * (below & 1));
      orbitals_[p].level = static_cast<float>(levels_[p]);
      below += 1 - vacant_[p];
    }
  }

  void find_lists(const Deviation& deviation, float cutoff) {
    const ExcitationLists& lists = hamiltonian_.lists();
    const int count = 2 * deviation.rank;
    std::array<std::uint16_t, 2 * kMaxOrbitals> changed;
    std::merge(deviation.particles.begin(), deviation.particles.begin() + deviation.rank,
               deviation.holes.begin(), deviation.holes.begin() + deviation.rank, changed.begin());
    lists_.clear();
    std::uint32_t* out = lists_.room_for(lists.needing(0, count) + occupied_.size() + 1);
    for (const int i : hamiltonian_.reference_occupied()) {
      *out = lists.needing_nothing(i);
      out += static_cast<int>(lists.bound(*out) > cutoff) & (1 - vacant_[i]);
    }
    for (int second = 0; second < count; ++second) {
      for (int first = 0; first <= second; ++first) {
        *out = lists.needing(changed[first], changed[second]);
        out += lists.bound(*out) > cutoff ? 1 : 0;
      }
    }
    lists_.end_at(out);
  }

  // Whether an excitation applies cannot be predicted, so this pass filters without a branch.
  std::size_t collect_doubles(const Deviation& deviation, Band band) {
    constexpr std::size_t kStretch = 1024;
    find_lists(deviation, band.least);
    unkept_.clear();
    doubles_.clear();
    const int* const vacant = vacant_.data();
    for (const std::uint32_t list : lists_) {
      const DoubleExcitation* entry = hamiltonian_.lists().entries(list, band.least, unkept_);
      while (std::abs(entry->element) > band.most) {
        ++entry;
      }
      while (std::abs(entry->element) > band.least) {
        const DoubleExcitation** out = doubles_.room_for(kStretch);
        for (const auto* const full = out + kStretch;
             out != full && std::abs(entry->element) > band.least; ++entry) {
          *out = entry;
          out += vacant[entry->a] & vacant[entry->b] & ~(vacant[entry->i] | vacant[entry->j]);
        }
        doubles_.end_at(out);
      }
    }
    return doubles_.size();
  }

  void collect_singles(const Deviation& deviation, Band band) {
    singles_.resize(occupied_.size() * hamiltonian_.norb() + SingleLists::kLanes);
    SingleExcitation* out = singles_.data();
    for (const int i : occupied_) {
      out = hamiltonian_.singles().list(i, deviation, vacant_.data(), band.least, out);
    }
    out = std::remove_if(singles_.data(), out, [&](const SingleExcitation& single) {
      return std::abs(single.element) > band.most;
    });
    singles_.resize(out - singles_.data());
  }

  const Hamiltonian& hamiltonian_;
  SpinFlip basis_;
  int width_;
  std::vector<Orbital> orbitals_;
  std::vector<int> vacant_;
  std::vector<int> occupied_;
  std::vector<double> levels_;
  std::vector<ExcitationList> unkept_;
  Buffer<std::uint32_t> lists_;
  Buffer<const DoubleExcitation*> doubles_;
  Buffer<SingleExcitation> singles_;
};

}  // namespace mcdfci
