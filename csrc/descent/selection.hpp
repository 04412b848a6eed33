// Chooses the coordinates of the coming steps.
#pragma once

#include <algorithm>
#include <vector>

#include "descent/couplings.hpp"
#include "descent/engine.hpp"
#include "descent/external_set.hpp"
#include "descent/iterate.hpp"

namespace mcdfci {

template <int Bits>
struct Candidate {
  static constexpr std::uint32_t kNew = ~std::uint32_t{0};

  Determinant<Bits> determinant;
  float score;
  std::uint32_t index;  // in the variational set, or kNew

  // Better candidates first. The order is total, so no result depends on who found what first.
  friend bool operator<(const Candidate& a, const Candidate& b) {
    return a.score != b.score ? a.score > b.score : a.determinant < b.determinant;
  }
};

// The best `quota` of the candidates offered.
template <int Bits>
class Shortlist {
 public:
  Shortlist(std::size_t quota, float floor)
      : quota_(quota), floor_(quota == 0 ? std::numeric_limits<float>::infinity() : floor) {}

  void offer(const Determinant<Bits>& determinant, float score, std::uint32_t index) {
    if (score > floor_) {
      entries_.push_back({determinant, score, index});
      if (entries_.size() >= 2 * quota_) {
        prune();
      }
    }
  }
  void merge(const Shortlist& other) {
    entries_.insert(entries_.end(), other.entries_.begin(), other.entries_.end());
  }
  // Nothing up to this score can still enter.
  float floor() const { return floor_; }

  std::vector<Candidate<Bits>>& prune() {
    if (entries_.size() > quota_) {
      std::nth_element(entries_.begin(), entries_.begin() + quota_, entries_.end());
      floor_ = std::max(floor_, std::nextafter(entries_[quota_].score, 0.0F));
      entries_.resize(quota_);
    }
    return entries_;
  }

 private:
  std::size_t quota_;
  float floor_;
  std::vector<Candidate<Bits>> entries_;
};

namespace detail {

inline void add_pieces(const std::vector<std::vector<double>>& pieces, std::vector<double>& sums) {
  for (const std::vector<double>& piece : pieces) {
    for (std::size_t root = 0; root < piece.size(); ++root) {
      sums[root] += piece[root];
    }
  }
}

// One root, scored by gain: the common case, in single precision and four slots at a time.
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

// Sweeps all of b: sums the gains, and returns the best `request.count` coordinates, unordered.
template <int Bits>
std::vector<Candidate<Bits>> select_globally(const Iterate<Bits>& iterate,
                                             const ExternalSet<Bits>* externals,
                                             const Scorer& scorer, const SurveyRequest& request,
                                             Survey& survey, Team& team) {
  const std::size_t roots = iterate.roots();
  const auto least = static_cast<float>(request.least_score);
  Shortlist<Bits> chosen(request.count, least);
  survey.outer_gains.assign(roots, 0);
  survey.inner_gains.assign(roots, 0);

  if (externals != nullptr) {
    // The hash deals entries out evenly, so each shard has about its share of the best.
    constexpr std::size_t kShards = ExternalSet<Bits>::kShards;
    const double share = static_cast<double>(request.count) / kShards;
    const std::size_t quota =
        scorer.by_gradient() ? request.count : share + 3 * std::sqrt(share) + 2;
    std::vector<Shortlist<Bits>> best(
        kShards, Shortlist<Bits>(request.grow && request.count > 0 ? quota : 0, least));
    std::vector<std::vector<double>> gains(kShards);
    const auto sweep = [&](std::size_t index, int /*worker*/) {
      const auto& shard = externals->map().shard(index);
      Shortlist<Bits> list = best[index];
      std::vector<double> sums(roots, 0);
      if (roots == 1 && !scorer.by_gradient()) {
        sums[0] = detail::sweep_one_root(shard, scorer, list);
      } else {
        shard.for_each([&](const Determinant<Bits>& key, const float* value) {
          list.offer(key, scorer.score(value + 1, nullptr, value[0], sums.data()),
                     Candidate<Bits>::kNew);
        });
      }
      list.prune();
      best[index] = std::move(list);
      gains[index] = std::move(sums);
    };
    team.for_each(kShards, sweep, externals->map().size() > 5000);
    detail::add_pieces(gains, survey.outer_gains);
    for (const Shortlist<Bits>& list : best) {
      chosen.merge(list);
    }
    chosen.prune();
  }

  constexpr std::size_t kGrain = 8192;
  const std::size_t pieces = Team::pieces(iterate.size(), kGrain);
  const auto revisit_weight = static_cast<float>(request.revisit_weight);
  std::vector<Shortlist<Bits>> best(pieces, Shortlist<Bits>(request.count, chosen.floor()));
  std::vector<std::vector<double>> gains(pieces);
  team.for_ranges(iterate.size(), kGrain, [&](std::size_t begin, std::size_t end) {
    Shortlist<Bits> list = best[begin / kGrain];
    std::vector<double> sums(roots, 0);
    for (std::size_t index = begin; index < end; ++index) {
      const float score = scorer.score(&iterate.b[index * roots], &iterate.c[index * roots],
                                       iterate.diagonal[index], sums.data());
      list.offer(iterate.set[index], revisit_weight * score, index);
    }
    best[begin / kGrain] = std::move(list);
    gains[begin / kGrain] = std::move(sums);
  });
  detail::add_pieces(gains, survey.inner_gains);
  for (const Shortlist<Bits>& list : best) {
    chosen.merge(list);
  }
  return std::move(chosen.prune());
}

// The `count` members of largest weight in the roots, or else the first, in the set's order.
template <int Bits>
std::vector<Candidate<Bits>> select_members(const Iterate<Bits>& iterate, const Scorer& scorer,
                                            std::size_t count, bool heaviest) {
  Shortlist<Bits> best(count, -1);
  for (std::size_t index = 0; index < (heaviest ? iterate.size() : std::min(count, iterate.size()));
       ++index) {
    double weight = 0;
    for (int root = 0; root < iterate.roots(); ++root) {
      weight += std::abs(scorer.actual(&iterate.c[index * iterate.roots()], root));
    }
    best.offer(iterate.set[index], static_cast<float>(weight), index);
  }
  std::vector<Candidate<Bits>> chosen = std::move(best.prune());
  std::sort(chosen.begin(), chosen.end(),
            [](const auto& a, const auto& b) { return a.index < b.index; });
  return chosen;
}

// The paper's rule (its equation 8): the `count` best among the determinants that the last block
// is coupled to. The block's own gradient is zero after an exact line search.
template <int Bits>
std::vector<Candidate<Bits>> select_nearby(const Iterate<Bits>& iterate,
                                           const Couplings<Bits>& couplings,
                                           const ExternalSet<Bits>* externals, const Scorer& scorer,
                                           std::size_t count, Team& team) {
  constexpr std::size_t kShards = ExternalSet<Bits>::kShards;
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
