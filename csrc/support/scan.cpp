#include "support/scan.hpp"

#include <algorithm>
#include <cstring>
#include <utility>

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace mcdfci {
namespace {

using std::uint32_t;
// The compiler maps this to one AVX register, or to two of SSE2 or NEON.
using Lanes [[gnu::vector_size(32), gnu::may_alias]] = uint32_t;

// NOLINTBEGIN(*-avoid-c-arrays): std::array would drop the vector attributes

template <int Shift>
[[gnu::always_inline]] inline void swap_quadrants(Lanes* rows, uint32_t mask) {
  for (int first = 0; first < 32; first += 2 * Shift) {
    for (int row = first; row < first + Shift; ++row) {
      const Lanes difference = ((rows[row] >> Shift) ^ rows[row + Shift]) & mask;
      rows[row] ^= difference << Shift;
      rows[row + Shift] ^= difference;
    }
  }
}

// Eight 32 x 32 bit matrices at once, one in each lane.
[[gnu::always_inline]] inline void transpose(const void* strings, uint32_t words, uint32_t count,
                                             Plane* planes) {
  const auto* all = static_cast<const uint32_t*>(strings);
  for (std::size_t first = 0; first < count; first += kChunk) {
    for (std::size_t word = 0; word < words; ++word, planes += 32) {
      const auto pick = [&](std::size_t stride) __attribute__((always_inline)) {
        const uint32_t* __restrict source = all + first * stride + word;
        auto* __restrict target = reinterpret_cast<uint32_t*>(planes);
        for (std::size_t at = 0; at < kChunk; ++at) {
          target[at] = source[at * stride];
        }
      };
      // These strides are worth vectorising.
      words == 1 ? pick(2) : words == 2 ? pick(3) : pick(words + 1);  // NOLINT(*-nested-*)
      auto* rows = reinterpret_cast<Lanes*>(planes);
      swap_quadrants<16>(rows, 0x0000FFFF);
      swap_quadrants<8>(rows, 0x00FF00FF);
      swap_quadrants<4>(rows, 0x0F0F0F0F);
      swap_quadrants<2>(rows, 0x33333333);
      swap_quadrants<1>(rows, 0x55555555);
    }
  }
}

// at_most[n] marks the strings that lack no more than n of the orbitals seen so far.
template <int Missing, int Chunks>
[[gnu::always_inline]] inline void count_missing(const Lanes* planes, std::size_t stride,
                                                 const std::uint8_t* orbitals, int electrons,
                                                 Lanes* exactly) {
  Lanes at_most[Chunks][Missing + 1];
  for (auto& chunk : at_most) {
    for (Lanes& lanes : chunk) {
      lanes = ~Lanes{};
    }
  }
  for (int electron = 0; electron < electrons; ++electron) {
    for (int chunk = 0; chunk < Chunks; ++chunk) {
      const Lanes occupied = planes[chunk * stride + orbitals[electron]];
      for (int n = Missing; n > 0; --n) {
        at_most[chunk][n] = (at_most[chunk][n] & occupied) | at_most[chunk][n - 1];
      }
      at_most[chunk][0] &= occupied;
    }
  }
  for (int chunk = 0; chunk < Chunks; ++chunk) {
    exactly[chunk] = at_most[chunk][Missing] & ~at_most[chunk][Missing - 1];
  }
}

// The steps that the compiler does not vectorise by itself.
struct PlainLanes {
  // Lists the lanes that are not zero from place `count` on, and returns the new count.
  static std::size_t list(const Lanes& bits, uint32_t origin, HitWords out, std::size_t count) {
    for (uint32_t lane = 0; lane < kLanes; ++lane) {
      out.bits[count] = bits[lane];
      out.origins[count] = origin + lane;
      count += bits[lane] != 0 ? 1 : 0;
    }
    return count;
  }

  // Writes the lowest hit of every word, and returns how many words have more.
  static std::size_t take_lowest(HitWords words, std::size_t count, uint32_t* out) {
    std::size_t left = 0;
    for (std::size_t at = 0; at < count; ++at) {
      const uint32_t bits = words.bits[at];
      const uint32_t origin = words.origins[at];
      out[at] = origin + __builtin_ctz(bits) * kLanes;
      words.bits[left] = bits & (bits - 1);
      words.origins[left] = origin;
      left += (bits & (bits - 1)) != 0 ? 1 : 0;
    }
    return left;
  }
};

#ifdef __x86_64__
// For each mask of empty lanes: the numbers of the others, a byte each.
constexpr std::array<std::uint64_t, 256> kFilledLanes = [] {
  std::array<std::uint64_t, 256> table{};
  for (unsigned empty = 0; empty < 256; ++empty) {
    for (unsigned lane = kLanes; lane-- > 0;) {
      table[empty] = (empty >> lane & 1) != 0 ? table[empty] : table[empty] << 8 | lane;
    }
  }
  return table;
}();

// NOLINTBEGIN(portability-simd-intrinsics)
struct Avx2Lanes {
  [[gnu::target("avx2")]] static std::size_t keep(__m256i bits, __m256i origins, HitWords out,
                                                  std::size_t count) {
    const unsigned empty =
        _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(bits, _mm256_setzero_si256())));
    const __m256i order = _mm256_cvtepu8_epi32(
        _mm_loadl_epi64(reinterpret_cast<const __m128i*>(&kFilledLanes[empty])));
    store(out.bits + count, _mm256_permutevar8x32_epi32(bits, order));
    store(out.origins + count, _mm256_permutevar8x32_epi32(origins, order));
    return count + kLanes - __builtin_popcount(empty);
  }
  [[gnu::target("avx2")]] static __m256i load(const void* source) {
    return _mm256_loadu_si256(static_cast<const __m256i*>(source));
  }
  [[gnu::target("avx2")]] static void store(void* target, __m256i value) {
    _mm256_storeu_si256(static_cast<__m256i*>(target), value);
  }
  [[gnu::target("avx2")]] static __m256i counting_from(uint32_t first) {
    return _mm256_add_epi32(_mm256_set1_epi32(first), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  }

  [[gnu::target("avx2")]] static std::size_t list(const Lanes& bits, uint32_t origin, HitWords out,
                                                  std::size_t count) {
    return keep(load(&bits), counting_from(origin), out, count);
  }

  // The number of a single bit is the exponent that it has as a float.
  [[gnu::target("avx2")]] static std::size_t take_lowest(HitWords words, std::size_t count,
                                                         uint32_t* out) {
    std::size_t left = 0;
    for (std::size_t at = 0; at < count; at += kLanes) {
      const __m256i inside = _mm256_cmpgt_epi32(_mm256_set1_epi32(count), counting_from(at));
      const __m256i bits = _mm256_and_si256(load(words.bits + at), inside);
      const __m256i origins = load(words.origins + at);
      const __m256i rest = _mm256_and_si256(bits, _mm256_sub_epi32(bits, _mm256_set1_epi32(1)));
      const __m256i lowest = _mm256_castps_si256(_mm256_cvtepi32_ps(_mm256_xor_si256(bits, rest)));
      const __m256i exponents = _mm256_srli_epi32(_mm256_slli_epi32(lowest, 1), 21);
      store(out + at, _mm256_sub_epi32(_mm256_add_epi32(origins, exponents),
                                       _mm256_set1_epi32(127 * kLanes)));
      left = keep(rest, origins, words, left);
    }
    return left;
  }
};
// NOLINTEND(portability-simd-intrinsics)
#endif

template <int Missing, class Steps>
[[gnu::always_inline]] inline std::size_t lacking(PlaneView strings, const std::uint8_t* orbitals,
                                                  int electrons, uint32_t label, HitWords out) {
  constexpr int kTogether = 4;
  const std::size_t stride = std::size_t{32} * strings.words;
  const auto* planes = reinterpret_cast<const Lanes*>(strings.planes);
  Lanes results[kTogether];
  std::size_t count = 0;
  uint32_t first = 0;
  for (; first + kTogether * kChunk <= strings.count; first += kTogether * kChunk) {
    count_missing<Missing, kTogether>(planes + first / kChunk * stride, stride, orbitals, electrons,
                                      results);
    for (int chunk = 0; chunk < kTogether; ++chunk) {
      count = Steps::list(results[chunk], label + first + chunk * kChunk, out, count);
    }
  }
  for (; first < strings.count; first += kChunk) {
    count_missing<Missing, 1>(planes + first / kChunk * stride, stride, orbitals, electrons,
                              results);
    const Lanes rows =
        (std::min(strings.count - first, kChunk) + Lanes{7, 6, 5, 4, 3, 2, 1, 0}) / 8;
    results[0] &= ~((~Lanes{} << rows / 2) << (rows - rows / 2));  // rows may be 32
    count = Steps::list(results[0], label + first, out, count);
  }
  return count;
}

// NOLINTEND(*-avoid-c-arrays)

// Takes one bit of every word in each pass, since their numbers cannot be predicted.
template <class Steps>
[[gnu::always_inline]] inline uint32_t* expand(HitWords words, std::size_t count, uint32_t* out) {
  while (count > 0) {
    out += std::exchange(count, Steps::take_lowest(words, count, out));
  }
  return out;
}

// The same source, compiled for one instruction set.
#define MCDFCI_SCAN_KERNELS(name, Steps, ...)                                            \
  ScanKernels {                                                                          \
    name, [](auto... arguments) __VA_ARGS__ { transpose(arguments...); },                \
        {[](auto... arguments) __VA_ARGS__ { return lacking<1, Steps>(arguments...); },  \
         [](auto... arguments) __VA_ARGS__ { return lacking<2, Steps>(arguments...); }}, \
        [](auto... arguments) __VA_ARGS__ { return expand<Steps>(arguments...); }        \
  }

std::vector<ScanKernels> detect_kernels() {
  std::vector<ScanKernels> kernels;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("bmi")) {
    kernels.push_back(
        MCDFCI_SCAN_KERNELS("avx512", Avx2Lanes, __attribute__((target("avx512vl,bmi")))));
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi")) {
    kernels.push_back(MCDFCI_SCAN_KERNELS("avx2", Avx2Lanes, __attribute__((target("avx2,bmi")))));
  }
#endif
  kernels.push_back(
      MCDFCI_SCAN_KERNELS("baseline", PlainLanes, __attribute__((hot))));  // SSE2, or NEON
  return kernels;
}

}  // namespace

const std::vector<ScanKernels>& available_scan_kernels() {
  static const std::vector<ScanKernels> kernels = detect_kernels();
  return kernels;
}

}  // namespace mcdfci
