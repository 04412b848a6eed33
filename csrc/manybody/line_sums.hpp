// Weighted sums of short lines of numbers, and the change of orbitals that is made of them. The
// best instruction set that the processor has is chosen at run time; all give the same bits.
#pragma once

#include <cstddef>
#include <cstdint>

#include "support/team.hpp"

namespace mcdfci::manybody {

constexpr std::size_t kLanes = 8;

struct LineTerm {
  std::size_t offset;
  double weight;
};

// sum[c] = the sum over terms of weight * lines[offset + c], for c below `width`.
void sum_lines(const LineTerm* terms, std::size_t count, const double* lines, std::size_t width,
               double* sum);

struct MaskedTerm {
  std::size_t offset;
  std::uint64_t mask;
  double value;
};

// lines[offset + c] += value for each bit c of the mask. `width` is a multiple of kLanes.
void add_masked(const MaskedTerm* terms, std::size_t count, double* lines, std::size_t width);

// In place, for each of the `axes` indices of length norb: new[p] = sum of matrix[p, q] old[q].
void transform_axes(double* tensor, int axes, std::size_t norb, const double* matrix, Team& team);

}  // namespace mcdfci::manybody
