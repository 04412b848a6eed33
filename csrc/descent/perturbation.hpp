// The Epstein-Nesbet sum over the determinants outside the variational set.
#pragma once

#include <new>
#include <vector>

#include "descent/external_set.hpp"
#include "descent/iterate.hpp"

namespace mcdfci {

// Each pass builds b for one hash class of determinants. A table that would outgrow `bytes` makes
// the sum start again with more classes.
template <int Bits>
std::vector<double> second_order_sum(const Hamiltonian& hamiltonian, const Iterate<Bits>& iterate,
                                     const Scorer& scorer, double cutoff, std::size_t bytes,
                                     std::uint32_t passes, Team& team) {
  constexpr std::uint32_t kMaxPasses = 1 << 14;
  constexpr std::size_t kBatch = 16384;
  const int roots = iterate.roots();
  ExternalSet<Bits> externals(hamiltonian, iterate.set.basis(), roots, team);
  externals.limit_memory(bytes, scorer, team);
  const auto fill = [&](std::uint32_t pass) {
    const std::size_t evictions = externals.evictions();
    externals.clear(team);
    const auto overflowed = [&] { return team.poll_together(externals.evictions() != evictions); };
    for (std::size_t first = 0; team.poll_together(first < iterate.size()); first += kBatch) {
      const std::size_t begin = std::min(first, iterate.size());
      externals.spread(iterate.set.data() + begin, iterate.c.data() + begin * roots,
                       std::min(kBatch, iterate.size() - begin), scorer,
                       {cutoff, false, passes, pass}, team);
      if (overflowed()) {
        return false;
      }
    }
    return true;
  };

  std::vector<double> sums(roots, 0);
  for (std::uint32_t pass = 0; pass < passes;) {
    if (!fill(pass)) {
      if (passes >= kMaxPasses) {
        throw std::bad_alloc();
      }
      passes *= 2;  // the classes split in two, so the finished ones stay finished
      pass *= 2;
      continue;
    }
    std::vector<double> partial(kShards * roots, 0);
    team.for_each(kShards, [&](std::size_t shard, int /*worker*/) {
      std::vector<double> local(roots, 0);
      externals.map().shard(shard).for_each([&](const auto& /*key*/, const float* value) {
        for (int root = 0; root < roots; ++root) {
          const double b = scorer.actual(value + 1, root);
          local[root] += b == 0 ? 0 : b * b / (scorer.energy(root) - value[0]);
        }
      });
      std::copy(local.begin(), local.end(), &partial[shard * roots]);
    });
    for (std::size_t at = 0; at < partial.size(); ++at) {
      sums[at % roots] += partial[at];
    }
    ++pass;
  }
  team.ranks().sum(sums);
  return sums;
}

}  // namespace mcdfci
