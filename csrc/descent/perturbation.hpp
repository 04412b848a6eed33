// The Epstein-Nesbet sum over the stored part of b outside the variational set.
#pragma once

#include <vector>

#include "descent/external_set.hpp"

namespace mcdfci {

template <int Bits>
std::vector<double> stored_second_order(const ExternalSet<Bits>& externals, const Scorer& scorer,
                                        Team& team) {
  const int roots = scorer.roots();
  std::vector<double> partial(kShards * roots, 0);
  team.for_each(kShards, [&](std::size_t shard, int /*worker*/) {
    std::vector<double> local(roots, 0);
    externals.map().shard(shard).for_each([&](const auto& /*key*/, const float* value) {
      for (int root = 0; root < roots; ++root) {
        local[root] += scorer.second_order(root, scorer.actual(value + 1, root), value[0]);
      }
    });
    std::copy(local.begin(), local.end(), &partial[shard * roots]);
  });
  std::vector<double> sums(roots, 0);
  for (std::size_t at = 0; at < partial.size(); ++at) {
    sums[at % roots] += partial[at];
  }
  team.ranks().sum(sums);
  return sums;
}

}  // namespace mcdfci
