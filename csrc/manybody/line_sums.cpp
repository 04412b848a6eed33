#include "manybody/line_sums.hpp"

#include <cstring>
#include <vector>

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "support/prefetch.hpp"

namespace mcdfci::manybody {
namespace {

using std::size_t;

// NOLINTBEGIN(*-avoid-c-arrays): std::array would drop the vector attributes

// Does as many runs of `Vectors` vectors as fit between `first` and `width`, and returns their end.
template <class Vector, int Vectors>
[[gnu::always_inline]] inline size_t sum_runs(const LineTerm* terms, size_t count,
                                              const double* lines, size_t first, size_t width,
                                              double* sum) {
  constexpr size_t kLength = sizeof(Vector) / sizeof(double);
  for (; first + Vectors * kLength <= width; first += Vectors * kLength) {
    Vector sums[Vectors] = {};
    for (const LineTerm* term = terms; term < terms + count; ++term) {
      for (int place = 0; place < Vectors; ++place) {
        Vector line;
        std::memcpy(&line, lines + term->offset + first + place * kLength, sizeof(line));
        sums[place] += term->weight * line;
      }
    }
    for (int place = 0; place < Vectors; ++place) {
      std::memcpy(sum + first + place * kLength, &sums[place], sizeof(Vector));
    }
  }
  return first;
}

// NOLINTEND(*-avoid-c-arrays)

template <class Vector>
[[gnu::always_inline]] inline void sum_with(const LineTerm* terms, size_t count,
                                            const double* lines, size_t width, double* sum) {
  size_t done = sum_runs<Vector, 4>(terms, count, lines, 0, width, sum);
  done = sum_runs<Vector, 3>(terms, count, lines, done, width, sum);
  done = sum_runs<Vector, 2>(terms, count, lines, done, width, sum);
  done = sum_runs<Vector, 1>(terms, count, lines, done, width, sum);
  sum_runs<double, 1>(terms, count, lines, done, width, sum);
}

using Kernel = void (*)(const LineTerm*, size_t, const double*, size_t, double*);

Kernel best_kernel() {
#ifdef __x86_64__
  using Eight [[gnu::vector_size(64)]] = double;
  using Four [[gnu::vector_size(32)]] = double;
  if (__builtin_cpu_supports("avx512f")) {
    return [](auto... all) __attribute__((target("avx512f"))) { sum_with<Eight>(all...); };
  }
  if (__builtin_cpu_supports("avx")) {
    return [](auto... all) __attribute__((target("avx"))) { sum_with<Four>(all...); };
  }
#endif
  using Two [[gnu::vector_size(16)]] = double;
  return [](auto... all) { sum_with<Two>(all...); };
}

void prefetch_later(const MaskedTerm* term, const MaskedTerm* end, const double* lines,
                    size_t width) {
  constexpr std::ptrdiff_t kAhead = 12;
  for (size_t first = 0; end - term > kAhead && first < width; first += kLanes) {
    prefetch_line(lines + term[kAhead].offset + first);
  }
}

#ifdef __x86_64__
// NOLINTBEGIN(portability-simd-intrinsics): portable vectors have no masks of bits
[[gnu::target("avx512f")]] void add_by_lanes(const MaskedTerm* terms, size_t count, double* lines,
                                             size_t width) {
  for (const MaskedTerm* term = terms; term < terms + count; ++term) {
    prefetch_later(term, terms + count, lines, width);
    const __m512d value = _mm512_set1_pd(term->value);
    double* line = lines + term->offset;
    std::uint64_t mask = term->mask;
    for (size_t first = 0; first < width; first += kLanes, mask >>= kLanes) {
      const __m512d old = _mm512_loadu_pd(line + first);
      _mm512_storeu_pd(line + first, _mm512_mask_add_pd(old, mask, old, value));
    }
  }
}
// NOLINTEND(portability-simd-intrinsics)
#endif

}  // namespace

void add_masked(const MaskedTerm* terms, size_t count, double* lines, size_t width) {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) {
    add_by_lanes(terms, count, lines, width);
    return;
  }
#endif
  for (const MaskedTerm* term = terms; term < terms + count; ++term) {
    prefetch_later(term, terms + count, lines, width);
    for (std::uint64_t mask = term->mask; mask != 0; mask &= mask - 1) {
      lines[term->offset + __builtin_ctzll(mask)] += term->value;
    }
  }
}

void sum_lines(const LineTerm* terms, size_t count, const double* lines, size_t width,
               double* sum) {
  static const Kernel kernel = best_kernel();
  kernel(terms, count, lines, width, sum);
}

void transform_axes(double* tensor, int axes, size_t norb, const double* matrix, Team& team) {
  constexpr size_t kColumns = 128;  // so that a task's numbers stay in the nearest cache
  size_t size = 1;
  for (int axis = 0; axis < axes; ++axis) {
    size *= norb;
  }
  size_t stride = 1;
  for (int axis = 0; axis < axes; ++axis, stride *= norb) {
    // A column is the norb numbers along this axis.
    team.for_ranges(size / norb, 64 * kColumns, [&](size_t begin, size_t end) {
      std::vector<double> old(norb * kColumns);
      std::vector<double> fresh(kColumns);
      std::vector<double*> columns(kColumns);
      std::vector<LineTerm> terms(norb);
      for (; begin < end; begin += kColumns) {
        const size_t width = std::min(kColumns, end - begin);
        for (size_t at = 0; at < width; ++at) {
          columns[at] = tensor + (begin + at) / stride * stride * norb + (begin + at) % stride;
        }
        for (size_t q = 0; q < norb; ++q) {
          for (size_t at = 0; at < width; ++at) {
            old[q * kColumns + at] = columns[at][q * stride];
          }
        }
        for (size_t p = 0; p < norb; ++p) {
          for (size_t q = 0; q < norb; ++q) {
            terms[q] = {q * kColumns, matrix[p * norb + q]};
          }
          sum_lines(terms.data(), norb, old.data(), width, fresh.data());
          for (size_t at = 0; at < width; ++at) {
            columns[at][p * stride] = fresh[at];
          }
        }
      }
    });
  }
}

}  // namespace mcdfci::manybody
