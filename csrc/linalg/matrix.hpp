// Small dense matrices, over the roots or over a few search directions.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <type_traits>
#include <vector>

#include "support/precision.hpp"

namespace mcdfci {

template <class T>
class Matrix {
 public:
  Matrix() = default;
  Matrix(int rows, int columns)
      : rows_(rows), columns_(columns), data_(static_cast<std::size_t>(rows) * columns, T(0)) {}

  static Matrix identity(int size) {
    Matrix matrix(size, size);
    for (int index = 0; index < size; ++index) {
      matrix(index, index) = T(1);
    }
    return matrix;
  }

  int rows() const { return rows_; }
  int columns() const { return columns_; }
  T& operator()(int row, int column) { return data_[row * columns_ + column]; }
  const T& operator()(int row, int column) const { return data_[row * columns_ + column]; }

  template <class U>
  Matrix<U> as() const {
    return Matrix<U>::generate(rows_, columns_,
                               [&](int i, int j) { return static_cast<U>((*this)(i, j)); });
  }
  Matrix transposed() const {
    return generate(columns_, rows_, [&](int i, int j) { return (*this)(j, i); });
  }
  double largest() const {
    double largest = 0;
    for (const T& value : data_) {
      largest = std::max(largest, std::abs(static_cast<double>(value)));
    }
    return largest;
  }

  template <class Entry>
  static Matrix generate(int rows, int columns, Entry&& entry) {
    Matrix matrix(rows, columns);
    for (int i = 0; i < rows; ++i) {
      for (int j = 0; j < columns; ++j) {
        matrix(i, j) = entry(i, j);
      }
    }
    return matrix;
  }

  friend Matrix operator*(const Matrix& a, const Matrix& b) {
    if constexpr (std::is_same_v<T, Quad> && !std::is_same_v<Quad, DoubleDouble>) {
      // With many roots these products would dominate a step in software quad arithmetic.
      if (a.rows_ > kLargestInQuad) {
        const Matrix<DoubleDouble> product = a.split() * b.split();
        return generate(a.rows_, b.columns_, [&](int i, int j) { return to_quad(product(i, j)); });
      }
    }
    Matrix product(a.rows_, b.columns_);
    for (int i = 0; i < a.rows_; ++i) {
      for (int k = 0; k < a.columns_; ++k) {
        for (int j = 0; j < b.columns_; ++j) {
          product(i, j) += a(i, k) * b(k, j);
        }
      }
    }
    return product;
  }
  friend Matrix operator+(const Matrix& a, const Matrix& b) {
    return generate(a.rows_, a.columns_, [&](int i, int j) { return a(i, j) + b(i, j); });
  }
  friend Matrix operator-(const Matrix& a, const Matrix& b) {
    return generate(a.rows_, a.columns_, [&](int i, int j) { return a(i, j) - b(i, j); });
  }

  // This bilinear form in the basis given by the columns of `basis`.
  Matrix in_basis(const Matrix& basis) const { return basis.transposed() * (*this * basis); }

  // out = row * this; the two may not overlap.
  template <class U>
  void apply(const U* row, U* out) const {
    for (int j = 0; j < columns_; ++j) {
      T sum = row[0] * (*this)(0, j);
      for (int i = 1; i < rows_; ++i) {
        sum += row[i] * (*this)(i, j);
      }
      out[j] = static_cast<U>(sum);
    }
  }

 private:
  static constexpr int kLargestInQuad = 4;

  Matrix<DoubleDouble> split() const {
    return Matrix<DoubleDouble>::generate(rows_, columns_, [&](int i, int j) {
      const auto high = static_cast<double>((*this)(i, j));
      return DoubleDouble(high, static_cast<double>((*this)(i, j) - T(high)));
    });
  }

  int rows_ = 0;
  int columns_ = 0;
  std::vector<T> data_;
};

struct Eigenpairs {
  std::vector<double> values;  // ascending
  Matrix<double> vectors;      // columns
};

// The core links no LAPACK. These matrices have a few rows for each root.
Eigenpairs symmetric_eigenpairs(Matrix<double> matrix);

}  // namespace mcdfci
