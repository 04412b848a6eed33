// Finds the pairs of strings, one from each of two lists, that differ in few orbitals. The best
// instruction set that the processor has is chosen at run time; all give the same output.
#pragma once

#include <cstddef>
#include <cstdint>

namespace mcdfci::manybody {

// Places in one array of strings.
struct Range {
  std::uint32_t begin, end;

  std::uint32_t size() const { return end - begin; }
};

struct NearPair {
  std::uint32_t in_long, in_short;
};

// It may write this many entries more than the product of the two sizes.
constexpr std::size_t kNearSlack = 8;

// Orders excitations by how many orbitals the bra alone has, and then by which.
constexpr int kRankShift = 56;
inline std::uint64_t excitation_key(std::uint64_t bra, std::uint64_t ket) {
  return std::uint64_t(__builtin_popcountll(bra & ~ket)) << kRankShift | (bra & ~ket);
}

// Lists the pairs whose key is at most `most_key`, and returns the end of the list.
NearPair* list_near_pairs(const std::uint64_t* strings, Range short_list, Range long_list,
                          bool bra_is_short, std::uint64_t most_key, NearPair* out);

}  // namespace mcdfci::manybody
