// The vector that the descent improves, on the variational set.
#pragma once

#include "model/hamiltonian.hpp"
#include "search/line_search.hpp"
#include "space/variational_set.hpp"

namespace mcdfci {

// c and b are size() x S, in the stored units of `frame`. b is H c exactly, less the shift.
template <int Bits>
struct Iterate {
  VariationalSet<Bits> set;
  Buffer<double> c;
  Buffer<double> b;
  Buffer<double> diagonal;
  Frame frame;
  // An abandoned step leaves determinants in `set` that are not part of the vector.
  std::size_t committed = 0;

  std::size_t size() const { return committed; }
  int roots() const { return frame.roots(); }
};

}  // namespace mcdfci
