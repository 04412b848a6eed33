#include "model/excitation_lists.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace mcdfci {

ExcitationLists::ExcitationLists(const Hamiltonian& hamiltonian, std::size_t most_bytes)
    : hamiltonian_(hamiltonian),
      width_(2 * hamiltonian.norb()),
      slots_(width_ * width_),
      most_bytes_(most_bytes) {
  for (Slot& slot : slots_) {
    slot.entries = nullptr;
    slot.depth = std::numeric_limits<float>::infinity();
    slot.bound = std::numeric_limits<float>::infinity();
  }
}

ExcitationList ExcitationLists::build(int i, int j, float depth) const {
  const Hamiltonian& h = hamiltonian_;
  const int norb = h.norb();
  const int spin_i = i / norb;
  const int spin_j = j / norb;
  const int label = h.label(i % norb) ^ h.label(j % norb);
  ExcitationList list;
  float bound = 0;
  for (int a = spin_i * norb; a < (spin_i + 1) * norb; ++a) {
    for (const int b_orbital : h.orbitals_of(label ^ h.label(a % norb))) {
      const int b = b_orbital + spin_j * norb;
      if (b <= a || a == i || a == j || b == i || b == j) {
        continue;
      }
      const double element = spin_i == spin_j
                                 ? h.same_spin(spin_i, i - spin_i * norb, j - spin_i * norb,
                                               a - spin_i * norb, b_orbital)
                                 : h.opposite_spin(i, a, j - norb, b_orbital);
      bound = std::max(bound, std::abs(static_cast<float>(element)));
      if (!(std::abs(static_cast<float>(element)) > depth)) {
        continue;
      }
      const int crossings = 1 + static_cast<int>(i < a) + static_cast<int>(j < a) +
                            static_cast<int>(i < b) + static_cast<int>(j < b);
      const auto value = static_cast<float>(element * parity_sign(crossings));
      const double interaction = h.interactions(i)[j] + h.interactions(a)[b] -
                                 h.interactions(i)[a] - h.interactions(j)[a] -
                                 h.interactions(i)[b] - h.interactions(j)[b];
      list.push_back({value, static_cast<float>(interaction), static_cast<std::uint16_t>(a),
                      static_cast<std::uint16_t>(b)});
    }
  }
  // Stable, so that the order of a walk does not depend on how deep the list was built.
  std::stable_sort(list.begin(), list.end(), [](const auto& x, const auto& y) {
    return std::abs(x.element) > std::abs(y.element);
  });
  list.push_back({0, 0, 0, 0});
  slots_[i * width_ + j].bound = bound;
  return list;
}

const DoubleExcitation* ExcitationLists::deepen(int i, int j, float cutoff,
                                                std::vector<ExcitationList>& unkept) const {
  if (bytes_ >= most_bytes_) {
    return unkept.emplace_back(build(i, j, cutoff)).data();
  }
  constexpr int kBuiltWholeUpTo = 32;
  const float depth = hamiltonian_.norb() <= kBuiltWholeUpTo ? 0 : cutoff / 8;
  ExcitationList list = build(i, j, depth);
  list.shrink_to_fit();
  Slot& slot = slots_[i * width_ + j];
  const std::scoped_lock lock(mutex_);
  if (depth < slot.depth) {
    bytes_ += list.size() * sizeof(DoubleExcitation);
    slot.entries = storage_.emplace_back(std::move(list)).data();
    slot.depth = depth;
  }
  return slot.entries;
}

}  // namespace mcdfci
