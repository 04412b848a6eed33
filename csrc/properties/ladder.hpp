// Powers of the spin ladder operators, in bounded memory.
#pragma once

#include <vector>

#include "properties/operators.hpp"

namespace mcdfci {

struct LadderRequest {
  int steps = 0;         // k > 0 applies (S-)^k / k!, and k < 0 applies (S+)^|k| / |k|!
  int parity = 0;        // of the image's basis; +1 or -1 projects on it, and needs Ms = 0
  double most_rows = 0;  // of all ranks together; the smallest rows are left out
};

struct LadderImage {
  Expansion rows;            // by falling weight, to within an eighth
  std::vector<double> kept;  // the share of each column's weight that they hold
  bool cut = false;          // whether `most_rows` left anything out
};

// `vectors` is this rank's share, over determinants. An overall sign is left out.
LadderImage spin_ladder(const ExpansionView& vectors, const LadderRequest& request, Team& team);

}  // namespace mcdfci
