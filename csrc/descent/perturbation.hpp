// The Epstein-Nesbet sum over the stored part of b outside the variational set.
#pragma once

#include <vector>

#include "descent/external_set.hpp"

namespace mcdfci {

template <int Bits>
StoredTerms stored_second_order(const ExternalSet<Bits>& externals, const Scorer& scorer,
                                Team& team) {
  const int roots = scorer.roots();
  std::vector<double> partial(kShards * 2 * roots, 0);
  team.for_each(kShards, [&](std::size_t shard, int /*worker*/) {
    std::vector<double> local(2 * roots, 0);
    externals.map().shard(shard).for_each([&](const auto& /*key*/, const float* value) {
      for (int root = 0; root < roots; ++root) {
        const double term = scorer.second_order(root, scorer.actual(value + 1, root), value[0]);
        local[root] += term;
        local[roots + root] += term * term;
      }
    });
    std::copy(local.begin(), local.end(), &partial[shard * 2 * roots]);
  });
  std::vector<double> sums(2 * roots, 0);
  for (std::size_t at = 0; at < partial.size(); ++at) {
    sums[at % sums.size()] += partial[at];
  }
  team.ranks().sum(sums);
  return {{sums.begin(), sums.begin() + roots}, {sums.begin() + roots, sums.end()}};
}

}  // namespace mcdfci
