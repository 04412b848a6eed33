// Vectors in the blocks of whatever symmetry their own zeros show.
#pragma once

#include "dense/entries.hpp"
#include "dense/layout.hpp"
#include "support/buffer.hpp"

namespace mcdfci::dense {

// Finds labels of the orbitals under which all determinants of a vector have one label. Vectors
// that are shown to it one after the other may differ in that label.
class LabelSearch {
 public:
  explicit LabelSearch(const Space& space);

  // Returns one of the vector's determinants.
  template <class Entries>
  StringPair learn(const Entries& entries) {
    std::optional<std::array<std::size_t, 2>> first;
    Bits expected = 0;
    entries.for_each([&](std::size_t alpha, std::size_t beta, double /*value*/) {
      if (!first) {
        first = {alpha, beta};
        expected = signs_[0][alpha] ^ signs_[1][beta];
      } else if (const Bits broken = signs_[0][alpha] ^ signs_[1][beta] ^ expected; broken != 0) {
        give_up(broken);
        expected = signs_[0][(*first)[0]] ^ signs_[1][(*first)[1]];
      }
    });
    const auto [alpha, beta] = first.value_or(std::array<std::size_t, 2>{});
    return {strings_[0][alpha], strings_[1][beta]};
  }

  std::vector<int> labels() const;

 private:
  void give_up(Bits broken);

  // Bit k of these is the sign under reflection k. At first each orbital has a reflection.
  std::vector<Bits> orbital_signs_;
  std::array<std::vector<Bits>, 2> signs_;  // by address
  std::array<std::vector<Bits>, 2> strings_;
};

// A matrix (row string, column string) for each label of the rows, laid out without spin flip.
class BlockedVector {
 public:
  // A zero vector.
  BlockedVector(const Strings& rows, const Strings& columns, int label);

  template <class Entries>
  void fill(const Entries& entries) {
    std::vector<std::size_t> starts(rows_.size());  // by address
    for (const Block& block : layout_.blocks()) {
      for (std::size_t row = 0; row < block.rows; ++row) {
        starts[address_of(rows_[rows_.first(block.alpha_label) + row])] = block.at(row);
      }
    }
    entries.for_each([&](std::size_t alpha, std::size_t beta, double value) {
      numbers_[starts[alpha] + columns_.place_at(beta)] += value;
    });
  }

  const Strings& rows() const { return rows_; }
  const Layout& layout() const { return layout_; }
  const double* row(const Block& block, std::size_t row) const { return &numbers_[block.at(row)]; }

  BlockedVector transposed() const;
  // +1 or -1 if it is that multiple of its transpose to rounding, and otherwise 0.
  int parity() const;

 private:
  template <class Visit>
  void for_each_mirrored(const Layout& mirror, Visit&& visit) const;

  const Strings& rows_;
  const Strings& columns_;
  Layout layout_;
  Buffer<double> numbers_;
};

}  // namespace mcdfci::dense
