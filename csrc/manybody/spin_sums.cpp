#include "manybody/spin_sums.hpp"

#include <atomic>
#include <cmath>
#include <memory>
#include <numeric>

#include "manybody/line_sums.hpp"
#include "model/determinant.hpp"

namespace mcdfci::manybody {
namespace {

using std::size_t;

int pair_number(int lower, int higher) { return higher * (higher - 1) / 2 + lower; }

// Ends a task after another has failed.
struct Abandoned : std::exception {};

}  // namespace

class SpinSums::Worker {
 public:
  Worker(const SpinSums& owner, double* sums)
      : owner_(owner), rows_(owner.rows_), sums_(sums), pairs_(owner.pairs_.size()) {
    terms_.resize(pairs_ * capacity());
    lines_.resize(pairs_ * owner.width_);
  }

  void run(size_t piece, const std::function<void()>& pause) {
    rows_.run(
        owner_.rows_.pieces().at(piece),
        [&](std::uint64_t outer, std::uint64_t inner, const double* row) {
          sort_by_pair(row);
          add_row(owner_.spin_orbitals(outer, inner));
        },
        pause);
  }

 private:
  size_t capacity() const { return static_cast<size_t>(owner_.norb_) * owner_.norb_; }
  int spin(int orbital) const { return orbital >= owner_.norb_ ? 1 : 0; }
  size_t spatial(int orbital) const { return orbital - spin(orbital) * owner_.norb_; }

  void sort_by_pair(const double* row) {
    counts_.assign(pairs_, 0);
    const size_t per_column = owner_.rank_ * (owner_.rank_ - 1) / 2;
    const size_t stride = capacity();
    for (size_t column = 0; column * per_column < owner_.splits_.size(); ++column) {
      for (size_t way = 0; row[column] != 0 && way < per_column; ++way) {
        const Split split = owner_.splits_[column * per_column + way];
        terms_[split.pair * stride + counts_[split.pair]++] = {split.rest * owner_.width_,
                                                               split.sign * row[column]};
      }
    }
  }

  void add_row(const std::vector<int>& creators) {
    if (owner_.rank_ == 3) {
      add_triple(creators, owner_.integrals_.data(), 1);
      return;
    }
    for (int place = 0; place < 4; ++place) {
      std::vector<int> triple = creators;
      triple.erase(triple.begin() + place);
      add_triple(triple, &owner_.integrals_[creators[place] * pairs_ * owner_.width_],
                 parity_sign(3 - place));
    }
  }

  void add_triple(const std::vector<int>& triple, const double* integrals, double sign) {
    const int inner = spin(triple[0]) + spin(triple[1]) + spin(triple[2]);
    for (std::vector<size_t>& pairs : pairs_by_spin_) {
      pairs.clear();
    }
    for (size_t pair = 0; pair < pairs_; ++pair) {
      const int kind = spin(owner_.pairs_[pair][0]) + spin(owner_.pairs_[pair][1]);
      if (counts_[pair] > 0 && (inner == kind || inner == kind + 1)) {
        pairs_by_spin_.at(kind).push_back(pair);
        sum_lines(&terms_[pair * capacity()], counts_[pair], integrals, owner_.width_,
                  &lines_[pair * owner_.width_]);
      }
    }
    for (int first = 0; first < 3; ++first) {
      for (int step = 1; step < 3; ++step) {
        add_ordered(triple[first], triple[(first + step) % 3], triple[(first + 2 * step) % 3],
                    step == 1 ? sign : -sign);
      }
    }
  }

  void add_ordered(int p, int q, int r, double sign) {
    if (spin(p) > spin(q)) {
      return;
    }
    const size_t norb = owner_.norb_;
    const size_t block = (spatial(p) * norb + spatial(q)) * norb + spatial(r);
    const double factor = sign * owner_.weight_;
    const double shift = owner_.shift_;
    const std::scoped_lock lock(owner_.locks_.at(block % owner_.locks_.size()));
    for (const size_t pair : pairs_by_spin_.at(spin(p) + spin(q))) {
      const auto [a, b] = owner_.pairs_[pair];
      double* __restrict target = sums_ + ((block * norb + spatial(a)) * norb + spatial(b)) * norb;
      const double* __restrict line = &lines_[pair * owner_.width_];
      for (size_t c = 0; c < norb; ++c) {
        target[c] += (factor * line[c] + shift) - shift;
      }
    }
  }

  const SpinSums& owner_;
  DensityRows::Worker rows_;
  double* sums_;
  size_t pairs_;
  Buffer<LineTerm> terms_;  // the row's elements, for each pair (a, b)
  std::vector<std::uint32_t> counts_;
  Buffer<double> lines_;  // by pair and c
  std::array<std::vector<size_t>, 3> pairs_by_spin_;
};

SpinSums::SpinSums(const StringPairs& vector, int norb, int outer_rank, int inner_rank,
                   const double* eri, double weight)
    : rows_(vector, norb, outer_rank, inner_rank),
      norb_(norb),
      rank_(outer_rank + inner_rank),
      width_(Team::pieces(norb, kLanes) * kLanes),
      weight_(weight) {
  for (int higher = 1; higher < 2 * norb; ++higher) {
    for (int lower = 0; lower < higher; ++lower) {
      pairs_.push_back({lower, higher});
    }
  }
  list_splits();
  // No spin-orbital element exceeds 1, and a sum has at most 16 spin cases of weight 2.
  double bound = 32;
  if (rank_ == 3) {
    integrals_.assign(norb * width_, 0);
    for (int c = 0; c < norb; ++c) {
      integrals_[c * width_ + c] = 1;
    }
  } else {
    list_integrals(eri);
    const size_t cube = static_cast<size_t>(norb) * norb * norb;
    double largest = 0;
    for (const double* line = eri; line < eri + norb * cube; line += cube) {
      largest = std::max(largest, std::accumulate(line, line + cube, 0.0, [](double sum, double x) {
                           return sum + std::abs(x);
                         }));
    }
    bound *= largest;
  }
  int exponent = 0;
  std::frexp(bound, &exponent);
  shift_ = std::ldexp(1.5, exponent);
}

// Those of the inner spin are numbered from norb.
std::vector<int> SpinSums::spin_orbitals(std::uint64_t outer, std::uint64_t inner) const {
  std::vector<int> orbitals;
  BitString<kMostOrbitals>{{outer}}.for_each([&](int p) { orbitals.push_back(p); });
  BitString<kMostOrbitals>{{inner}}.for_each([&](int p) { orbitals.push_back(norb_ + p); });
  return orbitals;
}

void SpinSums::list_splits() {
  std::vector<int> rest;
  for (const std::uint64_t outer : rows_.outer_tuples()) {
    for (const std::uint64_t inner : rows_.inner_tuples()) {
      const std::vector<int> column = spin_orbitals(outer, inner);
      for (int second = 1; second < rank_; ++second) {
        for (int first = 0; first < second; ++first) {
          rest = column;
          rest.erase(rest.begin() + second);
          rest.erase(rest.begin() + first);
          splits_.push_back({static_cast<std::uint16_t>(pair_number(column[first], column[second])),
                             static_cast<std::uint16_t>(rank_ == 3 ? rest[0] % norb_
                                                                   : pair_number(rest[0], rest[1])),
                             static_cast<float>(parity_sign(first + second - 1))});
        }
      }
    }
  }
}

void SpinSums::list_integrals(const double* eri) {
  const size_t n = norb_;
  const auto integral = [&](size_t c, size_t i, size_t j, size_t k) {
    return j / n == k / n ? eri[((c * n + i % n) * n + j % n) * n + k % n] : 0;
  };
  integrals_.assign(2 * n * pairs_.size() * width_, 0);
  double* line = integrals_.data();
  for (size_t j = 0; j < 2 * n; ++j) {
    for (const auto& [i, k] : pairs_) {
      for (size_t c = 0; c < n; ++c) {
        line[c] = integral(c, i, j, k) - integral(c, k, j, i);
      }
      line += width_;
    }
  }
}

size_t SpinSums::bytes(int threads) const {
  const size_t lines = pairs_.size() * (sizeof(LineTerm) * norb_ * norb_ + sizeof(double) * width_);
  return rows_.bytes() + sizeof(Split) * splits_.size() + sizeof(double) * integrals_.size() +
         threads * (rows_.worker_bytes() + lines);
}

void SpinSums::add(const std::vector<size_t>& pieces, double* sums, Team& team) const {
  std::vector<std::unique_ptr<Worker>> workers(team.threads());
  std::atomic<bool> failed{false};
  team.for_each(pieces.size(), [&](size_t task, int worker) {
    try {
      if (!workers[worker]) {
        workers[worker] = std::make_unique<Worker>(*this, sums);
      }
      workers[worker]->run(pieces[task], [&] {
        if (failed) {
          throw Abandoned{};
        }
        if (worker == 0) {
          team.poll();
        }
      });
    } catch (const Abandoned&) {
      return;
    } catch (...) {
      failed = true;
      throw;
    }
  });
}

}  // namespace mcdfci::manybody
