// Sums rows of spin-orbital density matrices into spin-free arrays of norb^6 numbers. With p and a
// of one spin, q and b of one spin, and r and c of one spin, these are
//   three-body:  [p,q,r,a,b,c] = <p+ q+ r+ c b a>,
//   four-body:   [p,q,r,a,b,c] = sum over i, j, k of (ci|jk) <p+ q+ r+ j+ k i b a>.
// A four-body row is contracted as soon as it is made. Only the terms in which a comes before b
// among the spin orbitals are summed: the rest follow by exchanging p with q and a with b.
#pragma once

#include <array>
#include <mutex>

#include "manybody/density_rows.hpp"
#include "support/team.hpp"

namespace mcdfci::manybody {

class SpinSums {
 public:
  // For a normalised vector. The ranks add up to 3, or to 4 with `eri` (norb^4, chemists' order).
  // Every term is multiplied by `weight`, which is at most 2.
  SpinSums(const StringPairs& vector, int norb, int outer_rank, int inner_rank, const double* eri,
           double weight);

  const DensityRows& rows() const { return rows_; }
  int norb() const { return norb_; }
  // The most that it takes, itself included, while it adds on this many threads.
  std::size_t bytes(int threads) const;

  // Adds these pieces of rows() to `sums`. Terms are rounded to a grid on which every addition is
  // exact, so the bits do not depend on how threads or ranks share the pieces.
  void add(const std::vector<std::size_t>& pieces, double* sums, Team& team) const;

 private:
  class Worker;
  // A column's tuple as a pair (a, b) and the rest, which is (i, k) or c.
  struct Split {
    std::uint16_t pair, rest;
    float sign;
  };

  std::vector<int> spin_orbitals(std::uint64_t outer, std::uint64_t inner) const;
  void list_splits();
  void list_integrals(const double* eri);

  DensityRows rows_;
  int norb_;
  int rank_;
  std::size_t width_;  // norb, padded to whole vectors
  double weight_;
  double shift_ = 0;  // adding and subtracting it rounds to the grid
  std::vector<std::array<int, 2>> pairs_;
  std::vector<Split> splits_;  // equally many for each column
  Buffer<double> integrals_;   // antisymmetrised, by j, (i, k) and c
  mutable std::array<std::mutex, 256> locks_;
};

}  // namespace mcdfci::manybody
