#include "linalg/matrix.hpp"

#include <limits>
#include <numeric>
#include <stdexcept>

namespace mcdfci {
namespace {

void rotate_rows(Matrix<double>& matrix, int p, int q, double cosine, double sine) {
  for (int k = 0; k < matrix.columns(); ++k) {
    const double first = matrix(p, k);
    const double second = matrix(q, k);
    matrix(p, k) = cosine * first - sine * second;
    matrix(q, k) = sine * first + cosine * second;
  }
}

// Zeroes the (p, q) element; the rows of `vectors` follow the rotation.
void annihilate(Matrix<double>& matrix, Matrix<double>& vectors, int p, int q) {
  const double coupling = matrix(p, q);
  const double theta = (matrix(q, q) - matrix(p, p)) / (2 * coupling);
  const double tangent =
      std::copysign(1.0, theta) / (std::abs(theta) + std::sqrt(theta * theta + 1));
  const double cosine = 1 / std::sqrt(tangent * tangent + 1);
  const double first = matrix(p, p) - tangent * coupling;
  const double second = matrix(q, q) + tangent * coupling;
  rotate_rows(matrix, p, q, cosine, tangent * cosine);
  rotate_rows(vectors, p, q, cosine, tangent * cosine);
  for (int k = 0; k < matrix.rows(); ++k) {
    matrix(k, p) = matrix(p, k);
    matrix(k, q) = matrix(q, k);
  }
  matrix(p, p) = first;
  matrix(q, q) = second;
  matrix(p, q) = 0;
  matrix(q, p) = 0;
}

// Both methods leave the eigenvalues on the diagonal, and turn the rows of `vectors` from the
// identity into the eigenvectors.
void diagonalise_by_jacobi(Matrix<double>& matrix, Matrix<double>& vectors) {
  constexpr int kMaxSweeps = 60;
  const int size = matrix.rows();
  const double negligible = 1e-17 * matrix.largest();
  bool rotated = true;
  for (int sweep = 0; rotated && sweep < kMaxSweeps; ++sweep) {
    rotated = false;
    for (int p = 0; p < size; ++p) {
      for (int q = p + 1; q < size; ++q) {
        if (std::abs(matrix(p, q)) > negligible) {
          annihilate(matrix, vectors, p, q);
          rotated = true;
        }
      }
    }
  }
}

// The sum of weights[i] times row i, over the rows and columns from those given.
std::vector<double> combine_rows(const Matrix<double>& matrix, const std::vector<double>& weights,
                                 int first_row, int first_column) {
  std::vector<double> sum(weights.size(), 0);
  for (int i = first_row; i < matrix.rows(); ++i) {
    const double weight = weights[i];
    for (int j = first_column; j < matrix.columns(); ++j) {
      sum[j] += weight * matrix(i, j);
    }
  }
  return sum;
}

// By Householder's reflections 1 - u u^T. Returns the elements beside the diagonal, and a zero.
std::vector<double> make_tridiagonal(Matrix<double>& matrix, Matrix<double>& vectors) {
  const int size = matrix.rows();
  std::vector<double> beside(size, 0);
  for (int first = 1; first < size; ++first) {
    std::vector<double> u(size, 0);
    std::copy_n(&matrix(first - 1, first), size - first, &u[first]);
    const double norm = std::sqrt(std::inner_product(u.begin(), u.end(), u.begin(), 0.0));
    if (norm < 1e-140) {
      continue;
    }
    beside[first - 1] = -std::copysign(norm, u[first]);
    const double factor = 1 / std::sqrt(norm * (norm + std::abs(u[first])));
    u[first] -= beside[first - 1];
    for (double& value : u) {
      value *= factor;
    }
    // A becomes A - u w^T - w u^T, with w = A u - (u^T A u / 2) u.
    std::vector<double> w = combine_rows(matrix, u, first, first);
    const double half = std::inner_product(u.begin(), u.end(), w.begin(), 0.0) / 2;
    for (int i = first; i < size; ++i) {
      w[i] -= half * u[i];
    }
    const std::vector<double> along = combine_rows(vectors, u, first, 0);
    for (int i = first; i < size; ++i) {
      const double ui = u[i];
      const double wi = w[i];
      for (int j = first; j < size; ++j) {
        matrix(i, j) -= ui * w[j] + wi * u[j];
      }
      for (int j = 0; j < size; ++j) {
        vectors(i, j) -= ui * along[j];
      }
    }
  }
  return beside;
}

// One implicit QR step with Wilkinson's shift, on the unreduced rows `first` to `last`.
void chase_bulge(Matrix<double>& matrix, std::vector<double>& beside, int first, int last,
                 Matrix<double>& vectors) {
  const double half_gap = (matrix(last - 1, last - 1) - matrix(last, last)) / 2;
  const double tail = beside[last - 1];
  const double shift =
      matrix(last, last) -
      tail * tail / (half_gap + std::copysign(std::hypot(half_gap, tail), half_gap));
  double kept = matrix(first, first) - shift;
  double bulge = beside[first];
  for (int k = first; k < last; ++k) {
    const double length = std::hypot(kept, bulge);
    const double cosine = length > 0 ? kept / length : 1;
    const double sine = length > 0 ? bulge / length : 0;
    if (k > first) {
      beside[k - 1] = length;
    }
    const double turn = sine * (matrix(k + 1, k + 1) - matrix(k, k)) + 2 * cosine * beside[k];
    matrix(k, k) += sine * turn;
    matrix(k + 1, k + 1) -= sine * turn;
    kept = beside[k] = cosine * turn - beside[k];
    if (k + 1 < last) {
      bulge = sine * beside[k + 1];
      beside[k + 1] *= cosine;
    }
    rotate_rows(vectors, k, k + 1, cosine, -sine);
  }
}

void diagonalise_by_qr(Matrix<double>& matrix, Matrix<double>& vectors) {
  constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
  const double floor = matrix.largest() / 2;
  std::vector<double> beside = make_tridiagonal(matrix, vectors);
  // No shift can resolve a coupling below the rounding of its two diagonal elements.
  const auto couples = [&](int row) {
    const double diagonals = std::abs(matrix(row, row)) + std::abs(matrix(row + 1, row + 1));
    return std::abs(beside[row]) > kEpsilon * std::max(diagonals, floor);
  };
  int steps_left = 30 * matrix.rows();
  for (int last = matrix.rows() - 1; last > 0;) {
    int first = last;
    while (first > 0 && couples(first - 1)) {
      --first;
    }
    if (first > 0) {
      beside[first - 1] = 0;
    }
    if (first == last) {
      --last;
    } else if (steps_left-- > 0) {
      chase_bulge(matrix, beside, first, last, vectors);
    } else {
      throw std::runtime_error("the eigenproblem of a block did not converge");
    }
  }
}

}  // namespace

Eigenpairs symmetric_eigenpairs(Matrix<double> matrix) {
  // Jacobi's method keeps tiny admixtures to full relative precision, but takes ten times as long.
  constexpr int kLargestByJacobi = 20;
  const int size = matrix.rows();
  Matrix<double> vectors = Matrix<double>::identity(size);
  if (size <= kLargestByJacobi) {
    diagonalise_by_jacobi(matrix, vectors);
  } else {
    diagonalise_by_qr(matrix, vectors);
  }
  std::vector<int> order(size);
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](int a, int b) { return matrix(a, a) < matrix(b, b); });
  Eigenpairs pairs{
      {}, Matrix<double>::generate(size, size, [&](int i, int j) { return vectors(order[j], i); })};
  for (const int index : order) {
    pairs.values.push_back(matrix(index, index));
  }
  return pairs;
}

}  // namespace mcdfci
