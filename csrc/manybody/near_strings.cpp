#include "manybody/near_strings.hpp"

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace mcdfci::manybody {
namespace {

using std::uint32_t;
using std::uint64_t;

NearPair* one_by_one(const uint64_t* strings, Range short_list, Range long_list, bool bra_is_short,
                     uint64_t most_key, NearPair* out) {
  for (uint32_t one = short_list.begin; one < short_list.end; ++one) {
    const uint64_t string = strings[one];
    const uint64_t bra_side = bra_is_short ? string : ~string;
    for (uint32_t other = long_list.begin; other < long_list.end; ++other) {
      *out = {other, one};
      out += excitation_key(string ^ strings[other], ~bra_side) <= most_key ? 1 : 0;
    }
  }
  return out;
}

#ifdef __x86_64__
// NOLINTBEGIN(portability-simd-intrinsics): portable vectors cannot count bits or compress lanes
[[gnu::target("avx512f,avx512vpopcntdq")]] NearPair* eight_at_once(
    const uint64_t* strings, Range short_list, Range long_list, bool bra_is_short,
    uint64_t most_key, NearPair* out) {
  const __m512i most = _mm512_set1_epi64(static_cast<std::int64_t>(most_key));
  const __m512i lanes = _mm512_set_epi64(7, 6, 5, 4, 3, 2, 1, 0);
  for (uint32_t one = short_list.begin; one < short_list.end; ++one) {
    const __m512i string = _mm512_set1_epi64(static_cast<std::int64_t>(strings[one]));
    const __m512i bra_side = bra_is_short ? string : ~string;
    __m512i pairs = lanes + (std::int64_t{one} << 32 | long_list.begin);
    for (uint32_t other = long_list.begin; other < long_list.end; other += 8, pairs += 8) {
      const uint32_t left = long_list.end - other;
      const __mmask8 present = left < 8 ? (1U << left) - 1 : 0xFF;
      const __m512i others = _mm512_maskz_loadu_epi64(present, strings + other);
      const __m512i created = (string ^ others) & bra_side;
      const __m512i keys = _mm512_popcnt_epi64(created) << kRankShift | created;
      const __mmask8 near = _mm512_mask_cmple_epi64_mask(present, keys, most);
      _mm512_storeu_si512(out, _mm512_maskz_compress_epi64(near, pairs));
      out += __builtin_popcount(near);
    }
  }
  return out;
}
// NOLINTEND(portability-simd-intrinsics)
#endif

}  // namespace

NearPair* list_near_pairs(const uint64_t* strings, Range short_list, Range long_list,
                          bool bra_is_short, uint64_t most_key, NearPair* out) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512vpopcntdq")) {
    return eight_at_once(strings, short_list, long_list, bra_is_short, most_key, out);
  }
#endif
  return one_by_one(strings, short_list, long_list, bra_is_short, most_key, out);
}

}  // namespace mcdfci::manybody
