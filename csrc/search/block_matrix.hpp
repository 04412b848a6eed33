// H between the determinants of one block. It lives for one step.
#pragma once

#include <cstdint>

#include "support/buffer.hpp"

namespace mcdfci {

// Compressed rows, which add to `diagonal`. A column may stand twice in a row.
struct BlockMatrix {
  Buffer<double> diagonal;
  Buffer<std::size_t> row_ends;  // size() + 1 of them, from 0
  Buffer<std::uint32_t> columns;
  Buffer<double> values;

  std::size_t size() const { return diagonal.size(); }

  // One row times a vector whose elements are `stride` apart, summed in the type of `Sum`.
  template <class Sum, class Element>
  Sum row_times(std::size_t row, const Element* vector, std::size_t stride = 1) const {
    Sum even = Sum(diagonal[row]) * vector[row * stride];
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
};

}  // namespace mcdfci
