// One- and two-body (transition) density matrices of sparse vectors.
#pragma once

#include <array>
#include <cmath>
#include <vector>

#include "model/expansion_view.hpp"
#include "properties/fixed_point.hpp"
#include "space/connections.hpp"

namespace mcdfci {

// The expansion's first column is the bra and its last the ket. Each rank gives its share, and all
// get the whole result. The vector is taken in blocks, each of which is searched against itself and
// those before it, so that every pair of basis functions is seen once.
template <int Bits>
class DensityMatrices {
 public:
  using Det = Determinant<Bits>;

  // one[spin][p][q] = <p+ q>, in zeroed memory. Unless `two` is null it gets, also from zeros,
  // <p+ r+ s q> at [p][q][r][s]: summed over spins, or as the blocks aa, ab and bb.
  static void compute(const ExpansionView& vectors, int norb, double* one, double* two,
                      bool by_spin, Team& team) {
    DensityMatrices(vectors, norb, two != nullptr, team).run(one, two, by_spin);
  }

 private:
  struct Pair {
    double bra;
    double ket;
  };
  struct Probe {
    Pair values;
    // This rank's members from `end` on come after it. `index` is its own, on its own rank.
    std::size_t end;
    std::size_t index;
  };

  DensityMatrices(const ExpansionView& vectors, int norb, bool two_body, Team& team)
      : vectors_(vectors),
        norb_(norb),
        basis_{vectors.parity},
        amplitude_(basis_.parity == 0 ? 1 : 1 / SpinFlip::kRootTwo),
        set_(basis_, two_body),
        search_(team.threads(), two_body ? Reach::kDoubles : Reach::kSingles),
        team_(team) {}

  Pair coefficients(std::size_t index) const {
    const double* values = vectors_.values + index * vectors_.columns;
    return {values[0] * amplitude_, values[vectors_.columns - 1] * amplitude_};
  }

  // Makes the next `count` of this rank's rows members, and all ranks' the probes.
  void add_block(std::size_t count) {
    const std::size_t first = set_.size();
    block_.clear();
    probes_.clear();
    for (std::size_t index = first; index < first + count; ++index) {
      block_.push_back(
          Det::load(vectors_.determinants + 2 * index * vectors_.words, vectors_.words));
      probes_.push_back({coefficients(index), index + 1, index});
    }
    set_.append(block_.data(), count, team_);
    team_.ranks().gather(block_);
    const std::vector<std::size_t> counts = team_.ranks().gather(probes_);
    own_probes_ = std::accumulate(counts.begin(), counts.begin() + team_.ranks().rank(), 0UL);
    for (std::size_t at = 0; at < probes_.size(); ++at) {
      if (at < own_probes_ || at >= own_probes_ + count) {
        probes_[at].end = at < own_probes_ ? first : first + count;
        probes_[at].index = ~std::size_t{0};
      }
    }
    search_.plan(set_, block_.data(), block_.size(), team_);
  }

  // Adds one of each set of elements that are equal by symmetry; run() supplies the others.
  class Visitor {
   public:
    Visitor(const DensityMatrices& owner, std::array<std::size_t, 3> blocks,
            FixedPointSums::Adder add_one, FixedPointSums::Adder add_two, bool two_body)
        : owner_(owner), blocks_(blocks), add_one_(add_one), add_(add_two), two_body_(two_body) {}

    void prefetch_part(std::uint32_t part) const { prefetch_line(&probe_of(part)); }
    void flush() const {}

    void opposite_spin(std::uint32_t part, std::uint32_t index, unsigned alpha, unsigned beta,
                       double weight) const {
      if (const Probe& probe = probe_of(part); index < probe.end && moves(alpha)) {
        add(1, move_target(alpha), move_source(alpha), move_target(beta), move_source(beta),
            products(probe, index, weight));
      }
    }

    void same_spin(std::uint32_t part, std::uint32_t index, int spin, const StringExcitation& move,
                   double weight) const {
      if (const Probe& probe = probe_of(part); index < probe.end) {
        add_antisymmetric(spin, move.a, move.i, move.b, move.j, products(probe, index, weight));
      }
    }

    void single(std::uint32_t part, std::uint32_t index, int spin, const StringExcitation& move,
                double weight) const {
      if (index >= probe_of(part).end) {
        return;
      }
      const Products both = products(probe_of(part), index, weight);
      add_one_body(spin, move.a, move.i, both);
      if (!two_body_) {
        return;
      }
      const Det source = owner_.search_.oriented(part >> owner_.search_.slot_bits());
      source.string(spin).flipped(move.i).for_each(
          [&](int k) { add_antisymmetric(spin, move.a, move.i, k, k, both); });
      source.string(1 - spin).for_each([&](int k) {
        spin == 0 ? add(1, move.a, move.i, k, k, both) : add(1, k, k, move.a, move.i, both);
      });
    }

    void diagonal(std::size_t probe) const {
      const Det source = owner_.search_.oriented(probe);
      const Pair own = owner_.probes_[probe].values;
      const double half = own.bra * own.ket / 2;
      for (int spin = 0; spin < 2; ++spin) {
        source.string(spin).for_each([&](int p) {
          add_one_body(spin, p, p, {half, half});
          source.string(spin).for_each([&](int q) {
            if (two_body_ && p < q) {
              add_antisymmetric(spin, p, p, q, q, {half, half});
            }
          });
        });
      }
      if (two_body_) {
        source.alpha.for_each(
            [&](int p) { source.beta.for_each([&](int q) { add(1, p, p, q, q, {half, half}); }); });
      }
    }

   private:
    struct Products {
      double forward;  // bra(member) ket(probe)
      double backward;
    };

    const Probe& probe_of(std::uint32_t part) const {
      return owner_.probes_[part >> owner_.search_.slot_bits()];
    }

    // Spin flip maps the connections of a closed shell, and that of a pair with itself, onto
    // connections that are seen here too. Those count half; the search's weight does so for the
    // closed shell.
    Products products(const Probe& probe, std::uint32_t index, double weight) const {
      const Pair other = owner_.coefficients(index);
      weight *= index == probe.index ? 0.5 : 1;
      return {weight * other.bra * probe.values.ket, weight * probe.values.bra * other.ket};
    }

    void add_one_body(std::size_t spin, std::size_t p, std::size_t q, Products values) const {
      const std::size_t n = owner_.norb_;
      add_one_((spin * n + p) * n + q, values.forward);
      add_one_((spin * n + q) * n + p, values.backward);
    }
    void add(int block, std::size_t p, std::size_t q, std::size_t r, std::size_t s,
             Products values) const {
      const std::size_t n = owner_.norb_;
      add_(blocks_[block] + ((p * n + q) * n + r) * n + s, values.forward);
      if (owner_.vectors_.columns > 1) {
        add_(blocks_[block] + ((q * n + p) * n + s) * n + r, values.backward);
      }
    }
    void add_antisymmetric(int spin, int p, int q, int r, int s, Products values) const {
      add(2 * spin, p, q, r, s, values);
      add(2 * spin, r, q, p, s, {-values.forward, -values.backward});
    }

    const DensityMatrices& owner_;
    std::array<std::size_t, 3> blocks_;
    FixedPointSums::Adder add_one_;
    FixedPointSums::Adder add_;
    bool two_body_;
  };

  void run(double* one, double* two, bool by_spin) {
    constexpr std::size_t kLargestBlock = 65536;
    constexpr std::size_t kGrain = 512;
    const std::size_t square = norb_ * norb_;
    const std::size_t size = two == nullptr ? 0 : square * square;
    const bool paired = basis_.parity != 0;
    const std::size_t stride = by_spin ? size : 0;
    const std::array<std::size_t, 3> blocks{0, stride, paired ? 0 : 2 * stride};
    const FixedPointSums one_sums(one, 2 * square, team_.threads());
    const FixedPointSums two_sums(two, size + 2 * stride, team_.threads());
    while (team_.poll_together(set_.size() < vectors_.size)) {
      const std::size_t count =
          std::min({vectors_.size - set_.size(), set_.size() / 8 + 512,
                    std::max(kLargestBlock / team_.ranks().size(), set_.size() / 64)});
      add_block(count);
      const std::size_t tasks = search_.task_count();
      const auto run_task = [&](std::size_t task, int worker) {
        const Visitor visitor(*this, blocks, one_sums.adder(worker), two_sums.adder(worker),
                              two != nullptr);
        if (task < tasks) {
          search_.run(task, worker, visitor);
          return;
        }
        const std::size_t begin = (task - tasks) * kGrain;
        for (std::size_t at = begin; at < std::min(count, begin + kGrain); ++at) {
          visitor.diagonal(own_probes_ + at);
        }
      };
      team_.for_each(tasks + Team::pieces(count, kGrain), run_task, block_.size() > 64);
    }
    one_sums.finish(team_);
    for (std::size_t pq = 0; paired && pq < square; ++pq) {
      one[pq] = one[square + pq] += one[pq];
    }
    if (two == nullptr) {
      return;
    }
    two_sums.finish(team_);
    complete(two, true, paired && !by_spin ? 2 : 1);
    if (by_spin) {
      complete(two + size, paired, 1);
      if (paired) {
        std::copy_n(two, size, two + 2 * size);
      } else {
        complete(two + 2 * size, true, 1);
      }
    }
  }

  // Adds the images under the exchange of the two electrons and, if bra is ket, under conjugation.
  void complete(double* block, bool exchange, double factor) const {
    const std::size_t square = norb_ * norb_;
    const auto reversed = [&](std::size_t pair) { return pair % norb_ * norb_ + pair / norb_; };
    const auto add_images = [&](const auto& image_of, double scale) {
      team_.for_ranges(square, 1 + 65536 / square, [&](std::size_t begin, std::size_t end) {
        for (std::size_t pq = begin; pq < end; ++pq) {
          for (std::size_t rs = 0; rs < square; ++rs) {
            const std::size_t image = image_of(pq, rs);
            if (image >= pq * square + rs) {
              block[image] = block[pq * square + rs] =
                  scale * (block[image] + block[pq * square + rs]);
            }
          }
        }
      });
    };
    if (exchange) {
      add_images([&](std::size_t pq, std::size_t rs) { return rs * square + pq; }, factor);
    }
    if (vectors_.columns == 1) {
      add_images(
          [&](std::size_t pq, std::size_t rs) { return reversed(pq) * square + reversed(rs); }, 1);
    }
  }

  ExpansionView vectors_;
  std::size_t norb_;
  SpinFlip basis_;
  double amplitude_;  // of a determinant in its pair
  VariationalSet<Bits> set_;
  ConnectionSearch<Bits> search_;
  Team& team_;
  Buffer<Det> block_;
  Buffer<Probe> probes_;
  std::size_t own_probes_ = 0;  // where this rank's begin
};

}  // namespace mcdfci
