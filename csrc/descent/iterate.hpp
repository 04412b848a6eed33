// The vector that the descent improves, on the variational set.
#pragma once

#include "linalg/line_search.hpp"
#include "model/hamiltonian.hpp"
#include "space/variational_set.hpp"

namespace mcdfci {

// This rank's share. c and b are size() x S, in the stored units of `frame`, which all ranks have
// in common. b is H c exactly, less the shift.
template <int Bits>
struct Iterate {
  Iterate(SpinFlip basis, int roots) : set(basis), frame{Matrix<Quad>::identity(roots), {}, {}} {}

  VariationalSet<Bits> set;
  Buffer<double> c;
  Buffer<double> b;
  Buffer<double> diagonal;
  Frame frame;
  // An abandoned step leaves determinants in `set` that are not part of the vector.
  std::size_t committed = 0;

  std::size_t size() const { return committed; }
  int roots() const { return frame.roots(); }

  // Makes these members, with zero coefficients.
  void admit(const Buffer<Determinant<Bits>>& fresh, const Hamiltonian& hamiltonian, Team& team) {
    const std::size_t first = set.size();
    c.resize((first + fresh.size()) * roots());
    b.resize(c.size());
    diagonal.resize(first + fresh.size());
    set.append(fresh.data(), fresh.size(), team);
    team.for_ranges(fresh.size(), 256, [&](std::size_t begin, std::size_t end) {
      std::fill_n(&c[(first + begin) * roots()], (end - begin) * roots(), 0);
      std::fill_n(&b[(first + begin) * roots()], (end - begin) * roots(), 0);
      for (std::size_t at = begin; at < end; ++at) {
        diagonal[first + at] = hamiltonian.diagonal(fresh[at]);
      }
    });
  }

  // Takes the frame's inner products afresh from c and b.
  void measure_frame(Team& team) {
    const auto over_ranks = [&](const Buffer<double>& other) {
      const Matrix<Quad> own = inner_products(c.data(), other.data(), set.size(), roots(), team);
      const std::size_t square = static_cast<std::size_t>(roots()) * roots();
      Buffer<Quad> all;
      all.append(&own(0, 0), square);
      team.ranks().gather(all);
      Matrix<Quad> sum(roots(), roots());
      for (std::size_t at = 0; at < all.size(); ++at) {
        (&sum(0, 0))[at % square] += all[at];
      }
      return sum;
    };
    frame.cc = over_ranks(c);
    frame.cb = over_ranks(b);
  }
};

}  // namespace mcdfci
