// Estimates, from a few exact rows of H, what compression hides from the sum of gains.
#pragma once

#include <numeric>
#include <vector>

#include "descent/engine.hpp"
#include "descent/external_set.hpp"
#include "descent/selection.hpp"
#include "space/elements.hpp"
#include "support/prefetch.hpp"

namespace mcdfci {

// Members i are drawn in proportion to |c_i|, and outside determinants j from the column of each,
// in proportion to w_ij / gap. A search then gives the exact b_j. Since j could have been reached
// from any of its neighbours, it counts with the share w_ij / sum_i w_ij. Only the difference
// between the exact and the stored gain is estimated, which keeps the noise small. The weight w_ij
// follows what the term t = |H_ij c_i| adds to that difference: t^2 if it was dropped, and about
// t tau if it was stored.
template <int Bits>
class GainSampler {
 public:
  using Det = Determinant<Bits>;

  GainSampler(const Hamiltonian& hamiltonian, const Iterate<Bits>& iterate,
              const ExternalSet<Bits>& externals, double tau, Slice slice, const Scorer& scorer,
              const SampleRequest& request, Team& team)
      : hamiltonian_(hamiltonian),
        iterate_(iterate),
        externals_(externals),
        scorer_(scorer),
        team_(team),
        roots_(iterate.roots()),
        request_(request),
        slice_(slice),
        tau_(tau > 0 ? tau : std::numeric_limits<double>::infinity()),
        checked_term_(std::isfinite(tau) ? tau / 4 : 0) {}

  SampledGains run() {
    const Buffer<Draw> members = draw_members(request_.columns, request_.seed);
    Buffer<Draw> draws = draw_outside(members, request_.seed);
    draws.append(members.data(), members.size());
    team_.ranks().gather(draws);
    const std::vector<double> sums = gather(draws);

    SampledGains gains;
    gains.inner.assign(roots_, 0);
    std::vector<double> missed(roots_ * kGroups, 0);
    std::vector<double> second_order(roots_ * kGroups, 0);
    for (std::size_t at = 0; at < draws.size(); ++at) {
      if (!team_.ranks().owns(draws[at].determinant)) {
        continue;
      }
      const Draw& draw = draws[at];
      const double* b = &sums[at * (roots_ + 1)];
      const double diagonal = hamiltonian_.diagonal(draw.determinant);
      const float* stored = externals_.shard_with(draw.determinant).find(draw.determinant);
      if (draw.member == kOutside && stored != nullptr && stored[0] == kMemberMark) {
        continue;
      }
      for (int root = 0; root < static_cast<int>(roots_); ++root) {
        double residual = scorer_.actual(b, root);
        if (draw.member != kOutside) {
          residual += (diagonal - scorer_.energy(root)) *
                      scorer_.actual(&iterate_.c[draw.member * roots_], root);
          gains.inner[root] += draw.weight * scorer_.gain(root, residual, diagonal);
          continue;
        }
        const double known = stored == nullptr ? 0 : scorer_.actual(stored + 1, root);
        const double share = draw.weight * draw.link / std::max(b[roots_], draw.link);
        const std::size_t place = root * kGroups + draw.group;
        missed[place] +=
            share * (scorer_.gain(root, residual, diagonal) - scorer_.gain(root, known, diagonal));
        second_order[place] += share * (scorer_.second_order(root, residual, diagonal) -
                                        scorer_.second_order(root, known, diagonal));
      }
    }
    team_.ranks().sum(gains.inner);
    add_groups(missed, gains.missed, gains.missed_variance);
    add_groups(second_order, gains.missed_second_order, gains.second_order_variance);
    return gains;
  }

 private:
  static constexpr std::size_t kOutside = ~std::size_t{0};
  // The sample is dealt into independent groups, whose scatter gives its standard error.
  static constexpr std::size_t kGroups = 24;

  struct Draw {
    Det determinant;
    std::size_t member;  // its index on its own rank, or kOutside
    double weight;       // 1 / probability
    double link;         // w_ij
    std::size_t group;
  };
  struct Entry {
    Det determinant;
    float link;
    float chance;
  };

  struct alignas(64) Column {
    // Large terms mostly lead to members, which are weeded out before the draw. Small ones seldom
    // do, and are too many to look up.
    Buffer<Entry> large;
    Buffer<Entry> small;
    Buffer<Draw> draws;
  };

  // Adds up b (stored units), and after it the sum of w_ij, for each part of a search.
  struct Sink {
    const GainSampler* sampler;
    const Det* probes;
    unsigned slot_bits;
    double* sums;

    void prefetch(std::uint32_t index) const {
      prefetch_line(&sampler->sizes_[index]);
      prefetch_line(&sampler->iterate_.c[index * sampler->roots_]);
    }
    void prefetch_part(std::uint32_t part) const {
      prefetch_line(sums + part * (sampler->roots_ + 1));
    }
    void add(const Element* begin, const Element* end) const {
      const std::size_t roots = sampler->roots_;
      const SpinFlip basis = sampler->iterate_.set.basis();
      for (const Element* element = begin; element != end; ++element) {
        double* sum = sums + element->part * (roots + 1);
        for (std::size_t root = 0; root < roots; ++root) {
          sum[root] += element->value * sampler->iterate_.c[element->index * roots + root];
        }
        // Between a closed shell and a pair, the closed shell sees two elements of 1 / sqrt(2) and
        // the pair one of sqrt(2). w_ij has to be what the column of i sees, in sum.
        const double term = element->value * sampler->sizes_[element->index] /
                            basis.source_weight(probes[element->part >> slot_bits]);
        sum[roots] += std::abs(term) > sampler->request_.cutoff ? sampler->link(term) : 0;
      }
    }
  };

  // Each root's sum over the groups of all ranks, and the variance of that sum.
  void add_groups(std::vector<double>& groups, std::vector<double>& sums,
                  std::vector<double>& variances) const {
    team_.ranks().sum(groups);
    for (const double* own = groups.data(); sums.size() < roots_; own += kGroups) {
      sums.push_back(std::accumulate(own, own + kGroups, 0.0));
      const double squares = std::inner_product(own, own + kGroups, own, 0.0);
      variances.push_back(std::max(kGroups * squares - sums.back() * sums.back(), 0.0) /
                          (kGroups - 1));
    }
  }

  // In (0, 1), and the same on any rank.
  static double uniform(const Det& determinant, std::uint64_t seed) {
    return (static_cast<double>(mix_bits(determinant.hash() + mix_bits(seed)) >> 12) + 0.5) *
           0x1p-52;
  }

  double link(double term) const { return std::abs(term) * std::min(std::abs(term), tau_); }

  double size_of(std::size_t member) const { return scorer_.largest(&iterate_.c[member * roots_]); }

  // Sequential Poisson sampling: the members with the largest size / uniform. Unlike a walk along
  // the set, it draws the same however that is spread over ranks. Returns this rank's.
  Buffer<Draw> draw_members(std::size_t columns, std::uint64_t seed) {
    constexpr std::size_t kGrain = 16384;
    sizes_.resize(iterate_.size());
    std::vector<double> pieces(Team::pieces(iterate_.size(), kGrain));
    team_.for_ranges(iterate_.size(), kGrain, [&](std::size_t begin, std::size_t end) {
      double sum = 0;
      for (std::size_t index = begin; index < end; ++index) {
        const double size = size_of(index);
        sum += size;
        sizes_[index] =
            static_cast<float>(size * iterate_.set.basis().source_weight(iterate_.set[index]));
      }
      pieces[begin / kGrain] = sum;
    });
    const auto priority = [&](std::size_t index) {
      return size_of(index) / uniform(iterate_.set[index], 2 * seed);
    };
    const Buffer<Candidate<Bits>> best = best_members(iterate_, columns + 1, priority, team_);
    // Members above the first priority not drawn were certain. The others stand for all the rest.
    const double certain = best.size() > columns ? best[columns].score : 0;
    std::vector<double> rest{std::accumulate(pieces.begin(), pieces.end(), 0.0), 0};
    Buffer<Draw> draws;
    for (std::size_t at = 0; at < std::min(columns, best.size()); ++at) {
      if (team_.ranks().owns(best[at].determinant)) {
        draws.push_back({best[at].determinant, best[at].index, 1, 0, at % kGroups});
        const double size = size_of(best[at].index);
        rest[0] -= size >= certain ? size : 0;
        rest[1] += size >= certain ? 0 : 1;
      }
    }
    team_.ranks().sum(rest);
    for (Draw& draw : draws) {
      const double size = size_of(draw.member);
      draw.weight = size >= certain ? 1 : rest[0] / (rest[1] * size);
    }
    return draws;
  }

  Buffer<Draw> draw_outside(const Buffer<Draw>& members, std::uint64_t seed) const {
    std::vector<ColumnWalker<Bits>> walkers;
    walkers.reserve(team_.threads());
    for (int worker = 0; worker < team_.threads(); ++worker) {
      walkers.emplace_back(hamiltonian_, iterate_.set.basis());
    }
    std::vector<Column> columns(8 * walkers.size());
    Buffer<Draw> draws;
    for (std::size_t first = 0; team_.poll_together(first < members.size());
         first += columns.size()) {
      const std::size_t count =
          std::min(columns.size(), members.size() - std::min(first, members.size()));
      team_.for_each(count, [&](std::size_t at, int worker) {
        list_column(members[first + at], walkers[worker], columns[at]);
      });
      drop_foreign_members(columns.data(), count);
      team_.for_each(count, [&](std::size_t at, int /*worker*/) {
        const Draw& member = members[first + at];
        draw_from_column(member, uniform(member.determinant, 2 * seed + 1), columns[at]);
      });
      for (std::size_t at = 0; at < count; ++at) {
        draws.append(columns[at].draws.data(), columns[at].draws.size());
      }
    }
    return draws;
  }

  void list_column(const Draw& member, ColumnWalker<Bits>& walker, Column& column) const {
    Buffer<Entry>& large = column.large;
    large.clear();
    column.small.clear();
    if (const double size = size_of(member.member); size > 0) {
      const SpinFlip basis = iterate_.set.basis();
      // Links are in units of size^2 here, so that single precision does not underflow. The factors
      // for closed shells make them add up to the same as in Sink.
      const double bend = tau_ / size * basis.source_weight(member.determinant);
      const auto list = [&](const Det& target, float element, float diagonal) {
        if (!slice_.holds(target.hash())) {
          return;
        }
        const double term = std::abs(element);
        const double link = term * std::min(term, bend / basis.source_weight(target));
        (term * size > checked_term_ ? large : column.small)
            .push_back({target, static_cast<float>(link),
                        static_cast<float>(link / scorer_.gap(0, diagonal))});
      };
      walker.walk(member.determinant, {static_cast<float>(std::min(request_.cutoff / size, 1e30))},
                  list);
    }
    look_up(
        large.size(), [&](std::size_t at) { return large[at].determinant; },
        [&](std::size_t at, bool is_member) { large[at].chance *= is_member ? 0 : 1; });
  }

  template <class Key, class Answer>
  void look_up(std::size_t count, Key&& key, Answer&& answer) const {
    for (std::size_t at = 0; at < count; ++at) {
      const Det ahead = key(std::min(at + 12, count - 1));
      externals_.shard_with(ahead).prefetch(ahead);
      answer(at, externals_.is_member(key(at)));
    }
  }

  // Asks the owners.
  void drop_foreign_members(Column* columns, std::size_t count) const {
    const Ranks& ranks = team_.ranks();
    if (ranks.alone()) {
      return;
    }
    const auto for_each_foreign = [&](auto&& visit) {
      for (std::size_t at = 0; at < count; ++at) {
        for (Entry& entry : columns[at].large) {
          if (const unsigned owner = ranks.owner(entry.determinant); owner != ranks.rank()) {
            visit(entry, owner);
          }
        }
      }
    };
    std::vector<std::size_t> counts(ranks.size(), 0);
    for_each_foreign([&](const Entry& /*entry*/, unsigned owner) { ++counts[owner]; });
    std::vector<std::size_t> starts(ranks.size() + 1, 0);
    std::partial_sum(counts.begin(), counts.end(), starts.begin() + 1);
    Buffer<Det> questions;
    questions.resize(starts.back());
    std::vector<std::size_t> next = starts;
    for_each_foreign(
        [&](const Entry& entry, unsigned owner) { questions[next[owner]++] = entry.determinant; });
    Buffer<Det> asked;
    counts = ranks.exchange(questions, counts, asked);
    Buffer<bool> replies;
    replies.resize(asked.size());
    team_.for_ranges(asked.size(), 4096, [&](std::size_t begin, std::size_t end) {
      look_up(
          end - begin, [&](std::size_t at) { return asked[begin + at]; },
          [&](std::size_t at, bool is_member) { replies[begin + at] = is_member; });
    });
    Buffer<bool> answers;
    ranks.exchange(replies, counts, answers);
    for_each_foreign(
        [&](Entry& entry, unsigned owner) { entry.chance *= answers[starts[owner]++] ? 0 : 1; });
  }

  void draw_from_column(const Draw& member, double position, Column& column) const {
    column.draws.clear();
    column.small.append(column.large.data(), column.large.size());
    const Buffer<Entry>& entries = column.small;
    double total = 0;
    for (const Entry& entry : entries) {
      total += entry.chance;
    }
    const double density = total > 0 ? request_.draws / total : 0;
    const double size = size_of(member.member);
    for (const Entry& entry : entries) {
      const double expected = density * entry.chance;
      position += expected;
      if (position >= 1) {
        const double times = std::floor(position);
        position -= times;
        // A member that was certain to be drawn adds no scatter of its own.
        const std::size_t turn = member.weight == 1 ? column.draws.size() : 0;
        column.draws.push_back({entry.determinant, kOutside, member.weight * times / expected,
                                entry.link * size * size, (member.group + turn) % kGroups});
      }
    }
  }

  std::vector<double> gather(const Buffer<Draw>& draws) {
    constexpr std::size_t kBlock = 32768;
    const std::size_t width = roots_ + 1;
    std::vector<double> sums(draws.size() * width, 0);
    ConnectionSearch<Bits> search(team_.threads());
    for (std::size_t first = 0; first < draws.size(); first += kBlock) {
      std::vector<Det> probes;
      for (std::size_t at = first; at < std::min(draws.size(), first + kBlock); ++at) {
        probes.push_back(draws[at].determinant);
      }
      search.plan(iterate_.set, probes.data(), probes.size(), team_);
      std::vector<double> parts(search.part_count() * width, 0);
      team_.for_each(search.task_count(), [&](std::size_t task, int worker) {
        find_elements(hamiltonian_, search, task, worker,
                      Sink{this, probes.data(), search.slot_bits(), parts.data()});
      });
      search.add_parts(parts.data(), width, &sums[first * width], team_);
    }
    team_.ranks().sum(sums);
    return sums;
  }

  const Hamiltonian& hamiltonian_;
  const Iterate<Bits>& iterate_;
  const ExternalSet<Bits>& externals_;
  const Scorer& scorer_;
  Team& team_;
  std::size_t roots_;
  SampleRequest request_;
  Slice slice_;
  double tau_;
  double checked_term_;
  Buffer<float> sizes_;  // each member's largest coefficient, times its source_weight
};

}  // namespace mcdfci
