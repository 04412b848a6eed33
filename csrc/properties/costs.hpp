// The memory that reading a vector takes, beyond the vector and the result.
#pragma once

#include "properties/fixed_point.hpp"

namespace mcdfci {

// In bytes. Hash tables and growing lists vary with their load: these figures were measured, on
// solved and on random vectors, and lie at the upper end.
struct ReadingCosts {
  double merged_row = 0;     // while merge_records or spin_exchange_matrix index it
  double member = 0;         // of the set that density matrices search
  double string = 0;         // for each distinct alpha and each distinct beta string
  double string_family = 0;  // for each distinct alpha string, with the two-body matrix
  double probe = 0;          // for each row of a block, with the two-body matrix
  double thread_copies = 0;  // of the sums, at most
};

// `electrons` is the larger of the two spins' counts.
inline ReadingCosts reading_costs(int norb, int electrons) {
  double string_bytes = 4;
  while (8 * string_bytes < norb) {
    string_bytes *= 2;
  }
  ReadingCosts costs;
  costs.merged_row = 2 * string_bytes + 20;
  costs.member = 5 * string_bytes + 28;
  costs.string = 9 * string_bytes + 80;
  costs.string_family = (2 * string_bytes + 46) * electrons;
  costs.probe = 4 * string_bytes + 80 + 14 * electrons;
  costs.thread_copies = FixedPointSums::kMostCopiedBytes;
  return costs;
}

}  // namespace mcdfci
