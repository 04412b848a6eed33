#include "dense/elements.hpp"

namespace mcdfci::dense {

Elements::Elements(const Integrals& integrals)
    : integrals_(integrals), labels_(integrals.labels, integrals.labels + integrals.norb) {}

double Elements::string_energy(int spin, Bits string) const {
  // The penalty is a multiple of S- S+ = N(beta) - sum of E_pq(alpha) E_qp(beta).
  // Each spin gets half of its constant, so that paired spins can share their tables.
  double energy = spin_penalty() * electrons(1) / 2;
  for_each_bit(string, [&](int p) {
    energy += integrals_.one_body[spin][p * norb() + p];
    for_each_bit(string & (bit(p) - 1),
                 [&](int q) { energy += antisymmetrised(spin, p, p, q, q); });
  });
  return energy;
}

double Elements::string_single(int spin, Bits string, int from, int to) const {
  double element = integrals_.one_body[spin][to * norb() + from];
  for_each_bit(string ^ bit(from),
               [&](int r) { element += antisymmetrised(spin, to, from, r, r); });
  return element;
}

double Elements::between(const StringPair& bra, const StringPair& ket) const {
  const StringPair holes{ket[0] & ~bra[0], ket[1] & ~bra[1]};
  const int rank = count_bits(holes[0]) + count_bits(holes[1]);
  if (rank > 2) {
    return 0;
  }
  if (rank == 0) {
    double energy = string_energy(0, ket[0]) + string_energy(1, ket[1]);
    for_each_bit(ket[0],
                 [&](int p) { for_each_bit(ket[1], [&](int q) { energy += repulsion(p, q); }); });
    return energy;
  }
  const StringPair particles{bra[0] & ~ket[0], bra[1] & ~ket[1]};
  const int spin = holes[0] != 0 ? 0 : 1;
  const int i = lowest(holes[spin]);
  const int a = lowest(particles[spin]);
  const double sign = hop_sign(ket[spin], i, a);
  if (rank == 1) {
    double element = string_single(spin, ket[spin], i, a);
    for_each_bit(ket[1 - spin], [&](int r) {
      element += spin == 0 ? opposite_spin(a, i, r, r) : opposite_spin(r, r, a, i);
    });
    return sign * element;
  }
  if (holes[1 - spin] == 0) {
    const int j = lowest(holes[spin] ^ bit(i));
    const int b = lowest(particles[spin] ^ bit(a));
    return sign * hop_sign(ket[spin] ^ bit(i) ^ bit(a), j, b) * antisymmetrised(spin, a, i, b, j);
  }
  const int j = lowest(holes[1]);
  const int b = lowest(particles[1]);
  return sign * hop_sign(ket[1], j, b) *
         (opposite_spin(a, i, b, j) - (a == j && b == i ? spin_penalty() : 0));
}

}  // namespace mcdfci::dense
