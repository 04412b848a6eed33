// Turns the connections that a search finds into matrix elements.
#pragma once

#include <array>

#include "model/hamiltonian.hpp"
#include "space/connections.hpp"

namespace mcdfci {

// A visitor for ConnectionSearch that calls sink.add(part, probe, tag, element) with
// <member|H|probe> in the stored basis, and passes prefetch(index) on.
template <int Bits, class Sink>
class ElementVisitor {
 public:
  ElementVisitor(const Hamiltonian& hamiltonian, const ConnectionSearch<Bits>& search, Sink sink)
      : hamiltonian_(hamiltonian),
        search_(search),
        weights_(search.weights()),
        factors_{1, static_cast<double>(search.basis().parity), SpinFlip::kRootTwo, 0},
        sink_(sink) {}

  void prefetch(std::uint32_t tag) { sink_.prefetch(tag / 4); }

  void opposite_spin(std::uint32_t part, std::uint32_t probe, std::uint32_t tag, int i, int a,
                     int j, int b, int sign) {
    report(part, probe, tag, sign * hamiltonian_.opposite_spin(i, a, j, b));
  }

  void same_spin(std::uint32_t part, std::uint32_t probe, std::uint32_t tag, int spin,
                 const StringExcitation& move) {
    report(part, probe, tag,
           move.sign * hamiltonian_.same_spin(spin, move.i, move.j, move.a, move.b));
  }

  void single(std::uint32_t part, std::uint32_t probe, std::uint32_t tag, int spin,
              const StringExcitation& move) {
    if (probe != deviating_probe_) {
      hamiltonian_.find_deviation(search_.oriented(probe), deviation_);
      deviating_probe_ = probe;
    }
    report(part, probe, tag, move.sign * hamiltonian_.single(spin, move.i, move.a, deviation_));
  }

 private:
  void report(std::uint32_t part, std::uint32_t probe, std::uint32_t tag, double element) {
    if (element != 0) {
      sink_.add(part, probe, tag, element * (weights_[probe] * factors_[tag % 4]));
    }
  }

  const Hamiltonian& hamiltonian_;
  const ConnectionSearch<Bits>& search_;
  const double* weights_;
  std::array<double, 4> factors_;  // by Orientation
  Sink sink_;
  std::uint32_t deviating_probe_ = ~std::uint32_t{0};
  Deviation deviation_;
};

}  // namespace mcdfci
