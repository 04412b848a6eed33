// One- and two-body (transition) density matrices of sparse vectors.
#pragma once

#include <array>
#include <cmath>
#include <cstring>
#include <vector>

#include "descent/engine.hpp"
#include "space/connections.hpp"
#include "support/prefetch.hpp"

namespace mcdfci {

// Sums in 64-bit fixed point. Integer addition is associative, so the result has the same bits
// however the work is shared, and threads can share one array when it is too large to copy.
// Every finished element must be at most 8 in size; vectors therefore come normalised.
class FixedPointSums {
 public:
  // The sums are built in `result`'s own memory, which must hold zeros.
  FixedPointSums(double* result, std::size_t size, int threads) : result_(result), size_(size) {
    constexpr std::size_t kMostCopiedBytes = std::size_t{32} << 20;
    shared_ = size * sizeof(double) * (threads - 1) > kMostCopiedBytes;
    copies_.resize(shared_ ? 0 : threads - 1);
    for (Buffer<Fixed>& copy : copies_) {
      copy.assign(size, 0);
    }
  }

  class Adder {
   public:
    Adder(std::uint64_t* sums, bool shared) : sums_(sums), shared_(shared) {}
    void operator()(std::size_t index, double value) const {
      const auto fixed = static_cast<Fixed>(static_cast<std::int64_t>(value * kUnit));
      if (shared_) {
        __atomic_fetch_add(sums_ + index, fixed, __ATOMIC_RELAXED);
      } else {
        sums_[index] += fixed;
      }
    }

   private:
    std::uint64_t* sums_;
    bool shared_;
  };

  Adder adder(int worker) const {
    return {worker == 0 || shared_ ? reinterpret_cast<Fixed*>(result_) : copies_[worker - 1].data(),
            shared_};
  }

  void finish(Team& team) const {
    team.for_ranges(size_, 1 << 16, [&](std::size_t begin, std::size_t end) {
      for (std::size_t index = begin; index < end; ++index) {
        Fixed sum = 0;
        std::memcpy(&sum, result_ + index, sizeof(sum));
        for (const Buffer<Fixed>& copy : copies_) {
          sum += copy[index];
        }
        result_[index] = static_cast<double>(static_cast<std::int64_t>(sum)) / kUnit;
      }
    });
  }

 private:
  using Fixed = std::uint64_t;  // unsigned, so that partial sums may wrap
  static constexpr double kUnit = 0x1p59;

  double* result_;
  std::size_t size_;
  bool shared_;
  std::vector<Buffer<Fixed>> copies_;
};

// The expansion's first column is the bra and its last the ket.
template <int Bits>
class DensityMatrices {
 public:
  using Det = Determinant<Bits>;

  DensityMatrices(const ExpansionView& vectors, int norb, Team& team)
      : vectors_(vectors),
        norb_(norb),
        basis_{vectors.parity},
        set_(name(0).alpha.count(), name(0).beta.count(), basis_),
        team_(team) {
    constexpr double kHalfRoot = 1 / SpinFlip::kRootTwo;
    amplitudes_ = {basis_.parity == 0 ? 1 : kHalfRoot, basis_.parity * kHalfRoot, 1};
  }

  // one[spin][p][q] = <p+ q>, in zeroed memory. Unless `two` is null it gets, also from zeros,
  // <p+ r+ s q> at [p][q][r][s]: summed over spins, or as the blocks aa, ab and bb.
  void compute(double* one, double* two, bool by_spin) {
    if (two == nullptr) {
      for (std::size_t first = 0; first < vectors_.size; first += kLargestBlock) {
        add_block(first, kLargestBlock);
      }
    } else {
      two_body(two, by_spin);
    }
    one_body(one);
  }

 private:
  static constexpr std::size_t kLargestBlock = 16384;

  struct Pair {
    double bra;
    double ket;
  };

  Det name(std::size_t index) const {
    return Det::load(vectors_.determinants + 2 * index * vectors_.words, vectors_.words);
  }
  // The coefficients of the determinant that a row's tag stands for.
  Pair coefficients(std::uint32_t tag) const {
    const double* values = vectors_.values + std::size_t{tag / 4} * vectors_.columns;
    return {values[0] * amplitudes_[tag % 4], values[vectors_.columns - 1] * amplitudes_[tag % 4]};
  }

  void add_block(std::size_t first, std::size_t size) {
    block_.clear();
    for (std::size_t index = first; index < std::min(vectors_.size, first + size); ++index) {
      block_.push_back(name(index));
    }
    set_.identify(block_.data(), block_.size(), ids_, team_);
    set_.append(block_.data(), ids_.data(), block_.size(), team_);
    team_.poll();
  }

  // Within a row, the determinants that share a family are those that one operator connects.
  void one_body(double* result) {
    const std::size_t square = norb_ * norb_;
    const FixedPointSums sums(result, 2 * square, team_.threads());
    std::vector<FamilyChains> chains(team_.threads());
    constexpr std::size_t kRows = 64;
    for (int spin = 0; spin < (basis_.parity == 0 ? 2 : 1); ++spin) {
      const StringTable<Bits>& rows = set_.strings(1 - spin);
      const auto add_rows = [&](std::size_t piece, int worker) {
        for (std::size_t id = piece * kRows; id < std::min(rows.size(), (piece + 1) * kRows);
             ++id) {
          add_row(rows.row(id), spin, chains[worker], sums.adder(worker));
        }
      };
      team_.for_each(Team::pieces(rows.size(), kRows), add_rows, vectors_.size > 2000);
    }
    sums.finish(team_);
    if (basis_.parity != 0) {
      std::copy_n(result, square, result + square);
    }
  }

  struct alignas(64) FamilyChains {
    struct Link {
      Pair values;
      std::uint32_t family;
      std::uint32_t previous;
      std::size_t orbital;
    };
    Buffer<std::uint32_t> last;  // for each family: 1 + its last link, or 0
    Buffer<Link> links;
  };

  void add_row(const Row& row, int spin, FamilyChains& chains, FixedPointSums::Adder add) const {
    const StringTable<Bits>& strings = set_.strings(spin);
    const std::size_t block = spin * norb_ * norb_;
    chains.last.resize(strings.family_count(), 0);
    chains.links.clear();
    for (std::uint32_t at = 0; at < row.size(); ++at) {
      Pair values = coefficients(row.tags()[at]);
      const std::uint32_t* family = strings.families_of(row.partners()[at]);
      strings[row.partners()[at]].for_each([&](std::size_t p) {
        add(block + p * norb_ + p, values.bra * values.ket);
        for (std::uint32_t link = chains.last[*family]; link != 0;) {
          const auto& other = chains.links[link - 1];
          add(block + p * norb_ + other.orbital, values.bra * other.values.ket);
          add(block + other.orbital * norb_ + p, other.values.bra * values.ket);
          link = other.previous;
        }
        chains.links.push_back({values, *family, chains.last[*family], p});
        chains.last[*family++] = chains.links.size();
        values = {-values.bra, -values.ket};
      });
    }
    for (const auto& link : chains.links) {
      chains.last[link.family] = 0;
    }
  }

  // Sees each pair of basis functions once, and adds one of each set of elements that are equal
  // by symmetry; complete() supplies the others.
  class TwoBodyVisitor {
   public:
    TwoBodyVisitor(const DensityMatrices& owner, const ConnectionSearch<Bits>& search,
                   std::size_t first, std::array<std::size_t, 3> blocks, FixedPointSums::Adder add)
        : owner_(owner), search_(search), first_(first), blocks_(blocks), add_(add) {}

    void prefetch(std::uint32_t index) const {
      prefetch_line(owner_.vectors_.values + std::size_t{index} * owner_.vectors_.columns);
    }

    void opposite_spin(std::uint32_t /*part*/, std::uint32_t probe, std::uint32_t index,
                       unsigned alpha, unsigned beta, double weight) const {
      if (index <= first_ + probe) {
        add(1, move_target(alpha), move_source(alpha), move_target(beta), move_source(beta),
            products(probe, index, weight));
      }
    }

    void same_spin(std::uint32_t /*part*/, std::uint32_t probe, std::uint32_t index, int spin,
                   const StringExcitation& move, double weight) const {
      if (index <= first_ + probe) {
        add_antisymmetric(spin, move.a, move.i, move.b, move.j, products(probe, index, weight));
      }
    }

    void single(std::uint32_t /*part*/, std::uint32_t probe, std::uint32_t index, int spin,
                const StringExcitation& move, double weight) const {
      if (index > first_ + probe) {
        return;
      }
      const Products both = products(probe, index, weight);
      const Det source = search_.oriented(probe);
      source.string(spin).flipped(move.i).for_each(
          [&](int k) { add_antisymmetric(spin, move.a, move.i, k, k, both); });
      source.string(1 - spin).for_each([&](int k) {
        spin == 0 ? add(1, move.a, move.i, k, k, both) : add(1, k, k, move.a, move.i, both);
      });
    }

    void diagonal(std::uint32_t probe) const {
      const Det source = search_.oriented(probe);
      const bool closed = owner_.basis_.parity != 0 && source.closed_shell();
      const Pair own =
          owner_.coefficients(4 * (first_ + probe) + (closed ? kClosedShell : kAsNamed));
      const double half = own.bra * own.ket * (closed ? 0.25 : 0.5);
      for (int spin = 0; spin < 2; ++spin) {
        source.string(spin).for_each([&](int p) {
          source.string(spin).for_each([&](int q) {
            if (p < q) {
              add_antisymmetric(spin, p, p, q, q, {half, half});
            }
          });
        });
      }
      source.alpha.for_each(
          [&](int p) { source.beta.for_each([&](int q) { add(1, p, p, q, q, {half, half}); }); });
    }

   private:
    struct Products {
      double forward;  // bra(member) ket(probe)
      double backward;
    };

    // Spin flip maps the connections of a closed shell, and that of a pair with itself, onto
    // connections that are seen here too. Those count half; the search's weight does so for the
    // closed shell.
    Products products(std::uint32_t probe, std::uint32_t index, double weight) const {
      const Pair own = owner_.coefficients(4 * (first_ + probe));
      const Pair other = owner_.coefficients(4 * index);
      weight *= index == first_ + probe ? 0.5 : 1;
      return {weight * other.bra * own.ket, weight * own.bra * other.ket};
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
    const ConnectionSearch<Bits>& search_;
    std::size_t first_;
    std::array<std::size_t, 3> blocks_;
    FixedPointSums::Adder add_;
  };

  // Each block is searched against itself and those before it.
  void two_body(double* result, bool by_spin) {
    const std::size_t size = norb_ * norb_ * norb_ * norb_;
    const bool paired = basis_.parity != 0;
    const std::size_t stride = by_spin ? size : 0;
    const std::array<std::size_t, 3> blocks{0, stride, paired ? 0 : 2 * stride};
    const FixedPointSums sums(result, size + 2 * stride, team_.threads());
    ConnectionSearch<Bits> search(team_.threads());
    for (std::size_t first = 0; first < vectors_.size; first += block_.size()) {
      add_block(first, std::min(kLargestBlock, first / 8 + 512));
      search.plan(set_, ids_, team_);
      constexpr std::size_t kProbes = 512;
      const std::size_t tasks = search.task_count();
      team_.for_each(tasks + Team::pieces(block_.size(), kProbes), [&](std::size_t task,
                                                                       int worker) {
        TwoBodyVisitor visitor(*this, search, first, blocks, sums.adder(worker));
        if (task < tasks) {
          search.run(task, worker, visitor);
          return;
        }
        const std::size_t begin = (task - tasks) * kProbes;
        for (std::size_t probe = begin; probe < std::min(block_.size(), begin + kProbes); ++probe) {
          visitor.diagonal(probe);
        }
      });
    }
    sums.finish(team_);
    complete(result, true, paired && !by_spin ? 2 : 1);
    if (by_spin) {
      complete(result + size, paired, 1);
      if (paired) {
        std::copy_n(result, size, result + 2 * size);
      } else {
        complete(result + 2 * size, true, 1);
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
  VariationalSet<Bits> set_;
  Team& team_;
  std::array<double, 3> amplitudes_;  // by Orientation
  Buffer<Det> block_;
  Buffer<StringIds> ids_;
};

}  // namespace mcdfci
