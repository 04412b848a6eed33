#include "dense/densities.hpp"

namespace mcdfci::dense {
namespace {

// The same-spin sums are split into tasks with a result each: as many as fit in this many numbers.
constexpr std::size_t kPartialNumbers = std::size_t{1} << 21;
constexpr std::size_t kMostTasks = 64;
// Smaller vectors are done before the threads have woken.
constexpr std::size_t kLeastThreadedSize = 4000;

// A string with one or two electrons added to a remainder.
struct Completion {
  std::size_t added;  // p, or triangular(p - 1, r) for p > r
  double sign;
  std::uint32_t place;
};

void list_completions(const Strings& strings, Bits remainder, int rank,
                      std::vector<std::vector<Completion>>& by_label) {
  for (const int label : strings.labels()) {
    by_label[label].clear();
  }
  const Bits empty = all_orbitals(strings.norb()) & ~remainder;
  const auto add = [&](Bits string, std::size_t added, double sign) {
    by_label[strings.label_of(string)].push_back({added, sign, strings.place_of(string)});
  };
  for_each_bit(empty, [&](int p) {
    if (rank == 1) {
      add(remainder | bit(p), p, sign_at(remainder, p));
      return;
    }
    for_each_bit(empty & (bit(p) - 1), [&](int r) {
      add(remainder | bit(p) | bit(r), triangular(p - 1, r),
          sign_at(remainder, p) * sign_at(remainder, r));
    });
  });
}

class Contraction {
 public:
  Contraction(const BlockedVector& bra, const BlockedVector& ket, const Simd& simd, Team& team)
      : bra_(bra),
        ket_(ket),
        strings_(bra.rows()),
        norb_(strings_.norb()),
        hermitian_(&bra == &ket),
        threaded_(bra.layout().size() > kLeastThreadedSize),
        simd_(simd),
        team_(team) {}

  // For the spin of the rows, <p+ q> at [p][q] if `rank` is 1, and <p+ r+ s q> at [pr][qs] if it is
  // 2. It is the sum over remainders K of <bra|p+ r+|K> <K|s q|ket>.
  std::vector<double> same_spin(int rank) const {
    const std::size_t side = count_strings(norb_, rank);
    const std::vector<Bits> remainders = ascending_strings(norb_, count_bits(strings_[0]) - rank);
    const std::size_t most = threaded_ ? kPartialNumbers / (side * side + 1) : 1;
    const std::size_t tasks =
        std::clamp<std::size_t>(std::min(most, remainders.size()), 1, kMostTasks);
    std::vector<double> sums(tasks * side * side, 0);
    team_.for_each(tasks, [&](std::size_t task, int worker) {
      std::vector<std::vector<Completion>> completions(strings_.labels().back() + 1);
      const std::size_t end = remainders.size() * (task + 1) / tasks;
      for (std::size_t at = remainders.size() * task / tasks; at < end; ++at) {
        list_completions(strings_, remainders[at], rank, completions);
        add_overlaps(completions, sums.data() + task * side * side, side);
        if (worker == 0 && threaded_) {
          team_.poll();
        }
      }
    });
    for (std::size_t at = side * side; at < sums.size(); ++at) {
      sums[at % (side * side)] += sums[at];
    }
    sums.resize(side * side);
    for (std::size_t row = 0; hermitian_ && row < side; ++row) {
      for (std::size_t column = 0; column < row; ++column) {
        sums[column * side + row] = sums[row * side + column];
      }
    }
    return sums;
  }

  // <E_pq(alpha) E_rs(beta)> at [p][q][r][s]. Exchanging the spins multiplies it by `flip`, unless
  // that is 0.
  void opposite_spin(const Strings& beta, int flip, double* out) const {
    const Hops alpha_hops(strings_);
    std::optional<Hops> unpaired;
    const Hops& beta_hops = &beta == &strings_ ? alpha_hops : unpaired.emplace(beta);
    std::vector<Buffer<double>> panels(team_.threads());
    const std::size_t square = static_cast<std::size_t>(norb_) * norb_;
    const auto sum_pair = [&](std::size_t task, int worker) {
      const auto pair = static_cast<int>(square - 1 - task);  // the longest first
      if (!hermitian_ || pair / norb_ >= pair % norb_) {
        add_pair({pair / norb_, pair % norb_, flip != 0}, alpha_hops, beta_hops, panels[worker],
                 out + pair * square);
      }
    };
    team_.for_each(square, sum_pair, threaded_);
    const auto swapped = [&](std::size_t pair) { return pair % norb_ * norb_ + pair / norb_; };
    const auto order = [&](std::size_t pair) { return triangular(pair / norb_, pair % norb_); };
    for (std::size_t pq = 0; hermitian_ && pq < square; ++pq) {
      for (std::size_t rs = 0; swapped(pq) > pq && rs < square; ++rs) {
        out[pq * square + rs] = out[swapped(pq) * square + swapped(rs)];
      }
    }
    for (std::size_t pq = 0; flip != 0 && pq < square; ++pq) {
      for (std::size_t rs = 0; rs < square; ++rs) {
        if (order(rs) > order(pq)) {
          out[pq * square + rs] = flip * out[rs * square + pq];
        }
      }
    }
  }

 private:
  struct AlphaPair {
    int p;
    int q;
    bool halved;  // whether the beta pairs after it are left out
  };

  void add_overlaps(const std::vector<std::vector<Completion>>& completions, double* sums,
                    std::size_t side) const {
    std::vector<const double*> rows;
    std::vector<double> products;
    for (const Block& right : ket_.layout().blocks()) {
      const Block* left = bra_.layout().block(right.beta_label ^ bra_.layout().label());
      if (left == nullptr) {
        continue;
      }
      const std::vector<Completion>& kets = completions[right.alpha_label];
      rows.clear();
      for (const Completion& ket : kets) {
        rows.push_back(ket_.row(right, ket.place));
      }
      std::size_t seen = 0;
      for (const Completion& bra : completions[left->alpha_label]) {
        products.assign(hermitian_ ? ++seen : kets.size(), 0);
        simd_.dots(bra_.row(*left, bra.place), rows.data(), products.size(), 0,
                   padded(right.columns), products.data());
        for (std::size_t k = 0; k < products.size(); ++k) {
          sums[bra.added * side + kets[k].added] += bra.sign * kets[k].sign * products[k];
        }
      }
    }
  }

  void add_pair(const AlphaPair& pair, const Hops& alpha_hops, const Hops& beta_hops,
                Buffer<double>& panels, double* out) const {
    for (const Block& left : bra_.layout().blocks()) {
      const Block* right =
          ket_.layout().block(left.alpha_label ^ strings_.pair_label(pair.p, pair.q));
      if (right == nullptr) {
        continue;
      }
      const Range<Hop> hops = alpha_hops.into(left.alpha_label, pair.p, pair.q);
      panels.resize(kPanel * (left.stride + right->stride));
      double* bra_panel = panels.data();
      double* ket_panel = bra_panel + kPanel * left.stride;
      for (std::size_t first = 0; first < hops.size(); first += kPanel) {
        const std::size_t filled = std::min(kPanel, hops.size() - first);
        const std::size_t width = padded(filled);
        std::array<Lane, kPanel> bras{};
        std::array<Lane, kPanel> kets{};
        for (std::size_t lane = 0; lane < width; ++lane) {
          const Hop& hop = hops.first[first + std::min(lane, filled - 1)];
          bras[lane] = {bra_.row(left, hop.target), nullptr, lane < filled ? hop.sign : 0};
          kets[lane] = {ket_.row(*right, hop.source), nullptr, 1};
        }
        simd_.gather(bras.data(), width, padded(left.columns), bra_panel);
        simd_.gather(kets.data(), width, padded(right->columns), ket_panel);
        for (int r = 0; r < norb_; ++r) {
          for (int s = 0; s < norb_; ++s) {
            if (strings_.pair_label(r, s) == (left.beta_label ^ right->beta_label) &&
                !(pair.halved && triangular(r, s) > triangular(pair.p, pair.q))) {
              const Range<Hop> moves = beta_hops.into(left.beta_label, r, s);
              out[r * norb_ + s] +=
                  simd_.contract(moves.first, moves.size(), bra_panel, ket_panel, width);
            }
          }
        }
      }
    }
  }

  const BlockedVector& bra_;
  const BlockedVector& ket_;
  const Strings& strings_;
  int norb_;
  bool hermitian_;
  bool threaded_;
  const Simd& simd_;
  Team& team_;
};

// Adds weight * pairs[pr][qs] at [p][q][r][s], antisymmetric in p, r and in q, s.
void add_antisymmetric(const std::vector<double>& pairs, double weight, std::size_t norb,
                       double* out) {
  const double* next = pairs.data();
  const auto at = [&](std::size_t p, std::size_t q, std::size_t r, std::size_t s) -> double& {
    return out[((p * norb + q) * norb + r) * norb + s];
  };
  for (std::size_t p = 0; p < norb; ++p) {
    for (std::size_t r = 0; r < p; ++r) {
      for (std::size_t q = 0; q < norb; ++q) {
        for (std::size_t s = 0; s < q; ++s) {
          const double value = weight * *next++;
          at(p, q, r, s) += value;
          at(r, s, p, q) += value;
          at(r, q, p, s) -= value;
          at(p, s, r, q) -= value;
        }
      }
    }
  }
}

}  // namespace

void add_densities(const BlockedVector& bra, const BlockedVector& ket, const Strings& beta,
                   const DensityArrays& out, const Simd& simd, Team& team) {
  const std::size_t norb = beta.norb();
  const std::size_t square = norb * norb;
  const std::size_t block = out.by_spin ? square * square : 0;
  const int flip = &bra == &ket ? std::abs(bra.parity()) : bra.parity() * ket.parity();
  const Contraction by_rows(bra, ket, simd, team);
  if (out.two != nullptr) {
    by_rows.opposite_spin(beta, flip, out.two + block);
    for (std::size_t pq = 0; !out.by_spin && pq < square; ++pq) {
      for (std::size_t rs = 0; rs <= pq; ++rs) {
        out.two[pq * square + rs] += out.two[rs * square + pq];
        out.two[rs * square + pq] = out.two[pq * square + rs];
      }
    }
  }
  // Each of `weights` is the multiple that one spin gets.
  const auto add_same_spin = [&](const Contraction& contraction, std::array<int, 2> weights) {
    const std::vector<double> one = contraction.same_spin(1);
    const auto two = out.two == nullptr ? std::vector<double>() : contraction.same_spin(2);
    for (std::size_t spin = 0; spin < 2; ++spin) {
      for (std::size_t pq = 0; pq < square; ++pq) {
        out.one[spin * square + pq] += weights[spin] * one[pq];
      }
      if (out.two != nullptr && weights[spin] != 0) {
        add_antisymmetric(two, weights[spin], norb, out.two + 2 * spin * block);
      }
    }
  };
  add_same_spin(by_rows, {1, flip});
  if (flip == 0) {
    const BlockedVector left = bra.transposed();
    std::optional<BlockedVector> right;
    add_same_spin({left, &bra == &ket ? left : right.emplace(ket.transposed()), simd, team},
                  {0, 1});
  }
}

}  // namespace mcdfci::dense
