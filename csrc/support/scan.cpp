#include "support/scan.hpp"

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace mcdfci {
namespace {

using std::uint32_t;

uint32_t within_two_portable(const uint32_t* words, uint32_t count, uint32_t mask,
                             uint32_t* found) {
  uint32_t size = 0;
  for (uint32_t position = 0; position < count; ++position) {
    uint32_t bits = words[position] & mask;
    bits &= bits - 1;
    bits &= bits - 1;
    found[size] = position;
    size += static_cast<uint32_t>(bits == 0);
  }
  return size;
}

uint32_t marked_portable(const uint32_t* keys, uint32_t count, const uint32_t* table,
                         uint32_t floor, uint32_t* found) {
  uint32_t size = 0;
  for (uint32_t position = 0; position < count; ++position) {
    found[size] = position;
    size += static_cast<uint32_t>(table[keys[position]] > floor);
  }
  return size;
}

// Appends the positions of the set bits of `lanes` that lie before `count`.
[[maybe_unused]] uint32_t append_lanes(uint32_t lanes, uint32_t start, uint32_t count,
                                       uint32_t* found, uint32_t size) {
  for (; lanes != 0; lanes &= lanes - 1) {
    found[size] = start + __builtin_ctz(lanes);
    size += static_cast<uint32_t>(found[size] < count);
  }
  return size;
}

// NOLINTBEGIN(portability-simd-intrinsics)
#if defined(__x86_64__)

[[gnu::target("avx2")]] uint32_t two_bit_lanes(const uint32_t* words, __m256i mask) {
  const __m256i minus_one = _mm256_set1_epi32(-1);
  __m256i bits =
      _mm256_and_si256(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(words)), mask);
  bits = _mm256_and_si256(bits, _mm256_add_epi32(bits, minus_one));
  bits = _mm256_and_si256(bits, _mm256_add_epi32(bits, minus_one));
  return _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(bits, _mm256_setzero_si256())));
}

[[gnu::target("avx2")]] uint32_t within_two_avx2(const uint32_t* words, uint32_t count,
                                                 uint32_t mask, uint32_t* found) {
  const __m256i masks = _mm256_set1_epi32(static_cast<int>(mask));
  uint32_t size = 0;
  for (uint32_t start = 0; start < count; start += 16) {
    const uint32_t lanes =
        two_bit_lanes(words + start, masks) | two_bit_lanes(words + start + 8, masks) << 8;
    size = append_lanes(lanes, start, count, found, size);
  }
  return size;
}

[[gnu::target("avx512f")]] __mmask16 live_lanes(uint32_t remaining) {
  return remaining >= 16 ? 0xFFFF : (1U << remaining) - 1;
}

[[gnu::target("avx512f")]] uint32_t append_compressed(__mmask16 lanes, uint32_t start,
                                                      uint32_t* found, uint32_t size) {
  const __m512i positions =
      _mm512_add_epi32(_mm512_set1_epi32(static_cast<int>(start)),
                       _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15));
  _mm512_storeu_si512(found + size, _mm512_maskz_compress_epi32(lanes, positions));
  return size + __builtin_popcount(lanes);
}

[[gnu::target("avx512f")]] uint32_t within_two_avx512(const uint32_t* words, uint32_t count,
                                                      uint32_t mask, uint32_t* found) {
  const __m512i masks = _mm512_set1_epi32(static_cast<int>(mask));
  const __m512i minus_one = _mm512_set1_epi32(-1);
  uint32_t size = 0;
  for (uint32_t start = 0; start < count; start += 16) {
    __m512i bits = _mm512_and_si512(_mm512_loadu_si512(words + start), masks);
    bits = _mm512_and_si512(bits, _mm512_add_epi32(bits, minus_one));
    const __mmask16 lanes = _mm512_mask_testn_epi32_mask(live_lanes(count - start), bits,
                                                         _mm512_add_epi32(bits, minus_one));
    size = append_compressed(lanes, start, found, size);
  }
  return size;
}

[[gnu::target("avx512f")]] uint32_t marked_avx512(const uint32_t* keys, uint32_t count,
                                                  const uint32_t* table, uint32_t floor,
                                                  uint32_t* found) {
  const __m512i floors = _mm512_set1_epi32(static_cast<int>(floor));
  uint32_t size = 0;
  for (uint32_t start = 0; start < count; start += 16) {
    const __m512i marks =
        _mm512_mask_i32gather_epi32(_mm512_setzero_si512(), live_lanes(count - start),
                                    _mm512_loadu_si512(keys + start), table, sizeof(uint32_t));
    size = append_compressed(_mm512_cmpgt_epu32_mask(marks, floors), start, found, size);
  }
  return size;
}

#elif defined(__aarch64__)

uint32_t within_two_neon(const uint32_t* words, uint32_t count, uint32_t mask, uint32_t* found) {
  const uint32x4_t masks = vdupq_n_u32(mask);
  const uint32x4_t one = vdupq_n_u32(1);
  const uint32x4_t lane_bits = {1, 2, 4, 8};
  uint32_t size = 0;
  for (uint32_t start = 0; start < count; start += 4) {
    uint32x4_t bits = vandq_u32(vld1q_u32(words + start), masks);
    bits = vandq_u32(bits, vsubq_u32(bits, one));
    bits = vandq_u32(bits, vsubq_u32(bits, one));
    size =
        append_lanes(vaddvq_u32(vandq_u32(vceqzq_u32(bits), lane_bits)), start, count, found, size);
  }
  return size;
}

#endif
// NOLINTEND(portability-simd-intrinsics)

std::vector<ScanKernels> detect_kernels() {
  std::vector<ScanKernels> kernels;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx512f")) {
    kernels.push_back({"avx512", within_two_avx512, marked_avx512});
  }
  if (__builtin_cpu_supports("avx2")) {
    kernels.push_back({"avx2", within_two_avx2, marked_portable});
  }
#elif defined(__aarch64__)
  kernels.push_back({"neon", within_two_neon, marked_portable});
#endif
  kernels.push_back({"portable", within_two_portable, marked_portable});
  return kernels;
}

}  // namespace

const std::vector<ScanKernels>& available_scan_kernels() {
  static const std::vector<ScanKernels> kernels = detect_kernels();
  return kernels;
}

}  // namespace mcdfci
