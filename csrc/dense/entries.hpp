// One vector's determinants with a coefficient other than zero, from either of its forms. Both
// classes call visit(alpha address, beta address, coefficient).
#pragma once

#include <cmath>
#include <stdexcept>

#include "dense/strings.hpp"
#include "model/expansion_view.hpp"

namespace mcdfci::dense {

struct Space {
  int norb;
  std::array<int, 2> electrons;

  std::size_t strings(int spin) const { return count_strings(norb, electrons[spin]); }
};

// PySCF's array over alpha and beta strings.
struct ArrayEntries {
  Space space;
  const double* values;

  template <class Visit>
  void for_each(Visit&& visit) const {
    const std::size_t columns = space.strings(1);
    for (std::size_t row = 0; row < space.strings(0); ++row) {
      for (std::size_t column = 0; column < columns; ++column) {
        if (const double value = values[row * columns + column]; value != 0) {
          visit(row, column, value);
        }
      }
    }
  }
};

// A column of an expansion. Throws if a determinant is not of the space.
struct ListedEntries {
  Space space;
  ExpansionView expansion;
  int column;

  template <class Visit>
  void for_each(Visit&& visit) const {
    for (std::size_t row = 0; row < expansion.size; ++row) {
      const double value = expansion.values[row * expansion.columns + column];
      if (value == 0) {
        continue;
      }
      const Bits* strings = expansion.determinants + 2 * row;
      if (!fits(strings[0], space.norb, space.electrons[0]) ||
          !fits(strings[1], space.norb, space.electrons[1])) {
        throw std::invalid_argument("a determinant has other electrons or orbitals than its space");
      }
      const std::size_t alpha = address_of(strings[0]);
      const std::size_t beta = address_of(strings[1]);
      if (expansion.parity == 0 || alpha == beta) {
        visit(alpha, beta, value);
      } else {
        visit(alpha, beta, value / M_SQRT2);
        visit(beta, alpha, expansion.parity * value / M_SQRT2);
      }
    }
  }
};

}  // namespace mcdfci::dense
