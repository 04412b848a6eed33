// The integrals, and the Slater-Condon rules on pairs of strings.
#pragma once

#include "dense/strings.hpp"
#include "model/hamiltonian.hpp"

namespace mcdfci::dense {

using StringPair = std::array<Bits, 2>;  // alpha, beta

class Elements {
 public:
  // The arrays of `integrals` must outlive this.
  explicit Elements(const Integrals& integrals);

  int norb() const { return integrals_.norb; }
  int electrons(int spin) const { return integrals_.electrons[spin]; }
  const std::vector<int>& labels() const { return labels_; }
  bool restricted() const { return integrals_.opposite_spin == nullptr; }
  // Whether the two spins have the same strings and the same operators.
  bool paired() const { return restricted() && electrons(0) == electrons(1); }
  double spin_penalty() const { return integrals_.spin_penalty; }

  // (pq|rs), with pq of alpha spin and rs of beta spin
  double opposite_spin(int p, int q, int r, int s) const {
    return restricted()
               ? same_spin(0, p, q, r, s)
               : integrals_
                     .opposite_spin[triangular(p, q) * triangular(norb(), 0) + triangular(r, s)];
  }
  // (pq|rs) - (ps|rq)
  double antisymmetrised(int spin, int p, int q, int r, int s) const {
    return same_spin(spin, p, q, r, s) - same_spin(spin, p, s, r, q);
  }
  // What an alpha electron in p and a beta electron in q add to the diagonal.
  double repulsion(int p, int q) const {
    return opposite_spin(p, p, q, q) - (p == q ? spin_penalty() : 0);
  }

  // The diagonal and the single excitations of one spin by itself. The second lacks its sign.
  double string_energy(int spin, Bits string) const;
  double string_single(int spin, Bits string, int from, int to) const;

  // <bra|H|ket>, for determinants of one label.
  double between(const StringPair& bra, const StringPair& ket) const;

 private:
  double same_spin(int spin, int p, int q, int r, int s) const {
    return integrals_.same_spin[spin][triangular(triangular(p, q), triangular(r, s))];
  }

  Integrals integrals_;
  std::vector<int> labels_;
};

}  // namespace mcdfci::dense
