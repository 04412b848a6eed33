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
    const std::size_t doubles = collect_doubles(band);
    collect_singles(deviation, band);
    if (doubles + singles_.size() == 0) {
      return;
    }
    describe_orbitals(deviation);
    const auto diagonal = static_cast<float>(hamiltonian_.diagonal(deviation));
    const auto weight = static_cast<float>(basis_.source_weight(source));
    const SpinFlip basis = basis_;
    const Orbital* const orbitals = orbitals_.data();
    const auto fold_and_emit = [&](Det target, float element, float target_diagonal) {
      const float folded = basis.fold<Det, float>(target) * element;
      emit(target, folded, target_diagonal);
    };

    for (Pair& pair : pairs_) {
      const Orbital& i = orbitals[pair.i];
      const Orbital& j = orbitals[pair.j];
      pair.emptied = {source ^ i.bit ^ j.bit, weight * i.sign * j.sign,
                      diagonal - i.level - j.level};
    }
    const Pair* const pairs = pairs_.data();
    for (const Double *next = doubles_.data(), *const end = next + doubles; next != end; ++next) {
      const DoubleExcitation& entry = *next->excitation;
      const Orbital& rest = pairs[next->pair].emptied;
      const Orbital& a = orbitals[entry.a];
      const Orbital& b = orbitals[entry.b];
      fold_and_emit(rest.bit ^ a.bit ^ b.bit, (entry.element * rest.sign) * (a.sign * b.sign),
                    (rest.level + entry.interaction) + (a.level + b.level));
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
  struct Pair {
    std::uint16_t i;
    std::uint16_t j;
    Orbital emptied;  // the source without the two, its sign and its energy
  };
  struct Double {
    const DoubleExcitation* excitation;
    std::size_t pair;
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

  // Whether both targets are vacant cannot be predicted, so this pass filters without a branch.
  std::size_t collect_doubles(Band band) {
    const float cutoff = band.least;
    const ExcitationLists& lists = hamiltonian_.lists();
    const std::size_t longest_list = static_cast<std::size_t>(width_) * width_ / 4;
    pairs_.resize(occupied_.size() * occupied_.size() / 2 + 1);
    std::size_t active = 0;
    for (std::size_t second = 1; second < occupied_.size(); ++second) {
      const auto j = static_cast<std::uint16_t>(occupied_[second]);
      for (std::size_t first = 0; first < second; ++first) {
        pairs_[active].i = occupied_[first];
        pairs_[active].j = j;
        active += lists.bound(occupied_[first], j) > cutoff ? 1 : 0;
      }
    }
    pairs_.resize(active);
    unkept_.clear();
    std::size_t count = 0;
    const int* const vacant = vacant_.data();
    for (std::size_t index = 0; index < active; ++index) {
      const Pair& pair = pairs_[index];
      doubles_.resize(count + longest_list + 1);
      Double* const out = doubles_.data();
      const DoubleExcitation* entry = lists.from(pair.i, pair.j, cutoff, unkept_);
      while (std::abs(entry->element) > band.most) {
        ++entry;
      }
      for (; std::abs(entry->element) > cutoff; ++entry) {
        out[count] = {entry, index};
        count += vacant[entry->a] & vacant[entry->b];
      }
    }
    return count;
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
  Buffer<Pair> pairs_;
  Buffer<Double> doubles_;
  Buffer<SingleExcitation> singles_;
};

}  // namespace mcdfci
