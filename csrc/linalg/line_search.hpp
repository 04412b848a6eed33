// The exact line search over k determinants and the rest of the vector (paper, section 2.2.2).
//
// For any shift that makes the energies negative, ||H + C C^T|| is least over a subspace at its
// lowest Ritz vectors, scaled by sqrt(-E). That scale changes no direction, so the S columns of C
// are kept orthonormal and H may have any sign.
#pragma once

#include <optional>
#include <vector>

#include "linalg/block_matrix.hpp"
#include "linalg/matrix.hpp"
#include "support/precision.hpp"
#include "support/team.hpp"

namespace mcdfci {

// The roots are C = (stored c) * gamma, and likewise for b. The inner products are those of the
// stored columns.
struct Frame {
  Matrix<Quad> gamma;
  Matrix<Quad> cc;
  Matrix<Quad> cb;

  int roots() const { return gamma.rows(); }
  // The Rayleigh quotients, without the Hamiltonian's shift.
  std::vector<double> energies() const;
};

// The symmetric part of A^T B, for two arrays of `rows` x `columns`.
Matrix<Quad> inner_products(const double* a, const double* b, std::size_t rows, int columns,
                            Team& team);

// Multiplies each row of an array by `matrix`, in place.
void transform_rows(double* data, std::size_t rows, const Matrix<double>& matrix, Team& team);

// The gamma that turns the stored columns into orthonormal Ritz vectors.
// Throws std::invalid_argument if they are linearly dependent.
Matrix<Quad> ritz_rotation(const Frame& frame);

// Arrays are k x S, in stored units.
struct Step {
  Frame frame;
  // If set, gamma has grown ill-conditioned: everything stored must first be multiplied by this.
  std::optional<Matrix<double>> flush;
  std::vector<double> c;
  std::vector<double> b;
  std::vector<double> change;  // of c: the paper's a
  double growth = 1;           // how much this step magnifies the rest of the vector
};

struct SearchOptions {
  double relative_tolerance;  // 0 solves to rounding, and refines the result in quad precision
  double scale;
};

// `c` is the block's part of the vector, and `outer` the part of its b that comes from the rest.
Step line_search(const Frame& frame, const BlockMatrix& block, std::vector<double> c,
                 std::vector<double> outer, SearchOptions options, Team& team);

}  // namespace mcdfci
