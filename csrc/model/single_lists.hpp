// Single excitations out of each spin orbital. Their elements depend on the determinant, so they
// are sorted by a bound, and computed four at a time for as long as the bound allows.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "model/hamiltonian.hpp"

namespace mcdfci {

struct SingleExcitation {
  std::uint16_t i;
  std::uint16_t a;
  // With the part of the sign that the order of the two orbitals decides.
  float element;
};

class SingleLists {
 public:
  static constexpr std::size_t kLanes = 4;

  explicit SingleLists(const Hamiltonian& hamiltonian);

  // Writes the excitations out of i that exceed `cutoff`, and returns their end. It may write
  // kLanes more.
  SingleExcitation* list(int i, const Deviation& deviation, const int* vacant, float cutoff,
                         SingleExcitation* out) const {
    const auto rank = static_cast<float>(deviation.rank);
    for (const Group* group = groups_[i].data(); group->base + rank * group->slope > cutoff;
         ++group) {
      const Floats* terms = &terms_[group->first_term];
      Floats elements = terms[width_];
      for (int index = 0; index < deviation.rank; ++index) {
        elements += terms[deviation.particles[index]] - terms[deviation.holes[index]];
      }
      const auto large = (elements > cutoff) | (elements < -cutoff);
      for (std::size_t lane = 0; lane < kLanes; ++lane) {
        *out = {static_cast<std::uint16_t>(i), group->targets[lane], elements[lane]};
        out += large[lane] & vacant[group->targets[lane]];
      }
    }
    return out;
  }

 private:
  using Floats [[gnu::vector_size(kLanes * sizeof(float))]] = float;
  // In a determinant of excitation rank n, no element of this group or of a later one exceeds
  // base + n * slope. A group with zeros there ends the list.
  struct Group {
    float base;
    float slope;
    std::array<std::uint16_t, kLanes> targets;
    std::size_t first_term;  // of Hamiltonian::single_terms, for all four
  };

  void add_groups(const Hamiltonian& hamiltonian, int i);

  int width_;
  std::vector<std::vector<Group>> groups_;
  Pages storage_;
  Floats* terms_ = nullptr;
  std::size_t term_count_ = 0;
};

}  // namespace mcdfci
