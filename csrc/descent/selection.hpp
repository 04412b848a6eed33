// Chooses the coordinates of the coming steps.
#pragma once

#include <algorithm>
#include <vector>

#include "descent/couplings.hpp"
#include "descent/engine.hpp"
#include "descent/external_set.hpp"
#include "descent/iterate.hpp"
#include "descent/ranking.hpp"

namespace mcdfci {

namespace detail {

// One root, scored by gain or not listed: the common case, in single precision and four slots at a
// time.
template <int Bits>
double sweep_one_root(const typename ExternalSet<Bits>::Shard& shard, const Scorer& scorer,
                      Shortlist<Bits>& best) {
  const auto gamma = static_cast<float>(scorer.gamma()(0, 0));
  const auto energy = static_cast<float>(scorer.energy(0));
  const auto floor = static_cast<float>(scorer.floor());
  const auto weight = static_cast<float>(scorer.weight(0));
  double total = 0;
  shard.for_each_bucket([&](const Determinant<Bits>* keys, const float* values) {
    std::array<float, 4> gains;
    for (std::size_t slot = 0; slot < 4; ++slot) {
      const float residual = std::abs(values[2 * slot + 1] * gamma);
      const float gap = std::abs(values[2 * slot] - energy);
      gains[slot] = residual * residual / ((gap > floor ? gap : floor) + residual);
    }
    const float sum = (gains[0] + gains[1]) + (gains[2] + gains[3]);
    total += sum;
    if (weight * sum > best.floor()) {
      for (std::size_t slot = 0; slot < 4; ++slot) {
        best.offer(keys[slot], weight * gains[slot], Candidate<Bits>::kNew);
      }
    }
  });
  return total;
}

}  // namespace detail

// Sweeps all of b: sums the gains, and lists the coordinates above `floor`, at least those that
// may be among the best `request.count`.
template <int Bits>
std::vector<Shortlist<Bits>> sweep(const Iterate<Bits>& iterate, const ExternalSet<Bits>* externals,
                                   const Scorer& scorer, const SurveyRequest& request, float floor,
                                   Survey& survey, Team& team) {
  constexpr std::size_t kGrain = 8192;
  const std::size_t roots = iterate.roots();
  const std::size_t shards = externals == nullptr ? 0 : kShards;
  const std::size_t tasks = shards + Team::pieces(iterate.size(), kGrain);
  // The hash deals entries out evenly, so no shard has twice its share of the best.
  const std::size_t share = 2 * request.count / (kShards * team.ranks().size()) + 64;
  const std::size_t quota = request.grow ? std::min(share, request.count) : 0;
  std::vector<Shortlist<Bits>> lists;
  lists.reserve(tasks);
  for (std::size_t task = 0; task < tasks; ++task) {
    lists.emplace_back(task < shards ? quota : request.count, floor);
  }
  std::vector<double> gains(tasks * roots);
  const auto sweep_piece = [&](std::size_t task, int /*worker*/) {
    Shortlist<Bits>& list = lists[task];
    std::vector<double> sums(roots, 0);
    if (task >= shards) {
      const std::size_t begin = (task - shards) * kGrain;
      const auto revisit_weight = static_cast<float>(request.revisit_weight);
      for (std::size_t index = begin; index < std::min(iterate.size(), begin + kGrain); ++index) {
        const float score = scorer.score(&iterate.b[index * roots], &iterate.c[index * roots],
                                         iterate.diagonal[index], sums.data());
        list.offer(iterate.set[index], revisit_weight * score, index);
      }
    } else if (roots == 1 && (quota == 0 || !scorer.by_gradient())) {
      sums[0] = detail::sweep_one_root(externals->map().shard(task), scorer, list);
    } else {
      externals->map().shard(task).for_each([&](const Determinant<Bits>& key, const float* value) {
        list.offer(key, scorer.score(value + 1, nullptr, value[0], sums.data()),
                   Candidate<Bits>::kNew);
      });
    }
    std::copy(sums.begin(), sums.end(), &gains[task * roots]);
  };
  team.for_each(tasks, sweep_piece,
                iterate.size() + (shards > 0 ? externals->map().size() : 0) > 5000);
  std::vector<double> totals(2 * roots, 0);
  for (std::size_t at = 0; at < gains.size(); ++at) {
    totals[at % roots + (at < shards * roots ? roots : 0)] += gains[at];
  }
  team.ranks().sum(totals);
  survey.inner_gains.assign(totals.data(), totals.data() + roots);
  survey.outer_gains.assign(totals.data() + roots, totals.data() + 2 * roots);
  return lists;
}

// The `count` members of all ranks with the largest score(index), best first. Those with a negative
// score are left out.
template <int Bits, class Score>
Buffer<Candidate<Bits>> best_members(const Iterate<Bits>& iterate, std::size_t count, Score&& score,
                                     Team& team) {
  constexpr std::size_t kGrain = 8192;
  std::vector<Shortlist<Bits>> lists;
  lists.reserve(team.threads());
  for (int worker = 0; worker < team.threads(); ++worker) {
    lists.emplace_back(count, -std::numeric_limits<float>::min());
  }
  team.for_each(Team::pieces(iterate.size(), kGrain), [&](std::size_t piece, int worker) {
    for (std::size_t index = piece * kGrain; index < std::min(iterate.size(), (piece + 1) * kGrain);
         ++index) {
      lists[worker].offer(iterate.set[index], static_cast<float>(score(index)), index);
    }
  });
  Queue<Bits> queue;
  queue.assign(lists, count, team);
  const Candidates<Bits> taken = queue.take(count, team.ranks());
  Buffer<Candidate<Bits>> best;
  best.append(taken.first, taken.size());
  return best;
}

// The paper's rule (its equation 8): this rank's `count` best among the determinants that the last
// block is coupled to. The block's own gradient is zero after an exact line search.
template <int Bits>
std::vector<Candidate<Bits>> select_nearby(const Iterate<Bits>& iterate,
                                           const Couplings<Bits>& couplings,
                                           const ExternalSet<Bits>* externals, const Scorer& scorer,
                                           std::size_t count, Team& team) {
  const std::size_t roots = iterate.roots();
  // A determinant may be offered many times, always with the same score.
  const auto distinct_best = [&](std::vector<Candidate<Bits>>& list, float& floor) {
    std::sort(list.begin(), list.end());
    const auto same = [](const auto& a, const auto& b) { return a.determinant == b.determinant; };
    list.erase(std::unique(list.begin(), list.end(), same), list.end());
    if (list.size() > count) {
      floor = std::nextafter(list[count - 1].score, 0.0F);
      list.resize(count);
    }
  };
  const auto offer = [&](std::vector<Candidate<Bits>>& list, float& floor,
                         const Candidate<Bits>& candidate) {
    if (candidate.score > floor) {
      list.push_back(candidate);
      if (list.size() > 2 * count + 16) {
        distinct_best(list, floor);
      }
    }
  };

  std::vector<Candidate<Bits>> chosen;
  float floor = 0;
  couplings.for_each_neighbour([&](std::uint32_t index) {
    offer(chosen, floor,
          {iterate.set[index],
           scorer.score(&iterate.b[index * roots], &iterate.c[index * roots],
                        iterate.diagonal[index]),
           index});
  });
  if (externals != nullptr) {
    struct alignas(64) Worker {
      std::vector<Candidate<Bits>> list;
      float floor;
    };
    std::vector<Worker> workers(team.threads(), {{}, floor});
    const auto score_shard = [&](std::size_t index, int worker) {
      const auto& shard = externals->map().shard(index);
      const std::vector<Determinant<Bits>>& keys = externals->touched(index);
      for (std::size_t at = 0; at < keys.size(); ++at) {
        shard.prefetch(keys[std::min(at + 12, keys.size() - 1)]);
        if (const float* value = shard.find(keys[at])) {
          offer(workers[worker].list, workers[worker].floor,
                {keys[at], scorer.score(value + 1, nullptr, value[0]), Candidate<Bits>::kNew});
        }
      }
    };
    team.for_each(kShards, score_shard, externals->touched(0).size() > 30);
    for (const Worker& worker : workers) {
      chosen.insert(chosen.end(), worker.list.begin(), worker.list.end());
    }
  }
  distinct_best(chosen, floor);
  return chosen;
}

}  // namespace mcdfci
