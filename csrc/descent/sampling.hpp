// Estimates, from a few exact rows of H, what compression hides from the sum of gains.
#pragma once

#include <vector>

#include "descent/engine.hpp"
#include "descent/external_set.hpp"
#include "descent/iterate.hpp"
#include "space/elements.hpp"
#include "support/prefetch.hpp"

namespace mcdfci {

// Members i are drawn in proportion to |c_i|, and outside determinants j from the column of each,
// in proportion to H_ij^2 / gap. A search then gives the exact b_j. Since j could have been reached
// from any of its neighbours, it counts with the share w_ij / sum_i w_ij, w_ij = (H_ij c_i)^2. Only
// the difference between the exact and the stored gain is estimated, which keeps the noise small.
template <int Bits>
class GainSampler {
 public:
  using Det = Determinant<Bits>;

  GainSampler(const Hamiltonian& hamiltonian, Iterate<Bits>& iterate,
              const ExternalSet<Bits>& externals, const Scorer& scorer, Team& team)
      : hamiltonian_(hamiltonian),
        iterate_(iterate),
        externals_(externals),
        scorer_(scorer),
        team_(team),
        roots_(iterate.roots()) {}

  // Terms of H c up to `cutoff` lead to no draw.
  SampledGains run(std::size_t columns, double cutoff, std::uint64_t seed) {
    cutoff_ = cutoff;
    measure_members();
    const std::vector<Draw> members = draw_members(columns, uniform(seed));
    std::vector<Draw> draws = draw_outside(members, seed);
    const std::size_t outside = draws.size();
    draws.insert(draws.end(), members.begin(), members.end());
    const std::vector<double> sums = gather(draws);

    SampledGains gains{std::vector<double>(roots_, 0), std::vector<double>(roots_, 0)};
    for (std::size_t at = 0; at < draws.size(); ++at) {
      const Draw& draw = draws[at];
      const double* b = &sums[at * (roots_ + 1)];
      const double diagonal = hamiltonian_.diagonal(draw.determinant);
      const float* stored = externals_.shard_with(draw.determinant).find(draw.determinant);
      for (int root = 0; root < static_cast<int>(roots_); ++root) {
        double residual = scorer_.actual(b, root);
        if (at >= outside) {
          residual += (diagonal - scorer_.energy(root)) *
                      scorer_.actual(&iterate_.c[draw.member * roots_], root);
          gains.inner[root] += draw.weight * scorer_.gain(root, residual, diagonal);
          continue;
        }
        const double known = stored == nullptr ? 0 : scorer_.actual(stored + 1, root);
        gains.missed[root] +=
            (scorer_.gain(root, residual, diagonal) - scorer_.gain(root, known, diagonal)) *
            draw.weight * draw.link / std::max(b[roots_], draw.link);
      }
    }
    return gains;
  }

 private:
  static constexpr int kDrawsPerColumn = 6;

  struct Draw {
    Det determinant;
    std::size_t member;
    double weight;  // 1 / probability
    double link;    // w_ij
  };
  struct Entry {
    Det determinant;
    float element;
    float chance;
  };

  // Adds up b (stored units), and after it the sum of w_ij, for each part of a search.
  struct Sink {
    const GainSampler* sampler;
    const Det* probes;
    double* sums;

    void prefetch(std::uint32_t index) const {
      prefetch_line(&sampler->sizes_[index]);
      prefetch_line(&sampler->iterate_.set[index]);
      prefetch_line(&sampler->iterate_.c[index * sampler->roots_]);
    }
    void add(std::uint32_t part, std::uint32_t probe, std::uint32_t index, double element) const {
      const std::size_t roots = sampler->roots_;
      double* sum = sums + part * (roots + 1);
      for (std::size_t root = 0; root < roots; ++root) {
        sum[root] += element * sampler->iterate_.c[index * roots + root];
      }
      // Between a closed shell and a pair, the closed shell sees two elements of 1 / sqrt(2) and
      // the pair one of sqrt(2). w_ij has to be what the column of i sees, in sum.
      const SpinFlip basis = sampler->iterate_.set.basis();
      const double term = element * sampler->sizes_[index] *
                          basis.source_weight(sampler->iterate_.set[index]) /
                          basis.source_weight(probes[probe]);
      const double link = term * term;
      sum[roots] += link > sampler->cutoff_ * sampler->cutoff_ ? link : 0;
    }
  };

  static double uniform(std::uint64_t seed) {
    return static_cast<double>(mix_bits(seed + 0x9E3779B97F4A7C15ULL) >> 11) * 0x1p-53;
  }

  void measure_members() {
    sizes_.resize(iterate_.size());
    team_.for_ranges(iterate_.size(), 16384, [&](std::size_t begin, std::size_t end) {
      for (std::size_t index = begin; index < end; ++index) {
        double size = 0;
        for (int root = 0; root < static_cast<int>(roots_); ++root) {
          size = std::max(size, std::abs(scorer_.actual(&iterate_.c[index * roots_], root)));
        }
        sizes_[index] = static_cast<float>(size);
      }
    });
  }

  // Systematic sampling, with chances min(1, density * size) that add up to about `columns`.
  std::vector<Draw> draw_members(std::size_t columns, double position) const {
    double density = 0;
    for (int pass = 0; pass < 3; ++pass) {
      double certain = 0;
      double rest = 0;
      for (const float size : sizes_) {
        certain += density * size >= 1 ? 1 : 0;
        rest += density * size >= 1 ? 0 : size;
      }
      density =
          rest > 0 ? std::max(density, (static_cast<double>(columns) - certain) / rest) : density;
    }
    std::vector<Draw> draws;
    for (std::size_t index = 0; index < sizes_.size(); ++index) {
      const double chance = columns >= sizes_.size() ? 1 : std::min(1.0, density * sizes_[index]);
      position += chance;
      if (position >= 1) {
        position -= 1;
        draws.push_back({iterate_.set[index], index, 1 / chance, 0});
      }
    }
    return draws;
  }

  std::vector<Draw> draw_outside(const std::vector<Draw>& members, std::uint64_t seed) const {
    constexpr std::size_t kGrain = 8;
    std::vector<std::vector<Draw>> pieces(Team::pieces(members.size(), kGrain));
    team_.for_ranges(members.size(), kGrain, [&](std::size_t begin, std::size_t end) {
      ColumnWalker<Bits> walker(hamiltonian_, iterate_.set.basis());
      std::vector<Entry> column;
      for (std::size_t at = begin; at < end; ++at) {
        draw_from_column(members[at], uniform(seed ^ members[at].determinant.hash()), walker,
                         column, pieces[begin / kGrain]);
      }
    });
    std::vector<Draw> draws;
    for (const std::vector<Draw>& piece : pieces) {
      draws.insert(draws.end(), piece.begin(), piece.end());
    }
    return draws;
  }

  void draw_from_column(const Draw& member, double position, ColumnWalker<Bits>& walker,
                        std::vector<Entry>& column, std::vector<Draw>& draws) const {
    const double size = sizes_[member.member];
    if (!(size > 0)) {
      return;
    }
    column.clear();
    walker.walk(
        member.determinant, static_cast<float>(std::min(cutoff_ / size, 1e30)),
        [&](const Det& target, float element, float diagonal) {
          column.push_back(
              {target, element, static_cast<float>(element * element / scorer_.gap(0, diagonal))});
        });
    double total = 0;
    for (std::size_t at = 0; at < column.size(); ++at) {
      const Det& ahead = column[std::min(at + 12, column.size() - 1)].determinant;
      externals_.shard_with(ahead).prefetch(ahead);
      const float* stored =
          externals_.shard_with(column[at].determinant).find(column[at].determinant);
      column[at].chance = stored != nullptr && stored[0] == kMemberMark ? 0 : column[at].chance;
      total += column[at].chance;
    }
    for (const Entry& entry : column) {
      const double expected = total > 0 ? kDrawsPerColumn * (entry.chance / total) : 0;
      position += expected;
      if (position >= 1) {
        const double times = std::floor(position);
        position -= times;
        const double term = entry.element * size;
        draws.push_back(
            {entry.determinant, member.member, member.weight * times / expected, term * term});
      }
    }
  }

  std::vector<double> gather(const std::vector<Draw>& draws) {
    constexpr std::size_t kBlock = 8192;
    const std::size_t width = roots_ + 1;
    std::vector<double> sums(draws.size() * width, 0);
    ConnectionSearch<Bits> search(team_.threads());
    for (std::size_t first = 0; first < draws.size(); first += kBlock) {
      std::vector<Det> probes;
      for (std::size_t at = first; at < std::min(draws.size(), first + kBlock); ++at) {
        probes.push_back(draws[at].determinant);
      }
      Buffer<StringIds> ids;
      iterate_.set.identify(probes.data(), probes.size(), ids, team_);
      search.plan(iterate_.set, ids, team_);
      std::vector<double> parts(search.part_count() * width, 0);
      team_.for_each(search.task_count(), [&](std::size_t task, int worker) {
        DeviationCache cache;
        const ElementVisitor<Bits, Sink> visitor(hamiltonian_, search, cache,
                                                 {this, probes.data(), parts.data()});
        search.run(task, worker, visitor);
      });
      for (std::size_t probe = 0; probe < probes.size(); ++probe) {
        for (int part = 0; part < search.parts_per_probe(); ++part) {
          for (std::size_t column = 0; column < width; ++column) {
            sums[(first + probe) * width + column] +=
                parts[search.parts_of(probe)[part] * width + column];
          }
        }
      }
    }
    return sums;
  }

  const Hamiltonian& hamiltonian_;
  Iterate<Bits>& iterate_;
  const ExternalSet<Bits>& externals_;
  const Scorer& scorer_;
  Team& team_;
  std::size_t roots_;
  double cutoff_ = 0;
  Buffer<float> sizes_;  // each member's largest coefficient over the roots
};

}  // namespace mcdfci
