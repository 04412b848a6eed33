#include "support/scan.hpp"

#include <cstring>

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

[[gnu::always_inline]] inline HitWord* list_words(const Lanes* results, int chunks, uint32_t origin,
                                                  HitWord* out) {
  for (int word = 0; word < 4 * chunks; ++word) {
    std::uint64_t bits = 0;
    std::memcpy(&bits, reinterpret_cast<const char*>(results) + 8 * word, sizeof(bits));
    out->bits = bits;
    out->origin = origin + word / 4 * kChunk + word % 4 * 2;
    out += bits != 0 ? 1 : 0;
  }
  return out;
}

template <int Missing>
[[gnu::always_inline]] inline HitWord* lacking(PlaneView strings, const std::uint8_t* orbitals,
                                               int electrons, uint32_t label, HitWord* out) {
  constexpr int kTogether = 4;
  const std::size_t stride = std::size_t{32} * strings.words;
  const auto* planes = reinterpret_cast<const Lanes*>(strings.planes);
  Lanes results[kTogether];
  uint32_t first = 0;
  for (; first + kTogether * kChunk <= strings.count; first += kTogether * kChunk) {
    count_missing<Missing, kTogether>(planes + first / kChunk * stride, stride, orbitals, electrons,
                                      results);
    out = list_words(results, kTogether, label + first, out);
  }
  for (; first < strings.count; first += kChunk) {
    count_missing<Missing, 1>(planes + first / kChunk * stride, stride, orbitals, electrons,
                              results);
    if (const uint32_t left = strings.count - first; left < kChunk) {
      const Lanes rows = (left + Lanes{7, 6, 5, 4, 3, 2, 1, 0}) / 8;
      results[0] &= ~((~Lanes{} << rows / 2) << (rows - rows / 2));  // rows may be 32
    }
    out = list_words(results, 1, label + first, out);
  }
  return out;
}

// NOLINTEND(*-avoid-c-arrays)

// Takes one bit of every word in each pass, since their numbers cannot be predicted.
[[gnu::always_inline]] inline uint32_t* expand(HitWord* begin, HitWord* end, uint32_t* out) {
  while (begin != end) {
    HitWord* unfinished = begin;
    for (const HitWord* word = begin; word != end; ++word) {
      const std::uint64_t bits = word->bits;
      const uint32_t origin = word->origin;
      const uint32_t bit = __builtin_ctzll(bits);
      *out++ = origin + bit % 32 * 8 + bit / 32;
      unfinished->bits = bits & (bits - 1);
      unfinished->origin = origin;
      unfinished += (bits & (bits - 1)) != 0 ? 1 : 0;
    }
    end = unfinished;
  }
  return out;
}

// The same source, compiled for one instruction set.
#define MCDFCI_SCAN_KERNELS(name, ...)                                            \
  ScanKernels {                                                                   \
    name, [](auto... arguments) __VA_ARGS__ { transpose(arguments...); },         \
        {[](auto... arguments) __VA_ARGS__ { return lacking<1>(arguments...); },  \
         [](auto... arguments) __VA_ARGS__ { return lacking<2>(arguments...); }}, \
        [](auto... arguments) __VA_ARGS__ { return expand(arguments...); }        \
  }

std::vector<ScanKernels> detect_kernels() {
  std::vector<ScanKernels> kernels;
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("bmi")) {
    kernels.push_back(MCDFCI_SCAN_KERNELS("avx512", __attribute__((target("avx512vl,bmi")))));
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi")) {
    kernels.push_back(MCDFCI_SCAN_KERNELS("avx2", __attribute__((target("avx2,bmi")))));
  }
#endif
  kernels.push_back(MCDFCI_SCAN_KERNELS("baseline", __attribute__((hot))));  // SSE2, or NEON
  return kernels;
}

}  // namespace

const std::vector<ScanKernels>& available_scan_kernels() {
  static const std::vector<ScanKernels> kernels = detect_kernels();
  return kernels;
}

}  // namespace mcdfci
