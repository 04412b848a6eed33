// The integrals, laid out for single matrix elements. H itself is never stored.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <vector>

#include "model/determinant.hpp"
#include "support/buffer.hpp"
#include "support/team.hpp"

namespace mcdfci {

class ExcitationLists;
class SingleLists;

// The caller's arrays, read only while a Hamiltonian is built. Chemists' notation, packed as by
// pyscf.ao2mo.restore.
struct Integrals {
  int norb = 0;
  std::array<int, 2> electrons{};
  const std::uint8_t* labels = nullptr;      // an irrep for each orbital; the product is XOR
  std::array<const double*, 2> one_body{};   // norb x norb, for each spin
  std::array<const double*, 2> same_spin{};  // 8-fold packed, for each spin
  const double* opposite_spin = nullptr;     // 4-fold packed, alpha pair first; null if restricted
  double spin_penalty = 0;                   // adds this multiple of S^2 - Sz(Sz + 1)
};

// The orbitals in which a determinant differs from the reference. Sums over occupied orbitals
// start from the reference's, so they are as long as the excitation rank.
struct Deviation {
  int rank = 0;
  std::array<std::uint16_t, kMaxOrbitals> particles;
  std::array<std::uint16_t, kMaxOrbitals> holes;
};

// Spin orbital p + spin * norb is orbital p with that spin (0 alpha, 1 beta). Diagonal elements
// are given less shift(), the reference's energy, which keeps rounding errors small.
class Hamiltonian {
 public:
  // `list_bytes` bounds the sorted lists of excitations, which are built as they are needed.
  Hamiltonian(const Integrals& integrals, std::size_t list_bytes, Team& team);
  ~Hamiltonian();

  // What the tables take, given the orbitals' labels and each two-body block's non-zero count.
  static double bytes(const std::vector<int>& labels, const std::vector<std::size_t>& nonzeros);

  int norb() const { return norb_; }
  unsigned words() const { return (norb_ + 63) / 64; }
  int electrons(int spin) const { return electrons_[spin]; }
  int label(int orbital) const { return labels_[orbital]; }
  const std::vector<int>& orbitals_of(int label) const { return orbitals_by_label_[label]; }
  double shift() const { return shift_; }
  // The size of the larger off-diagonal elements, which sets the unit of internal thresholds.
  double energy_scale() const { return energy_scale_; }
  const ExcitationLists& lists() const { return *lists_; }
  const SingleLists& singles() const { return *singles_; }

  // A determinant that no single move of an electron lowers in energy.
  template <class Det>
  Det reference() const {
    return Det::load(reference_.data(), kMaxOrbitals / 64);
  }

  const std::vector<int>& reference_occupied() const { return reference_occupied_; }

  // The Coulomb less the exchange energy of spin orbital p with each of the others.
  const double* interactions(int p) const { return &interactions_[p * 2 * norb_]; }
  // The energy of an electron in each spin orbital, in the field of a determinant.
  void find_levels(const Deviation& deviation, std::vector<double>& levels) const;

  template <class Det>
  void find_deviation(const Det& determinant, Deviation& result) const {
    const Det base = reference<Det>();
    result.rank = 0;
    int holes = 0;
    for (int spin = 0; spin < 2; ++spin) {
      determinant.string(spin).without(base.string(spin)).for_each([&](int orbital) {
        result.particles[result.rank++] = orbital + spin * norb_;
      });
      base.string(spin).without(determinant.string(spin)).for_each([&](int orbital) {
        result.holes[holes++] = orbital + spin * norb_;
      });
    }
  }

  double diagonal(const Deviation& deviation) const;
  template <int Bits>
  double diagonal(const Determinant<Bits>& determinant) const {
    Deviation deviation;
    find_deviation(determinant, deviation);
    return diagonal(deviation);
  }

  // The three kinds of off-diagonal element, without the fermionic sign. Each excitation must
  // conserve the label.
  template <int Bits>
  double single(int spin, int i, int a, const Determinant<Bits>& determinant) const {
    const auto base = reference<Determinant<Bits>>();
    const double* terms = single_terms(spin, i, a);
    double element = terms[2 * norb_];
    for (int side = 0; side < 2; ++side, terms += norb_) {
      BitString<Bits> holes = base.string(side).without(determinant.string(side));
      determinant.string(side).without(base.string(side)).for_each([&](int particle) {
        const int hole = holes.lowest();
        holes = holes.without_lowest();
        element += terms[particle] - terms[hole];
      });
    }
    return element;
  }
  // What each spectator adds to i -> a, followed by the element in the reference.
  const double* single_terms(int spin, int i, int a) const {
    return &single_terms_[spin][std::size_t{columns_[move_code(i, a)]} * (2 * norb_ + 1)];
  }
  double same_spin(int spin, int i, int j, int a, int b) const {
    return integral(tables_[spin], i, a, j, b) - integral(tables_[spin], i, b, j, a);
  }
  // Alpha i -> a with beta j -> b.
  double opposite_spin(int i, int a, int j, int b) const {
    return integral(tables_[2], i, a, j, b) - (i == b && a == j ? spin_penalty_ : 0);
  }

  // The last two in a few words, for the innermost loops to keep in registers.
  struct DoubleElements {
    std::array<const double*, 3> tables;
    const std::uint32_t* rows;  // an electron that stays where it is has a row of zeros
    const std::uint16_t* columns;
    double spin_penalty;

    std::uint32_t place(unsigned first, unsigned second) const {
      return rows[first] + columns[second];
    }
  };
  DoubleElements double_elements() const {
    return {tables_, moving_rows_.data(), columns_.data(), spin_penalty_};
  }

 private:
  // Orbital pairs are grouped by label, and (pq|rs) is kept only where the two pairs share it.
  double integral(const double* table, int p, int q, int r, int s) const {
    return table[std::size_t{rows_[move_code(p, q)]} + columns_[move_code(r, s)]];
  }

  void build_tables(const Integrals& integrals, Team& team);
  void build_interactions();
  void choose_reference(const Integrals& integrals);
  void build_single_terms(const Integrals& integrals);
  double measure_energy_scale(const Integrals& integrals) const;

  int norb_;
  std::array<int, 2> electrons_;
  double spin_penalty_;
  std::vector<int> labels_;
  std::vector<std::vector<int>> orbitals_by_label_;
  std::vector<std::uint32_t> rows_;  // by move_code
  std::vector<std::uint32_t> moving_rows_;
  std::vector<std::uint16_t> columns_;
  std::size_t symmetric_pairs_ = 0;
  std::vector<Pages> table_storage_;
  std::array<const double*, 3> tables_{};  // alpha-alpha, beta-beta, alpha-beta
  std::vector<double> interactions_;
  std::vector<double> reference_levels_;
  std::vector<int> reference_occupied_;
  std::array<std::uint64_t, 2 * kMaxOrbitals / 64> reference_{};
  std::array<std::vector<double>, 2> single_terms_;
  double shift_ = 0;
  double energy_scale_ = 1;
  std::unique_ptr<ExcitationLists> lists_;
  std::unique_ptr<SingleLists> singles_;
};

}  // namespace mcdfci
