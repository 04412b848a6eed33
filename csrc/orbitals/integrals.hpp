// The two n^5 steps of an orbital optimisation. They do without BLAS, whose bits vary with its
// threads. A table is a square matrix over the orbital pairs P = p(p + 1)/2 + q, with p >= q.
#pragma once

#include <cstddef>
#include <cstdint>

#include "support/team.hpp"

namespace mcdfci {

inline std::size_t pair_index(std::size_t p, std::size_t q) {
  return p >= q ? p * (p + 1) / 2 + q : q * (q + 1) / 2 + p;
}

// table[ij][kl] = sum u[p][i] u[q][j] u[r][k] u[s][l] (pq|rs), from 8-fold packed integrals.
// Zeros in u cost nothing.
void rotate_integrals(std::size_t norb, const double* packed, const double* u, double* table,
                      Team& team);

// The derivative F[p][q] of sum_{P >= Q} density[P][Q] table[P][Q] by the amount of orbital p that
// is added to orbital q, for p and q of one class. `density` is overwritten.
void generalised_fock(std::size_t norb, const double* table, double* density,
                      const std::int64_t* classes, double* fock, Team& team);

}  // namespace mcdfci
