// The basis functions of lowest diagonal energy, and the eigenpairs of H over them. They give the
// start vectors, and the preconditioner M = |H0 - E|, where H0 is this block and else the diagonal.
#pragma once

#include "dense/product.hpp"
#include "dense/sweeps.hpp"

namespace mcdfci::dense {

class LowBlock {
 public:
  LowBlock(const SectorHamiltonian& hamiltonian, std::size_t size, Team& team);

  const std::vector<std::size_t>& functions() const { return functions_; }
  const std::vector<double>& values() const { return values_; }
  const Rows& vectors() const { return vectors_; }

  // M^-1 times a residual over the block. No eigenvalue of M is taken to be below `floor`.
  std::vector<double> solve(const double* residual, double energy, double floor) const;

  // Adds a pseudo-random vector of about this norm, which has a part in every state whatever its
  // symmetry. Each fourfold step in the rank of the diagonal gets an equal share of the weight.
  void add_noise(double* vector, double norm, std::uint64_t seed, Team& team) const;

 private:
  const SectorHamiltonian& hamiltonian_;
  std::vector<std::size_t> functions_;
  std::vector<double> values_;
  Rows vectors_;
};

}  // namespace mcdfci::dense
