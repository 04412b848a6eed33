// The loops of simd.hpp. simd.cpp includes this once for each instruction set.
// NOLINTBEGIN(*-avoid-c-arrays, *-definitions-in-headers): std::array drops vector attributes

using std::size_t;
constexpr size_t kWidth = sizeof(Register) / sizeof(double);
constexpr size_t kPerPack = kPack / kWidth;

// Calls a template on the number of registers that hold `width` lanes.
#define MCDFCI_FOR_WIDTH(width, function, ...)    \
  switch ((width) / kPack) {                      \
    case 1:                                       \
      return function<kPerPack>(__VA_ARGS__);     \
    case 2:                                       \
      return function<2 * kPerPack>(__VA_ARGS__); \
    case 3:                                       \
      return function<3 * kPerPack>(__VA_ARGS__); \
    default:                                      \
      return function<4 * kPerPack>(__VA_ARGS__); \
  }
static_assert(kPanel == 4 * kPack);

MCDFCI_TARGET inline Register load(const double* at) {
  return *reinterpret_cast<const Register*>(at);
}
MCDFCI_TARGET inline void store(double* at, Register value) {
  *reinterpret_cast<Register*>(at) = value;
}
MCDFCI_TARGET inline double total(Register value) {
  double sums[kWidth];
  store(sums, value);
  for (size_t half = kWidth / 2; half > 0; half /= 2) {
    for (size_t at = 0; at < half; ++at) {
      sums[at] += sums[at + half];
    }
  }
  return sums[0];
}

MCDFCI_TARGET void gather(const Lane* lanes, size_t width, size_t length, double* panel) {
  for (size_t first = 0; first < width; first += kWidth) {
    const double* sources[kWidth];
    Register signs{};
    for (size_t lane = 0; lane < kWidth; ++lane) {
      sources[lane] = lanes[first + lane].source;
      signs[lane] = lanes[first + lane].sign;
    }
    for (size_t column = 0; column < length; column += kWidth) {
      Register square[kWidth];
      for (size_t lane = 0; lane < kWidth; ++lane) {
        square[lane] = load(sources[lane] + column);
      }
      transpose(square);
      for (size_t at = 0; at < kWidth; ++at) {
        store(panel + (column + at) * width + first, square[at] * signs);
      }
    }
  }
}

template <size_t Count>
[[gnu::always_inline]] MCDFCI_TARGET inline void add_row(const SparseRowsView& matrix, size_t row,
                                                         const double* panel, Register* sums) {
  const size_t end = matrix.starts[row + 1];
  for (size_t entry = matrix.starts[row]; entry < end; ++entry) {
    const Register value = spread(matrix.values[entry]);
    const double* source = panel + matrix.columns[entry] * (Count * kWidth);
    for (size_t at = 0; at < Count; ++at) {
      sums[at] = fused(value, load(source + at * kWidth), sums[at]);
    }
  }
}

template <size_t Count>
MCDFCI_TARGET void to_lanes(const SparseRowsView matrix, const double* panel, const Lane* lanes) {
  for (size_t first = 0; first < matrix.rows; first += kWidth) {
    const size_t rows = std::min(kWidth, matrix.rows - first);
    if (matrix.starts[first] == matrix.starts[first + rows]) {
      continue;
    }
    alignas(64) double tile[Count][kWidth * kWidth];
    for (size_t row = 0; row < kWidth; ++row) {
      Register sums[Count] = {};
      if (row < rows) {
        add_row<Count>(matrix, first + row, panel, sums);
      }
      for (size_t at = 0; at < Count; ++at) {
        store(tile[at] + row * kWidth, sums[at]);
      }
    }
    for (size_t at = 0; at < Count; ++at) {
      Register square[kWidth];
      for (size_t row = 0; row < kWidth; ++row) {
        square[row] = load(tile[at] + row * kWidth);
      }
      transpose(square);
      for (size_t lane = 0; lane < kWidth; ++lane) {
        double* target = lanes[at * kWidth + lane].target + first;
        store(target, load(target) + square[lane]);
      }
    }
  }
}

MCDFCI_TARGET void multiply_to_lanes(const SparseRowsView& matrix, const double* panel,
                                     size_t width, const Lane* lanes) {
  MCDFCI_FOR_WIDTH(width, to_lanes, matrix, panel, lanes)
}

template <size_t Count>
MCDFCI_TARGET void to_rows(const SparseRowsView matrix, const double* panel, double* target,
                           size_t stride) {
  for (size_t row = 0; row < matrix.rows; ++row, target += stride) {
    Register sums[Count] = {};
    add_row<Count>(matrix, row, panel, sums);
    for (size_t at = 0; at < Count; ++at) {
      store(target + at * kWidth, load(target + at * kWidth) + sums[at]);
    }
  }
}

MCDFCI_TARGET void multiply_to_rows(const SparseRowsView& matrix, const double* panel, size_t width,
                                    double* target, size_t stride) {
  MCDFCI_FOR_WIDTH(width, to_rows, matrix, panel, target, stride)
}

template <size_t Count>
MCDFCI_TARGET double contract_hops(const Hop* hops, size_t count, const double* bra,
                                   const double* ket) {
  Register sum{};
  for (const Hop* hop = hops; hop != hops + count; ++hop) {
    const double* left = bra + hop->target * (Count * kWidth);
    const double* right = ket + hop->source * (Count * kWidth);
    Register product = load(left) * load(right);
    for (size_t at = kWidth; at < Count * kWidth; at += kWidth) {
      product = fused(load(left + at), load(right + at), product);
    }
    sum = fused(spread(hop->sign), product, sum);
  }
  return total(sum);
}

MCDFCI_TARGET double contract(const Hop* hops, size_t count, const double* bra, const double* ket,
                              size_t width) {
  MCDFCI_FOR_WIDTH(width, contract_hops, hops, count, bra, ket)
}

template <size_t Count>
MCDFCI_TARGET inline void some_dots(const double* vector, const double* const* vectors,
                                    size_t begin, size_t end, double* sums) {
  Register partial[Count] = {};
  for (size_t at = begin; at < end; at += kWidth) {
    const Register value = load(vector + at);
    for (size_t k = 0; k < Count; ++k) {
      partial[k] = fused(value, load(vectors[k] + at), partial[k]);
    }
  }
  for (size_t k = 0; k < Count; ++k) {
    sums[k] += total(partial[k]);
  }
}

MCDFCI_TARGET void dots(const double* vector, const double* const* vectors, size_t count,
                        size_t begin, size_t end, double* sums) {
  size_t k = 0;
  for (; k + 4 <= count; k += 4) {
    some_dots<4>(vector, vectors + k, begin, end, sums + k);
  }
  if (k + 2 <= count) {
    some_dots<2>(vector, vectors + k, begin, end, sums + k);
    k += 2;
  }
  if (k < count) {
    some_dots<1>(vector, vectors + k, begin, end, sums + k);
  }
}

template <size_t Count>
MCDFCI_TARGET inline void combine_some(const double* const* vectors, const double* weights,
                                       size_t count, size_t begin, double* out) {
  Register sums[Count] = {};
  for (size_t k = 0; k < count; ++k) {
    const Register weight = spread(weights[k]);
    for (size_t at = 0; at < Count; ++at) {
      sums[at] = fused(weight, load(vectors[k] + begin + at * kWidth), sums[at]);
    }
  }
  for (size_t at = 0; at < Count; ++at) {
    store(out + at * kWidth, sums[at]);
  }
}

MCDFCI_TARGET void combine(const double* const* vectors, const double* weights, size_t count,
                           size_t begin, size_t end, double* out) {
  size_t at = begin;
  for (; at + 8 * kWidth <= end; at += 8 * kWidth) {
    combine_some<8>(vectors, weights, count, at, out + (at - begin));
  }
  for (; at < end; at += kPack) {
    combine_some<kPerPack>(vectors, weights, count, at, out + (at - begin));
  }
}

MCDFCI_TARGET void add_two(double* out, double a, const double* x, double b, const double* y,
                           size_t length) {
  for (size_t at = 0; at < length; at += kWidth) {
    const Register partial = fused(spread(a), load(x + at), load(out + at));
    store(out + at, fused(spread(b), load(y + at), partial));
  }
}

MCDFCI_TARGET void rotate(double* x, double* y, double cosine, double sine, size_t length) {
  for (size_t at = 0; at < length; at += kWidth) {
    const Register first = load(x + at);
    const Register second = load(y + at);
    store(x + at, fused(spread(cosine), first, spread(sine) * second));
    store(y + at, fused(spread(cosine), second, spread(-sine) * first));
  }
}

MCDFCI_TARGET void divide(const double* x, const double* diagonal, double shift, double floor,
                          size_t length, double* out) {
  for (size_t at = 0; at < length; ++at) {
    const double distance = std::abs(diagonal[at] - shift);
    out[at] = x[at] / (distance > floor ? distance : floor);
  }
}

Simd loops(const char* name) {
  return {name, gather,  multiply_to_lanes, multiply_to_rows, contract,
          dots, combine, add_two,           rotate,           divide};
}

#undef MCDFCI_FOR_WIDTH
// NOLINTEND(*-avoid-c-arrays, *-definitions-in-headers)
