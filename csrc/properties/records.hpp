// Passes over whole vectors that would otherwise leave all threads but one idle at the end of a
// run.
#pragma once

#include <cstdint>

#include "model/expansion_view.hpp"
#include "support/team.hpp"

namespace mcdfci {

// How many determinants the basis functions have.
std::size_t unfolded_size(const ExpansionView& vectors, Team& team);

// Writes one column as that many records: the words of a determinant, and then its coefficient. The
// names of the basis functions come first, and then the partners of those that are pairs.
void unfold(const ExpansionView& vectors, int column, std::uint64_t* records, Team& team);

// Tells whether memory has changed. It is no defence against a change that is made to match.
std::uint64_t checksum(const unsigned char* bytes, std::size_t count, Team& team);

}  // namespace mcdfci
