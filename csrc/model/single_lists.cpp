#include "model/single_lists.hpp"

#include <algorithm>
#include <cmath>

namespace mcdfci {

SingleLists::SingleLists(const Hamiltonian& hamiltonian)
    : width_(2 * hamiltonian.norb()), groups_(width_) {
  std::size_t groups = 0;
  for (int i = 0; i < hamiltonian.norb(); ++i) {
    groups += 2 * Team::pieces(hamiltonian.orbitals_of(hamiltonian.label(i)).size(), kLanes);
  }
  storage_ = Pages::sparse_zeros(groups * (width_ + 1) * sizeof(Floats));
  terms_ = static_cast<Floats*>(storage_.data());
  for (int i = 0; i < width_; ++i) {
    add_groups(hamiltonian, i);
  }
}

void SingleLists::add_groups(const Hamiltonian& hamiltonian, int i) {
  struct Target {
    int orbital;
    const double* terms;
    float base;
    float slope;
  };
  const int spin = i / hamiltonian.norb();
  const int offset = spin * hamiltonian.norb();
  std::vector<Target> targets;
  for (const int a : hamiltonian.orbitals_of(hamiltonian.label(i - offset))) {
    constexpr double kRoundUp = 1.00001;
    const double* terms = hamiltonian.single_terms(spin, i - offset, a);
    const auto [least, most] = std::minmax_element(terms, terms + width_);
    if (a + offset != i && (terms[width_] != 0 || *most > *least)) {
      targets.push_back({a + offset, terms, static_cast<float>(kRoundUp * std::abs(terms[width_])),
                         static_cast<float>(kRoundUp * (*most - *least))});
    }
  }
  std::stable_sort(targets.begin(), targets.end(), [](const Target& x, const Target& y) {
    constexpr float kTypicalRank = 4;
    return x.base + kTypicalRank * x.slope > y.base + kTypicalRank * y.slope;
  });
  std::vector<Group>& groups = groups_[i];
  groups.assign(Team::pieces(targets.size(), kLanes) + 1, Group{});
  for (std::size_t at = targets.size(); at-- > 0;) {
    const Target& target = targets[at];
    Group& group = groups[at / kLanes];
    const Group& next = groups[at / kLanes + 1];
    group.base = std::max({group.base, next.base, target.base});
    group.slope = std::max({group.slope, next.slope, target.slope});
    group.targets[at % kLanes] = target.orbital;
    group.first_term = term_count_ + at / kLanes * (width_ + 1);
    for (int p = 0; p <= width_; ++p) {
      terms_[group.first_term + p][at % kLanes] =
          static_cast<float>(i < target.orbital ? -target.terms[p] : target.terms[p]);
    }
  }
  term_count_ += (groups.size() - 1) * (width_ + 1);
}

}  // namespace mcdfci
