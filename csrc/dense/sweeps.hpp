// Linear algebra on long vectors, in pieces that stay in the cache while they are worked on.
#pragma once

#include "dense/spectrum.hpp"

namespace mcdfci::dense {

using Vectors = std::vector<double*>;

// Sums are added piece by piece in one order, so they have the same bits on any number of threads.
class Sweeper {
 public:
  static constexpr std::size_t kPiece = 512;

  struct Piece {
    std::size_t begin;
    std::size_t end;
    double* sums;
    double* scratch;  // kPiece numbers for each scratch row
  };

  Sweeper(const Simd& simd, std::size_t length, Team& team)
      : simd_(simd), length_(length), team_(team) {}

  // Calls visit(piece) over the whole length, and returns the `sums` totals.
  std::vector<double> sweep(std::size_t sums, std::size_t scratch_rows,
                            const std::function<void(const Piece&)>& visit) const;

  // Element k * left.size() + j is the product of right[k] and left[j].
  std::vector<double> overlaps(const Vectors& left, const Vectors& right) const;
  // outputs[k] = sum over j of weights[k][j] * inputs[j]. The two may share vectors. With
  // `measured`, it returns what overlaps(inputs, outputs) would give afterwards.
  std::vector<double> combine(const Vectors& inputs, const Rows& weights, const Vectors& outputs,
                              bool measured = false) const;

  // Makes the vectors from `first` on orthonormal, in order, to the earlier ones, which are so
  // already. Those that add no direction are overwritten by the next. Returns how many are left.
  std::size_t orthonormalise(const Vectors& vectors, std::size_t first) const;

 private:
  void add_overlaps(const Vectors& left, const Vectors& right, const Piece& piece) const;

  const Simd& simd_;
  std::size_t length_;
  Team& team_;
};

inline Vectors slice(const Vectors& vectors, std::size_t begin, std::size_t end) {
  return {vectors.data() + begin, vectors.data() + end};
}

}  // namespace mcdfci::dense
