// The inner loops of the dense solver, compiled for several instruction sets.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace mcdfci::dense {

// Every length that a kernel gets is a multiple of kPack, and a panel has at most kPanel lanes.
constexpr std::size_t kPack = 8;
constexpr std::size_t kPanel = 32;

constexpr std::size_t padded(std::size_t count) { return (count + kPack - 1) / kPack * kPack; }

// Consecutive rows of a sparse matrix. Row i has the entries starts[i] to starts[i + 1].
struct SparseRowsView {
  std::size_t rows;
  const std::size_t* starts;
  const std::uint32_t* columns;
  const double* values;
};

// One row of coefficients on its way to a row of the product.
struct Lane {
  const double* source;
  double* target;
  double sign;
};

// An electron's hop between two strings, which are numbered within their labels.
struct Hop {
  std::uint32_t target;
  std::uint32_t source;
  double sign;
};

struct Simd {
  const char* name;
  // panel[j * width + l] = lanes[l].sign * lanes[l].source[j], for j < length and l < width.
  void (*gather)(const Lane* lanes, std::size_t width, std::size_t length, double* panel);
  // lanes[l].target[i] += sum over j of matrix(i, j) * panel[j * width + l]
  void (*multiply_to_lanes)(const SparseRowsView& matrix, const double* panel, std::size_t width,
                            const Lane* lanes);
  // target[i * stride + l] += the same sum
  void (*multiply_to_rows)(const SparseRowsView& matrix, const double* panel, std::size_t width,
                           double* target, std::size_t stride);
  // The sum over hops and l of sign * bra[target * width + l] * ket[source * width + l].
  double (*contract)(const Hop* hops, std::size_t count, const double* bra, const double* ket,
                     std::size_t width);
  // sums[k] += the product of `vector` and vectors[k], both from `begin` to `end`
  void (*dots)(const double* vector, const double* const* vectors, std::size_t count,
               std::size_t begin, std::size_t end, double* sums);
  // out[i - begin] = sum over k of weights[k] * vectors[k][i]
  void (*combine)(const double* const* vectors, const double* weights, std::size_t count,
                  std::size_t begin, std::size_t end, double* out);
  // out += a * x + b * y
  void (*add_two)(double* out, double a, const double* x, double b, const double* y,
                  std::size_t length);
  // (x, y) = (cosine * x + sine * y, cosine * y - sine * x)
  void (*rotate)(double* x, double* y, double cosine, double sine, std::size_t length);
  // out = x / max(|diagonal - shift|, floor)
  void (*divide)(const double* x, const double* diagonal, double shift, double floor,
                 std::size_t length, double* out);
};

// Those that this processor can run, the fastest first.
const std::vector<Simd>& available_simd();

}  // namespace mcdfci::dense
