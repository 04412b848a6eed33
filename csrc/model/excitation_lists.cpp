#include "model/excitation_lists.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace mcdfci {

ExcitationLists::ExcitationLists(const Hamiltonian& hamiltonian)
    : hamiltonian_(hamiltonian), width_(2 * hamiltonian.norb()), slots_(width_ * width_) {
  for (Slot& slot : slots_) {
    slot.entries = nullptr;
    slot.depth = std::numeric_limits<float>::infinity();
    slot.bound = std::numeric_limits<float>::infinity();
  }
}

void ExcitationLists::deepen(int i, int j, float cutoff) const {
  const Hamiltonian& h = hamiltonian_;
  const int norb = h.norb();
  constexpr int kBuiltWholeUpTo = 32;
  const float depth = norb <= kBuiltWholeUpTo ? 0 : cutoff / 32;
  const int spin_i = i / norb;
  const int spin_j = j / norb;
  const int label = h.label(i % norb) ^ h.label(j % norb);
  std::vector<DoubleExcitation> list;
  float bound = 0;
  for (int a = spin_i * norb; a < (spin_i + 1) * norb; ++a) {
    for (const int b_orbital : h.orbitals_of(label ^ h.label(a % norb))) {
      const int b = b_orbital + spin_j * norb;
      if (b <= a || a == i || a == j || b == i || b == j) {
        continue;
      }
      const double element = spin_i == spin_j
                                 ? h.same_spin(spin_i, i % norb, j % norb, a % norb, b_orbital)
                                 : h.opposite_spin(i, a, j - norb, b_orbital);
      const int crossings = 1 + static_cast<int>(i < a) + static_cast<int>(j < a) +
                            static_cast<int>(i < b) + static_cast<int>(j < b);
      const auto value = static_cast<float>(element * parity_sign(crossings));
      bound = std::max(bound, std::abs(value));
      if (std::abs(value) > depth) {
        const double interaction = h.interactions(i)[j] + h.interactions(a)[b] -
                                   h.interactions(a)[i] - h.interactions(a)[j] -
                                   h.interactions(b)[i] - h.interactions(b)[j];
        list.push_back({value, static_cast<float>(interaction), static_cast<std::uint16_t>(a),
                        static_cast<std::uint16_t>(b)});
      }
    }
  }
  // Stable, so that the order of a walk does not depend on how deep the list was built.
  std::stable_sort(list.begin(), list.end(), [](const auto& x, const auto& y) {
    return std::abs(x.element) > std::abs(y.element);
  });
  list.push_back({0, 0, 0, 0});
  list.shrink_to_fit();

  Slot& slot = slots_[i * width_ + j];
  const std::scoped_lock lock(mutex_);
  if (depth < slot.depth) {
    storage_.push_back(std::move(list));
    slot.entries = storage_.back().data();
    slot.depth = depth;
    slot.bound = bound;
  }
}

}  // namespace mcdfci
