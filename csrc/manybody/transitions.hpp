// Matrix elements between vectors with different numbers of alpha and beta electrons.
#pragma once

#include <vector>

#include "properties/operators.hpp"
#include "support/team.hpp"

namespace mcdfci::manybody {

// With q of the spin `from`: [q] = <bra| q |ket>, or with `flip` [p * norb + q] = <bra| p+ q |ket>
// for p of the other spin. The signs are PySCF's.
std::vector<double> transition_amplitudes(const RecordsView& bra, const RecordsView& ket, int norb,
                                          int from, bool flip, Team& team);

}  // namespace mcdfci::manybody
