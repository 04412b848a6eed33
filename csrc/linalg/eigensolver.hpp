// The lowest eigenpairs of the paper's Q^T H Q.
#pragma once

#include <vector>

#include "linalg/block_matrix.hpp"
#include "linalg/matrix.hpp"
#include "support/precision.hpp"
#include "support/team.hpp"

namespace mcdfci {

// The k block determinants come first, then the orthonormal directions of the rest of the vector.
struct BorderedMatrix {
  const BlockMatrix& block;
  std::vector<std::vector<double>> border;  // one column of k for each direction
  Matrix<double> corner;

  std::size_t size() const { return block.size() + border.size(); }
};

using Vector = std::vector<double>;

struct EigenTolerance {
  // Iteration ends once the energy left to gain is this share of what there was at the start.
  double relative;
  // The unit of energy, for the floor of denominators and for the level of rounding errors.
  double scale;
};

// Replaces orthonormal start vectors by the lowest eigenvectors, with the signs of the start.
void lowest_eigenvectors(const BorderedMatrix& matrix, std::vector<Vector>& vectors,
                         EigenTolerance tolerance, Team& team);

// One step of inverse iteration in its correction form: the residual in quad precision, the small
// correction in double. It gives tiny components of the eigenvectors their leading digits. The
// block must not be partial.
std::vector<std::vector<Quad>> refine_eigenvectors(const BorderedMatrix& matrix,
                                                   const std::vector<Vector>& vectors, double scale,
                                                   Team& team);

}  // namespace mcdfci
