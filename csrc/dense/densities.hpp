// One- and two-body (transition) density matrices, string by string.
#pragma once

#include "dense/blocked.hpp"
#include "support/team.hpp"

namespace mcdfci::dense {

// Zeroed memory for one[spin][p][q] = <p+ q> and, unless `two` is null, for <p+ r+ s q> at
// [p][q][r][s]: summed over spins, or as the blocks aa, ab and bb.
struct DensityArrays {
  double* one;
  double* two;
  bool by_spin;
};

// The two may be one object, which halves the work. So does a parity of both under spin flip.
void add_densities(const BlockedVector& bra, const BlockedVector& ket, const Strings& beta,
                   const DensityArrays& out, const Simd& simd, Team& team);

// For one vector, or a bra and a ket.
template <class Entries>
void density_matrices(const std::vector<Entries>& vectors, const DensityArrays& out,
                      const Simd& simd, Team& team) {
  const Space& space = vectors.front().space;
  LabelSearch search(space);
  std::vector<StringPair> members;
  members.reserve(vectors.size());
  for (const Entries& entries : vectors) {
    members.push_back(search.learn(entries));
  }
  const Strings alpha(search.labels(), space.electrons[0]);
  std::optional<Strings> unpaired;
  const Strings& beta = space.electrons[0] == space.electrons[1]
                            ? alpha
                            : unpaired.emplace(search.labels(), space.electrons[1]);
  std::vector<BlockedVector> blocked;
  for (std::size_t k = 0; k < vectors.size(); ++k) {
    blocked.emplace_back(alpha, beta, alpha.label_of(members[k][0] ^ members[k][1]));
    blocked.back().fill(vectors[k]);
    team.poll();
  }
  add_densities(blocked.front(), blocked.back(), beta, out, simd, team);
}

}  // namespace mcdfci::dense
