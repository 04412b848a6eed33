// The large elements of one column of H, generated from the integrals.
#pragma once

#include <cmath>
#include <vector>

#include "model/excitation_lists.hpp"
#include "model/hamiltonian.hpp"

namespace mcdfci {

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
        bits_(width_),
        levels_(width_),
        signs_(width_),
        vacant_(width_) {
    for (int p = 0; p < width_; ++p) {
      auto& string = bits_[p].string(p / hamiltonian.norb());
      string = string.flipped(p % hamiltonian.norb());
    }
  }

  // Calls emit(target, element, target's diagonal) for each excitation of `source` whose integral
  // exceeds `cutoff`. In a spin-flip basis a target may come twice, or with a zero element.
  template <class Emit>
  void walk(const Det& source, float cutoff, Emit&& emit) {
    Deviation deviation;
    hamiltonian_.find_deviation(source, deviation);
    prepare(source, deviation);
    const double diagonal = hamiltonian_.diagonal(deviation);
    const double weight = basis_.source_weight(source);
    const auto fold_and_emit = [&](Det target, double element, double change) {
      const double folded = basis_.fold(target) * weight * element;
      emit(target, static_cast<float>(folded), static_cast<float>(diagonal + change));
    };

    const std::size_t count = collect_doubles(cutoff);
    for (std::size_t index = 0; index < count; ++index) {
      const auto [excitation, i, j] = doubles_[index];
      const int a = excitation->a;
      const int b = excitation->b;
      fold_and_emit(
          source ^ bits_[i] ^ bits_[j] ^ bits_[a] ^ bits_[b],
          excitation->element * ((signs_[i] * signs_[j]) * (signs_[a] * signs_[b])),
          (levels_[a] + levels_[b]) - (levels_[i] + levels_[j]) + excitation->interaction);
    }

    const int norb = hamiltonian_.norb();
    for (const int i : occupied_) {
      const int spin = static_cast<int>(i >= norb);
      const int offset = spin * norb;
      for (const int orbital : hamiltonian_.orbitals_of(hamiltonian_.label(i - offset))) {
        const int a = orbital + offset;
        const double element =
            vacant_[a] * hamiltonian_.single(spin, i - offset, orbital, deviation);
        if (std::abs(element) > cutoff) {
          fold_and_emit(source ^ bits_[i] ^ bits_[a],
                        element * signs_[i] * signs_[a] * (i < a ? -1 : 1),
                        levels_[a] - levels_[i] - hamiltonian_.interactions(a)[i]);
        }
      }
    }
  }

 private:
  struct Pending {
    const DoubleExcitation* excitation;
    int i;
    int j;
  };

  void prepare(const Det& source, const Deviation& deviation) {
    hamiltonian_.find_levels(deviation, levels_);
    const int norb = hamiltonian_.norb();
    occupied_.clear();
    std::fill(vacant_.begin(), vacant_.end(), 1);
    for (int spin = 0; spin < 2; ++spin) {
      source.string(spin).for_each([&](int orbital) {
        occupied_.push_back(orbital + spin * norb);
        vacant_[orbital + spin * norb] = 0;
      });
    }
    int below = 0;
    for (int p = 0; p < width_; ++p) {
      signs_[p] = static_cast<float>(1 - 2 * (below & 1));
      below += 1 - vacant_[p];
    }
  }

  // Whether both targets are vacant cannot be predicted, so this pass filters without a branch.
  std::size_t collect_doubles(float cutoff) {
    const ExcitationLists& lists = hamiltonian_.lists();
    const std::size_t longest_list = static_cast<std::size_t>(width_) * width_ / 4;
    pairs_.resize(occupied_.size() * occupied_.size() / 2 + 1);
    std::size_t active = 0;
    for (std::size_t second = 1; second < occupied_.size(); ++second) {
      for (std::size_t first = 0; first < second; ++first) {
        pairs_[active] = {occupied_[first], occupied_[second]};
        active += lists.bound(occupied_[first], occupied_[second]) > cutoff ? 1 : 0;
      }
    }
    std::size_t count = 0;
    for (std::size_t index = 0; index < active; ++index) {
      const auto [i, j] = pairs_[index];
      doubles_.reserve(count + longest_list + 1);
      Pending* out = doubles_.data();
      const int* vacant = vacant_.data();
      for (const DoubleExcitation* entry = lists.from(i, j, cutoff);
           std::abs(entry->element) > cutoff; ++entry) {
        out[count] = {entry, i, j};
        count += vacant[entry->a] & vacant[entry->b];
      }
      doubles_.resize(count);
    }
    return count;
  }

  const Hamiltonian& hamiltonian_;
  SpinFlip basis_;
  int width_;
  std::vector<Det> bits_;
  std::vector<double> levels_;
  std::vector<float> signs_;  // -1 where an odd number of occupied spin orbitals lies below
  std::vector<int> vacant_;
  std::vector<int> occupied_;
  std::vector<std::array<int, 2>> pairs_;
  Buffer<Pending> doubles_;
};

}  // namespace mcdfci
