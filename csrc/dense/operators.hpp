// H as a sum of products of operators on one spin's strings, which all sectors share:
//   H = diagonal + A(alpha) + B(beta) + sum over p >= q of (E_pq + E_qp)(alpha) F_pq(beta),
// where F_pq = sum over r, s of (pq|rs) E_rs, and E_pp counts once.
#pragma once

#include <memory>

#include "dense/same_spin.hpp"

namespace mcdfci::dense {

// All that belongs to one spin alone.
struct SpinTables {
  SpinTables(const Elements& elements, int spin, std::size_t batch_entries);

  Strings strings;
  Hops hops;
  std::vector<double> energies;
  SameSpinOperator off_diagonal;  // A or B
};

struct PairOperator {
  int p;
  int q;
  SparseRows beta;  // F_pq, less what the diagonal of H has
};

// Not for two threads at once: the products of all sectors work in its buffers.
class Operators {
 public:
  // Operators are built in batches of about this many entries, and kept if there is only one.
  Operators(const Integrals& integrals, const Simd& simd, std::size_t batch_entries);

  const Elements& elements() const { return elements_; }
  const Simd& simd() const { return simd_; }
  SpinTables& spin(int spin) const { return *spins_[spin]; }

  // With `halved`, F_pq has only the pairs rs before pq, and half of pq itself: a spin flip of the
  // product gives the rest.
  std::size_t batches(bool halved) const { return batches_[halved ? 1 : 0].size(); }
  Range<PairOperator> batch(bool halved, std::size_t index, Team& team);
  // The entries of all pair operators.
  std::size_t pair_entries(bool halved) const { return pair_entries_[halved ? 1 : 0]; }

  Buffer<double> coefficients;  // unpacked vectors
  Buffer<double> images;
  std::vector<Buffer<double>> panels;  // for each thread

 private:
  using Pair = std::array<int, 2>;

  template <class Visit>
  void for_each_term(int p, int q, bool halved, Visit&& visit) const;
  void plan_batches(bool halved, std::size_t batch_entries);
  void build(PairOperator& pair, bool halved) const;

  Elements elements_;
  const Simd& simd_;
  std::array<std::shared_ptr<SpinTables>, 2> spins_;
  std::array<std::vector<std::vector<Pair>>, 2> batches_;
  std::array<std::size_t, 2> pair_entries_{};
  std::vector<PairOperator> built_;
  std::pair<bool, std::size_t> built_batch_{false, SIZE_MAX};
};

}  // namespace mcdfci::dense
