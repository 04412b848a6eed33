#include "linalg/matrix.hpp"

#include <numeric>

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

}  // namespace

Eigenpairs symmetric_eigenpairs(Matrix<double> matrix) {
  constexpr int kMaxSweeps = 60;
  const int size = matrix.rows();
  const double negligible = 1e-17 * matrix.largest();
  Matrix<double> vectors = Matrix<double>::identity(size);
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
