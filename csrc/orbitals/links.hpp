// The pattern of H on a small fixed set of basis functions, kept apart from the integrals, so that
// trying other orbitals needs no new search for connections. Restricted integrals only.
#pragma once

#include <cstdint>
#include <vector>

#include "model/expansion_view.hpp"
#include "orbitals/integrals.hpp"
#include "support/buffer.hpp"
#include "support/team.hpp"

namespace mcdfci {

// With the orbital pairs of integrals.hpp, the integrals are one array of
//   (P|Q) at P * pairs + Q, of which only P >= Q is read,
//   then for each P the integral (P|P) as it exchanges two spins, which a spin penalty shifts,
//   then for each P the one-body integral.
class Links {
 public:
  // Only the determinants and the parity of `set` are read. It keeps the first of them, as many as
  // have about `most_links` links between them.
  Links(const ExpansionView& set, int norb, std::size_t most_links, Team& team);

  std::size_t size() const { return starts_.size() - 1; }
  std::size_t norb() const { return norb_; }
  std::size_t count() const { return doubles_.size() + singles_.size(); }
  std::size_t integral_count() const { return pairs_ * (pairs_ + 2); }

  // Adds H c to `product`, and the derivative of c.H.c by each integral to `density`. Sets
  // `diagonal` to the energy of each basis function's determinants.
  void apply(const double* integrals, const double* c, double* product, double* density,
             double* diagonal) const;
  // Adds to `product` the part of sum K[p][q] E_pq c that lies in the set, for antisymmetric K.
  void rotate(const double* generator, const double* c, double* product) const;
  // Adds to M the terms whose M[p][q] - M[q][p] is <bra|E_pq - E_qp|ket>.
  void transition(const double* bra, const double* ket, double* matrix) const;
  // Adds to M the terms whose M[p][q] + M[q][p] is the weight of the moves between p and q that
  // stay in the set, given that of each basis function, doubled for the closed shells of a
  // spin-flip basis.
  void inner_moves(const double* weights, double* matrix) const;

 private:
  // Each stands for an element and its transpose.
  struct Double {
    std::uint32_t row, column, integral;
    float weight;
  };
  struct Single {  // leads from the row to the column
    std::uint32_t row, column;
    std::uint8_t from, to, spin;
    float weight;
  };
  template <int Bits>
  class Finder;

  std::uint32_t place(std::size_t p, std::size_t q, std::size_t r, std::size_t s) const {
    const std::size_t left = pair_index(p, q);
    const std::size_t right = pair_index(r, s);
    return static_cast<std::uint32_t>(std::max(left, right) * pairs_ + std::min(left, right));
  }
  template <class Visit>
  void for_single_terms(Visit&& visit) const;
  template <class Visit>
  void for_diagonal_terms(Visit&& visit) const;
  void apply_singles(const double* integrals, const double* c, double* product,
                     double* density) const;
  void apply_diagonal(const double* integrals, const double* c, double* product, double* density,
                      double* diagonal) const;

  std::size_t norb_;
  std::size_t pairs_;
  Buffer<Double> doubles_;
  Buffer<Single> singles_;
  // A row's electrons are those of the first determinant, changed by its (particle, hole) pairs.
  // All are spin orbitals, p + spin * norb.
  std::vector<double> occupied_;
  std::vector<std::uint16_t> deviations_;
  std::vector<std::uint32_t> starts_;
};

}  // namespace mcdfci
