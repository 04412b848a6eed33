// Vectors in the caller's memory.
#pragma once

#include <cstddef>
#include <cstdint>

namespace mcdfci {

// Vectors over basis functions (see SpinFlip). `determinants` is size x 2 x words, alpha first,
// and `values` is size x columns.
struct ExpansionView {
  std::size_t size = 0;
  int columns = 0;
  unsigned words = 0;
  int parity = 0;
  const std::uint64_t* determinants = nullptr;
  const double* values = nullptr;
};

}  // namespace mcdfci
