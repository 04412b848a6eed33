// Eigenpairs of a symmetric matrix of up to a few thousand rows. LAPACK is not linked, and its
// bits would vary with its threads.
#pragma once

#include "dense/layout.hpp"
#include "support/buffer.hpp"

namespace mcdfci::dense {

// Rows of one padded length, in memory that is touched only when they are written.
class Rows {
 public:
  Rows() = default;
  Rows(std::size_t count, std::size_t length) : length_(padded(length)) {
    numbers_.resize(count * row_stride(length));
    point(count);
  }
  // Over numbers that are laid out so already.
  Rows(Buffer<double> numbers, std::size_t count, std::size_t length)
      : length_(padded(length)), numbers_(std::move(numbers)) {
    point(count);
  }
  static Rows zeros(std::size_t count, std::size_t length) {
    Rows rows(count, length);
    std::fill(rows.numbers_.begin(), rows.numbers_.end(), 0);
    return rows;
  }

  std::size_t size() const { return rows_.size(); }
  std::size_t length() const { return length_; }
  double* operator[](std::size_t row) const { return rows_[row]; }
  double* const* all() const { return rows_.data(); }

 private:
  void point(std::size_t count) {
    rows_.resize(count);
    for (std::size_t row = 0; row < count; ++row) {
      rows_[row] = numbers_.data() + row * row_stride(length_);
    }
  }

  std::size_t length_ = 0;
  Buffer<double> numbers_;
  std::vector<double*> rows_;
};

// Householder's reduction and implicit QL steps. The rotations are recorded and replayed on the
// wanted vectors alone, so few vectors cost little more than none.
class Spectrum {
 public:
  // The padding of the matrix must be zero.
  Spectrum(Rows matrix, const Simd& simd, Team& team);

  const std::vector<double>& values() const { return values_; }  // ascending
  // The lowest eigenvectors, as columns.
  Rows columns(std::size_t count, Team& team) const;
  // The same as rows.
  Rows vectors(std::size_t count, Team& team) const;

 private:
  struct Rotation {
    std::size_t row;
    double cosine;
    double sine;
  };

  std::vector<double> reduce(Team& team);
  void diagonalise(std::vector<double> couplings, Team& team);
  void sweep(std::vector<double>& couplings, std::size_t first, std::size_t last);

  const Simd& simd_;
  Rows reflectors_;
  Buffer<Rotation> rotations_;
  std::vector<double> values_;
  std::vector<std::size_t> order_;
};

// Turns each group of vectors whose values agree within `tolerance`, so that they follow the
// references as closely as they can. That also gives a single vector its reference's sign.
void align(const Rows& vectors, const std::vector<double>& values, double tolerance,
           const Rows& references, const Simd& simd);

}  // namespace mcdfci::dense
