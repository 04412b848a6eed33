#include "model/excitation_lists.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

namespace mcdfci {
namespace {

// The two orbitals that an excitation leaves, or the two that it enters: all that are `forced`, and
// the rest from the `free` ones.
struct Side {
  std::vector<int> forced;
  std::vector<int> free;
  std::array<char, 2 * kMaxOrbitals> is_free{};

  // Calls visit(p, q) with p < q, for the pairs in which partners(first) lists the second.
  template <class Partners, class Visit>
  void for_each_pair(Partners&& partners, Visit&& visit) const {
    const bool has_second = forced.size() == 2;
    for (const int first : forced.empty() ? free : std::vector<int>{forced[0]}) {
      partners(first, [&](int second) {
        if (has_second ? second == forced[1]
                       : is_free[second] != 0 && (!forced.empty() || first < second)) {
          visit(std::min(first, second), std::max(first, second));
        }
      });
    }
  }
};

double element_of(const Hamiltonian& h, int i, int j, int a, int b) {
  const int norb = h.norb();
  return i / norb == j / norb ? h.same_spin(i / norb, i % norb, j % norb, a % norb, b % norb)
                              : h.opposite_spin(i, a, j - norb, b - norb);
}

DoubleExcitation described(const Hamiltonian& h, double element, std::array<int, 4> orbitals) {
  const auto [i, j, a, b] = orbitals;
  const int crossings = 1 + static_cast<int>(i < a) + static_cast<int>(j < a) +
                        static_cast<int>(i < b) + static_cast<int>(j < b);
  const double interaction = h.interactions(i)[j] + h.interactions(a)[b] - h.interactions(i)[a] -
                             h.interactions(j)[a] - h.interactions(i)[b] - h.interactions(j)[b];
  const auto narrow = [](int orbital) { return static_cast<std::uint16_t>(orbital); };
  return {static_cast<float>(element * parity_sign(crossings)),
          static_cast<float>(interaction),
          narrow(i),
          narrow(j),
          narrow(a),
          narrow(b)};
}

// Where the excitations listed under p and q come from, and where they go.
std::array<Side, 2> sides_of(const Hamiltonian& h, int p, int q) {
  const int width = 2 * h.norb();
  std::vector<char> filled(width, 0);
  for (const int orbital : h.reference_occupied()) {
    filled[orbital] = 1;
  }
  std::array<Side, 2> sides;
  const bool needs_nothing = q == width;
  sides[needs_nothing ? 0 : filled[p]].forced.push_back(p);
  if (!needs_nothing && q != p) {
    sides[filled[q]].forced.push_back(q);
  }
  for (int r = 0; r < width; ++r) {
    const bool later = !needs_nothing && q != p && r > q;  // then it may be needed as well
    const std::array<bool, 2> free{filled[r] != 0 ? !needs_nothing || r > p : later,
                                   filled[r] == 0 || later};
    for (int side = 0; side < 2 && r != p && r != q; ++side) {
      if (free[side]) {
        sides[side].free.push_back(r);
        sides[side].is_free[r] = 1;
      }
    }
  }
  return sides;
}

}  // namespace

ExcitationLists::ExcitationLists(const Hamiltonian& hamiltonian, std::size_t most_bytes)
    : hamiltonian_(hamiltonian),
      width_(2 * hamiltonian.norb()),
      slots_(needing_nothing(width_)),
      bounds_(slots_.size()),
      most_bytes_(most_bytes) {
  for (std::size_t list = 0; list < slots_.size(); ++list) {
    slots_[list].entries = nullptr;
    slots_[list].depth = std::numeric_limits<float>::infinity();
    bounds_[list] = std::numeric_limits<float>::infinity();
  }
}

ExcitationList ExcitationLists::build(std::uint32_t list, float depth) const {
  const Hamiltonian& h = hamiltonian_;
  const int norb = h.norb();
  int q = 0;
  while (needing(0, q + 1) <= list) {
    ++q;
  }
  const std::array<Side, 2> sides = sides_of(h, static_cast<int>(list - needing(0, q)), q);
  const auto any_partner = [&](int /*i*/, auto&& offer) {
    for (int j = 0; j < width_; ++j) {
      offer(j);
    }
  };
  ExcitationList found;
  float bound = 0;
  sides[0].for_each_pair(any_partner, [&](int i, int j) {
    const auto conserving_partner = [&](int a, auto&& offer) {
      const int spin = i / norb + j / norb - a / norb;
      if (spin == 0 || spin == 1) {
        for (const int b :
             h.orbitals_of(h.label(i % norb) ^ h.label(j % norb) ^ h.label(a % norb))) {
          offer(b + spin * norb);
        }
      }
    };
    sides[1].for_each_pair(conserving_partner, [&](int a, int b) {
      if (a != i && a != j && b != i && b != j) {
        const double element = element_of(h, i, j, a, b);
        const float size = std::abs(static_cast<float>(element));
        bound = std::max(bound, size);
        if (size > depth) {
          found.push_back(described(h, element, {i, j, a, b}));
        }
      }
    });
  });
  // Stable, so that the order of a walk does not depend on how deep the list was built.
  std::stable_sort(found.begin(), found.end(), [](const auto& x, const auto& y) {
    return std::abs(x.element) > std::abs(y.element);
  });
  found.push_back({});
  bounds_[list] = bound;
  return found;
}

const DoubleExcitation* ExcitationLists::deepen(std::uint32_t list, float cutoff,
                                                std::vector<ExcitationList>& unkept) const {
  if (bytes_ >= most_bytes_) {
    return unkept.emplace_back(build(list, cutoff)).data();
  }
  constexpr int kBuiltWholeUpTo = 32;
  const float depth = hamiltonian_.norb() <= kBuiltWholeUpTo ? 0 : cutoff / 8;
  ExcitationList built = build(list, depth);
  built.shrink_to_fit();
  Slot& slot = slots_[list];
  const std::scoped_lock lock(mutex_);
  if (depth < slot.depth) {
    bytes_ += built.size() * sizeof(DoubleExcitation);
    slot.entries = storage_.emplace_back(std::move(built)).data();
    slot.depth = depth;
  }
  return slot.entries;
}

}  // namespace mcdfci
