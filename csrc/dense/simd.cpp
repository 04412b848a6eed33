#include "dense/simd.hpp"

#include <algorithm>
#include <cmath>
#include <type_traits>

#ifdef __x86_64__
#include <immintrin.h>
#endif

// Each namespace defines a register type, a fused multiply-add and the transposition of a square of
// registers, and then compiles the same loops with them.
// NOLINTBEGIN(*-avoid-c-arrays, *-simd-intrinsics, *-suspicious-include, *-duplicate-include)
namespace mcdfci::dense {
namespace {

#ifdef __x86_64__
namespace avx512 {
#define MCDFCI_TARGET __attribute__((target("avx512f")))
using Register [[gnu::vector_size(64), gnu::aligned(8), gnu::may_alias]] = double;

MCDFCI_TARGET inline Register spread(double value) { return _mm512_set1_pd(value); }
MCDFCI_TARGET inline Register fused(Register a, Register b, Register c) {
  return _mm512_fmadd_pd(a, b, c);
}
MCDFCI_TARGET inline void transpose(Register* rows) {
  constexpr __mmask8 kAll = 0xff;  // the unmasked forms read an undefined register, and GCC warns
  Register pairs[8];
  Register quads[8];
  for (int row = 0; row < 8; row += 2) {
    pairs[row] = _mm512_maskz_unpacklo_pd(kAll, rows[row], rows[row + 1]);
    pairs[row + 1] = _mm512_maskz_unpackhi_pd(kAll, rows[row], rows[row + 1]);
  }
  for (int at = 0; at < 4; ++at) {
    const int row = at / 2 * 4 + at % 2;
    quads[row] = _mm512_maskz_shuffle_f64x2(kAll, pairs[row], pairs[row + 2], 0x88);
    quads[row + 2] = _mm512_maskz_shuffle_f64x2(kAll, pairs[row], pairs[row + 2], 0xdd);
  }
  for (int row = 0; row < 4; ++row) {
    rows[row] = _mm512_maskz_shuffle_f64x2(kAll, quads[row], quads[row + 4], 0x88);
    rows[row + 4] = _mm512_maskz_shuffle_f64x2(kAll, quads[row], quads[row + 4], 0xdd);
  }
}
#include "dense/simd_loops.hpp"
#undef MCDFCI_TARGET
}  // namespace avx512

namespace avx2 {
#define MCDFCI_TARGET __attribute__((target("avx2,fma")))
using Register [[gnu::vector_size(32), gnu::aligned(8), gnu::may_alias]] = double;

MCDFCI_TARGET inline Register spread(double value) { return _mm256_set1_pd(value); }
MCDFCI_TARGET inline Register fused(Register a, Register b, Register c) {
  return _mm256_fmadd_pd(a, b, c);
}
MCDFCI_TARGET inline void transpose(Register* rows) {
  const Register pairs[4] = {
      _mm256_unpacklo_pd(rows[0], rows[1]), _mm256_unpackhi_pd(rows[0], rows[1]),
      _mm256_unpacklo_pd(rows[2], rows[3]), _mm256_unpackhi_pd(rows[2], rows[3])};
  for (int row = 0; row < 2; ++row) {
    rows[row] = _mm256_permute2f128_pd(pairs[row], pairs[row + 2], 0x20);
    rows[row + 2] = _mm256_permute2f128_pd(pairs[row], pairs[row + 2], 0x31);
  }
}
#include "dense/simd_loops.hpp"
#undef MCDFCI_TARGET
}  // namespace avx2
#endif

namespace baseline {  // SSE2, or NEON
#define MCDFCI_TARGET
using Register [[gnu::vector_size(16), gnu::aligned(8), gnu::may_alias]] = double;

inline Register spread(double value) { return Register{value, value}; }
inline Register fused(Register a, Register b, Register c) { return a * b + c; }
inline void transpose(Register* rows) {
  const Register first = rows[0];
  rows[0] = Register{first[0], rows[1][0]};
  rows[1] = Register{first[1], rows[1][1]};
}
#include "dense/simd_loops.hpp"
#undef MCDFCI_TARGET
}  // namespace baseline

std::vector<Simd> detect_simd() {
  std::vector<Simd> found;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) {
    found.push_back(avx512::loops("avx512"));
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    found.push_back(avx2::loops("avx2"));
  }
#endif
  found.push_back(baseline::loops("baseline"));
  return found;
}

}  // namespace

const std::vector<Simd>& available_simd() {
  static const std::vector<Simd> found = detect_simd();
  return found;
}

}  // namespace mcdfci::dense
// NOLINTEND(*-avoid-c-arrays, *-simd-intrinsics, *-suspicious-include, *-duplicate-include)
