// Sets of orbitals as the bits of one word, and the ways to take a few electrons from a string.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "support/buffer.hpp"

namespace mcdfci::manybody {

constexpr int kMostOrbitals = 64;
constexpr int kMostRank = 4;

// All sets of `rank` orbitals, ascending as integers. A tuple's place here is its number.
std::vector<std::uint64_t> all_tuples(int norb, int rank);

// The number of p1 < p2 < ... is the sum over n of kBinomials[n][pn], which is pn choose n.
inline constexpr auto kBinomials = [] {
  std::array<std::array<std::uint32_t, kMostOrbitals + 1>, kMostRank + 1> table{};
  for (int orbital = 0; orbital <= kMostOrbitals; ++orbital) {
    table[0][orbital] = 1;
    for (int n = 1; orbital > 0 && n <= kMostRank; ++n) {
      table[n][orbital] = table[n][orbital - 1] + table[n - 1][orbital - 1];
    }
  }
  return table;
}();

template <int Rank>
std::uint32_t tuple_number(std::uint64_t tuple) {
  std::uint32_t number = 0;
  for (int n = 1; n <= Rank; ++n, tuple &= tuple - 1) {
    number += kBinomials[n][__builtin_ctzll(tuple)];
  }
  return number;
}

// Calls visit(number) for every tuple of `Rank` among these orbitals.
template <int Rank, int Place = 1, class Visit>
[[gnu::always_inline]] inline void for_tuples_among(std::uint64_t orbitals, Visit&& visit,
                                                    std::uint32_t number = 0) {
  if constexpr (Place > Rank) {
    visit(number);
  } else {
    while (orbitals != 0) {
      const std::uint32_t term = kBinomials[Place][__builtin_ctzll(orbitals)];
      orbitals &= orbitals - 1;
      for_tuples_among<Rank, Place + 1>(orbitals, visit, number + term);
    }
  }
}

// Bit p is set if an odd number of the string's orbitals lie below p.
std::uint64_t odd_below(std::uint64_t string);

// For a tuple P of `first_rank` and then one K of `second_rank`, by their numbers: twice the number
// of their union U, plus one if P+ K+ = -U+. Entries of tuples that overlap mean nothing.
std::vector<std::uint32_t> union_codes(int norb, int first_rank, int second_rank);

// One way to write a string as sign * p1+ p2+ ... |remainder>, with p1 < p2 < ... the tuple.
struct Removal {
  std::uint32_t remainder;  // equal remainders have equal numbers
  std::uint32_t code;       // twice the tuple's number, plus one for a minus sign
};

// Every removal of `rank` electrons from each of some strings, which have equally many.
class Removals {
 public:
  Removals(const std::vector<std::uint64_t>& strings, int norb, int rank);

  const std::vector<std::uint64_t>& tuples() const { return tuples_; }
  std::size_t per_string() const { return per_string_; }
  std::size_t remainders() const { return remainders_; }
  const Removal* of(std::size_t string) const { return removals_.data() + string * per_string_; }

 private:
  std::vector<std::uint64_t> tuples_;
  std::size_t per_string_ = 0;
  std::size_t remainders_ = 0;
  Buffer<Removal> removals_;
};

}  // namespace mcdfci::manybody
