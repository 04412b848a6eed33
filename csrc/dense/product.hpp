// H c within one sector, string by string.
#pragma once

#include "dense/layout.hpp"
#include "dense/operators.hpp"

namespace mcdfci::dense {

// H less shift(), its lowest diagonal element, which keeps rounding errors small. Vectors are
// packed, and padded with zeros to length().
class SectorHamiltonian {
 public:
  SectorHamiltonian(Operators& operators, int label, int parity, Team& team);

  const Layout& layout() const { return layout_; }
  const Simd& simd() const { return operators_.simd(); }
  std::size_t size() const { return layout_.size(); }
  std::size_t length() const { return padded(size()); }
  double shift() const { return shift_; }
  // That of the determinants, without the coupling to their spin-flipped partners.
  const double* diagonal() const { return diagonal_.data(); }
  // About how many multiply-adds one product takes.
  double work() const { return work_; }

  // The matrix over some basis functions, with rows that are row_stride(functions.size()) apart.
  Buffer<double> submatrix(const std::vector<std::size_t>& functions, Team& team) const;

  void multiply(const double* const* vectors, double* const* images, std::size_t count,
                Team& team) const;

  // image = S- S+ vector
  void exchange_spins(const double* vector, double* image, Team& team) const;

  // Frees what only `multiply` needs, and the work space that all sectors share.
  void release();

 private:
  class Pass;

  void build_diagonal(Team& team);

  Operators& operators_;
  Layout layout_;
  Buffer<double> diagonal_;
  double shift_ = 0;
  double work_ = 0;
};

}  // namespace mcdfci::dense
