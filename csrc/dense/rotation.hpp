// A dense vector in other orbitals, exactly.
#pragma once

#include "dense/entries.hpp"
#include "support/team.hpp"

namespace mcdfci::dense {

// Changes the orbitals of one spin in PySCF's array, to the columns of the norb x norb matrix u:
// c[J] becomes the sum over strings I of det(u[I, J]) c[I]. u need not be orthogonal.
void rotate_orbitals(const Space& space, int spin, const double* u, double* vector,
                     const Simd& simd, Team& team);

}  // namespace mcdfci::dense
