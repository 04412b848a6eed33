// Extended precision for the running inner products and the lazy scale.
#pragma once

#include <cfloat>
#include <cmath>
#include <cstdint>
#include <cstring>

namespace mcdfci {

inline std::uint64_t bits_of(double value) {
  std::uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof(bits));
  return bits;
}
inline double from_bits(std::uint64_t bits) {
  double value = 0;
  std::memcpy(&value, &bits, sizeof(value));
  return value;
}

// An unevaluated sum of two doubles, about 106 bits. Loops over determinants accumulate in it,
// because software quad arithmetic is ten times slower. Needs -ffp-contract=off.
struct DoubleDouble {
  double high = 0;
  double low = 0;

  DoubleDouble() = default;
  DoubleDouble(double value) : high(value) {}  // NOLINT(google-explicit-constructor)
  DoubleDouble(double high_part, double low_part) : high(high_part), low(low_part) {}
  explicit operator double() const { return high + low; }

  static DoubleDouble exact_sum(double a, double b) {
    const double sum = a + b;
    const double b_share = sum - a;
    return {sum, (a - (sum - b_share)) + (b - b_share)};
  }

  static DoubleDouble exact_product(double a, double b) {
    constexpr double kSplitter = 134217729.0;  // 2^27 + 1
    const double a_high = kSplitter * a - (kSplitter * a - a);
    const double b_high = kSplitter * b - (kSplitter * b - b);
    const double a_low = a - a_high;
    const double b_low = b - b_high;
    const double product = a * b;
    return {product,
            ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low};
  }

  void add_product(double a, double b) {
    const DoubleDouble product = exact_product(a, b);
    const DoubleDouble sum = exact_sum(high, product.high);
    high = sum.high;
    low += sum.low + product.low;
  }

  friend DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
    const DoubleDouble sum = exact_sum(a.high, b.high);
    return exact_sum(sum.high, sum.low + (a.low + b.low));
  }
  friend DoubleDouble operator-(DoubleDouble a) { return {-a.high, -a.low}; }
  friend DoubleDouble operator-(DoubleDouble a, DoubleDouble b) { return a + -b; }
  friend DoubleDouble operator*(DoubleDouble a, DoubleDouble b) {
    const DoubleDouble product = exact_product(a.high, b.high);
    return exact_sum(product.high, product.low + (a.high * b.low + a.low * b.high));
  }
  friend DoubleDouble operator/(DoubleDouble a, DoubleDouble b) {
    const double first = a.high / b.high;
    return exact_sum(first, static_cast<double>(a - b * first) / b.high);
  }
  DoubleDouble& operator+=(DoubleDouble other) { return *this = *this + other; }
  DoubleDouble& operator-=(DoubleDouble other) { return *this = *this - other; }
};

#if LDBL_MANT_DIG >= 113
using Quad = long double;
#elif defined(__SIZEOF_FLOAT128__)
using Quad = __float128;
#else
using Quad = DoubleDouble;
#endif

inline Quad to_quad(DoubleDouble value) { return Quad(value.high) + Quad(value.low); }

// Newton's iteration from the double root, which spares us libquadmath. Needs value > 0.
inline Quad quad_sqrt(Quad value) {
  Quad root = std::sqrt(static_cast<double>(value));
  for (int iteration = 0; iteration < 2; ++iteration) {
    root = (root + value / root) * Quad(0.5);
  }
  return root;
}

}  // namespace mcdfci
