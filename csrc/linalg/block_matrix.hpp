// H between the determinants of one block. It lives for one step.
#pragma once

#include <cstdint>
#include <numeric>
#include <vector>

#include "support/buffer.hpp"
#include "support/team.hpp"

namespace mcdfci {

// Compressed rows, which add to `diagonal`. A column may stand twice in a row.
struct BlockMatrix {
  Buffer<double> diagonal;
  Buffer<std::size_t> row_ends;  // size() + 1 of them, from 0
  Buffer<std::uint32_t> columns;
  Buffer<double> values;
  bool partial = false;  // whether the rows hold only the columns of this rank's determinants

  std::size_t size() const { return diagonal.size(); }

  // One row times a vector whose elements are `stride` apart, summed in the type of `Sum`. The
  // diagonal's term comes from the caller.
  template <class Sum, class Element>
  Sum row_times(std::size_t row, const Element* vector, std::size_t stride = 1) const {
    Sum even = 0;
    Sum odd = 0;
    std::size_t at = row_ends[row];
    for (const std::size_t end = row_ends[row + 1]; at + 1 < end; at += 2) {
      even += Sum(values[at]) * vector[columns[at] * stride];
      odd += Sum(values[at + 1]) * vector[columns[at + 1] * stride];
    }
    if (at < row_ends[row + 1]) {
      even += Sum(values[at]) * vector[columns[at] * stride];
    }
    return even + odd;
  }

  // The same for several neighbouring vectors, which then share the reading of the row.
  template <int Count>
  void row_times_columns(std::size_t row, const double* array, std::size_t stride,
                         double* out) const {
    using Pair [[gnu::vector_size(16), gnu::aligned(8), gnu::may_alias]] = double;
    Pair sums[Count / 2]{};  // NOLINT(*-avoid-c-arrays): std::array would drop the attributes
    for (std::size_t at = row_ends[row], end = row_ends[row + 1]; at < end; ++at) {
      // NOLINTNEXTLINE(modernize-use-auto): that would drop them too
      const Pair* pairs = reinterpret_cast<const Pair*>(array + columns[at] * stride);
      for (int pair = 0; pair < Count / 2; ++pair) {
        sums[pair] += values[at] * pairs[pair];
      }
    }
    std::memcpy(out, sums, sizeof(sums));
  }

  // The matrix times a size() x `width` array. If it is partial, all ranks call this together.
  std::vector<double> times(const double* array, std::size_t width, Team& team) const {
    constexpr std::size_t kGrain = 256;
    std::vector<double> product(size() * width);
    const double share = partial && team.ranks().rank() > 0 ? 0 : 1;
    const auto multiply_rows = [&](std::size_t piece, int /*worker*/) {
      for (std::size_t row = piece * kGrain; row < std::min(size(), (piece + 1) * kGrain); ++row) {
        double* const out = &product[row * width];
        std::size_t at = 0;
        for (; at + 8 <= width; at += 8) {
          row_times_columns<8>(row, array + at, width, out + at);
        }
        for (; at + 4 <= width; at += 4) {
          row_times_columns<4>(row, array + at, width, out + at);
        }
        for (; at + 2 <= width; at += 2) {
          row_times_columns<2>(row, array + at, width, out + at);
        }
        if (at < width) {
          out[at] = row_times<double>(row, array + at, width);
        }
        for (at = 0; at < width; ++at) {
          out[at] += share * diagonal[row] * array[row * width + at];
        }
      }
    };
    team.for_each(Team::pieces(size(), kGrain), multiply_rows,
                  (values.size() + 8 * size()) * width > 100 * kGrain);
    if (partial) {
      team.ranks().sum(product);
    }
    return product;
  }

  // Each rank comes with the columns of its own determinants, and leaves with all.
  void join(const Ranks& ranks) {
    if (!std::exchange(partial, false)) {
      return;
    }
    struct Run {
      std::uint32_t row;
      std::uint32_t length;
    };
    Buffer<Run> runs;
    for (std::uint32_t row = 0; row < size(); ++row) {
      const auto length = static_cast<std::uint32_t>(row_ends[row + 1] - row_ends[row]);
      runs.push_back_if(length > 0, {row, length});
    }
    ranks.gather(runs);
    ranks.gather(columns);
    ranks.gather(values);
    row_ends.assign(size() + 2, 0);
    for (const Run run : runs) {
      row_ends[run.row + 2] += run.length;
    }
    std::partial_sum(row_ends.begin(), row_ends.end(), row_ends.begin());
    const Buffer<std::uint32_t> by_rank_columns = std::move(columns);
    const Buffer<double> by_rank_values = std::move(values);
    columns.resize(by_rank_values.size());
    values.resize(by_rank_values.size());
    std::size_t next = 0;
    for (const Run run : runs) {
      std::size_t& place = row_ends[run.row + 1];
      for (const std::size_t end = next + run.length; next < end; ++next, ++place) {
        columns[place] = by_rank_columns[next];
        values[place] = by_rank_values[next];
      }
    }
    row_ends.resize(size() + 1);
  }
};

}  // namespace mcdfci
