// An orthonormal basis V, its images W = H V, and the Ritz pairs in it.
#pragma once

#include "dense/product.hpp"
#include "dense/sweeps.hpp"

namespace mcdfci::dense {

// If a call throws, the basis and the Ritz pairs are those from before it.
class Subspace {
 public:
  Subspace(const SectorHamiltonian& hamiltonian, Team& team);

  const Sweeper& sweeper() const { return sweeper_; }
  std::size_t size() const { return size_; }
  Vectors basis() const { return slice(basis_, 0, size_); }
  Vectors images() const { return slice(images_, 0, size_); }
  const std::vector<double>& values() const { return values_; }  // ascending
  // Row k has Ritz vector k over the basis.
  const Rows& coefficients() const { return coefficients_; }

  // Room for the next `count` vectors of the basis, which keeps what is written to it.
  Vectors candidates(std::size_t count);
  // Adds what is new in these candidates, given in ascending order, and returns how many it added.
  std::size_t extend(const std::vector<std::size_t>& chosen);
  // Makes the first candidates, which are eigenvectors with these values, the whole basis.
  void adopt(const std::vector<double>& values);
  // Keeps the lowest `kept` Ritz vectors, and the last move of each root in `moving`. That move
  // gives the convergence of conjugate gradients with a short basis.
  void restart(std::size_t kept, const std::vector<std::size_t>& moving);
  // Frees the room beyond the basis.
  void shrink();

 private:
  void diagonalise();
  void take_as_ritz_vectors();

  const SectorHamiltonian& hamiltonian_;
  Team& team_;
  Sweeper sweeper_;
  std::vector<Buffer<double>> storage_;
  Vectors basis_;
  Vectors images_;
  std::size_t size_ = 0;
  Rows projection_;  // V^T H V
  std::vector<double> values_;
  Rows coefficients_;
  Rows earlier_;  // the coefficients before the last extension
};

// Values that lie this close are equal but for rounding.
double degeneracy_tolerance(const std::vector<double>& values);

}  // namespace mcdfci::dense
