#include "manybody/tuples.hpp"

#include <algorithm>

#include "model/determinant.hpp"
#include "support/index_map.hpp"

namespace mcdfci::manybody {
namespace {

using String = BitString<kMostOrbitals>;

}  // namespace

std::vector<std::uint64_t> all_tuples(int norb, int rank) {
  if (rank == 0) {
    return {0};
  }
  std::vector<std::uint64_t> tuples;
  for (int highest = rank - 1; highest < norb; ++highest) {
    for (const std::uint64_t lower : all_tuples(highest, rank - 1)) {
      tuples.push_back(lower | std::uint64_t{1} << highest);
    }
  }
  return tuples;
}

std::uint64_t odd_below(std::uint64_t string) {
  std::uint64_t odd = string << 1;
  for (int shift = 1; shift < kMostOrbitals; shift *= 2) {
    odd ^= odd << shift;
  }
  return odd;
}

std::vector<std::uint32_t> union_codes(int norb, int first_rank, int second_rank) {
  const std::vector<std::uint64_t> unions = all_tuples(norb, first_rank + second_rank);
  const std::vector<std::uint64_t> seconds = all_tuples(norb, second_rank);
  std::vector<std::uint32_t> codes;
  for (const std::uint64_t first : all_tuples(norb, first_rank)) {
    for (const std::uint64_t second : seconds) {
      const auto place = std::lower_bound(unions.begin(), unions.end(), first | second);
      codes.push_back(2 * (place - unions.begin()) + __builtin_parityll(first & odd_below(second)));
    }
  }
  return codes;
}

Removals::Removals(const std::vector<std::uint64_t>& strings, int norb, int rank)
    : tuples_(all_tuples(norb, rank)) {
  // Which of a string's electrons go, by their places in it.
  const std::vector<std::uint64_t> choices =
      all_tuples(strings.empty() ? 0 : __builtin_popcountll(strings[0]), rank);
  per_string_ = choices.size();
  removals_.reserve(strings.size() * per_string_);
  IndexMap<String> remainders;
  std::vector<int> occupied;
  for (const std::uint64_t bits : strings) {
    occupied.clear();
    String{{bits}}.for_each([&](int orbital) { occupied.push_back(orbital); });
    for (const std::uint64_t choice : choices) {
      String remainder{{bits}};
      std::uint32_t tuple = 0;
      std::uint32_t crossings = 0;
      int taken = 0;
      String{{choice}}.for_each([&](int place) {
        remainder = remainder.flipped(occupied[place]);
        tuple += kBinomials[taken + 1][occupied[place]];
        crossings += place - taken++;
      });
      removals_.push_back({remainders.insert(remainder), 2 * tuple + crossings % 2});
    }
  }
  remainders_ = remainders.size();
}

}  // namespace mcdfci::manybody
