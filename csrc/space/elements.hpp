// Turns the connections that a search finds into matrix elements.
#pragma once

#include <array>

#include "model/hamiltonian.hpp"
#include "space/connections.hpp"

namespace mcdfci {

// The deviation of the probe that was looked at last. One serves one task.
struct DeviationCache {
  std::uint32_t probe = ~std::uint32_t{0};
  Deviation deviation;
};

// A visitor for ConnectionSearch that calls sink.add(part, probe, index, element) with
// <member|H|probe> in the stored basis, and passes prefetch(index) on.
template <int Bits, class Sink>
class ElementVisitor {
 public:
  ElementVisitor(const Hamiltonian& hamiltonian, const ConnectionSearch<Bits>& search,
                 DeviationCache& cache, Sink sink)
      : hamiltonian_(&hamiltonian),
        search_(&search),
        cache_(&cache),
        opposite_(hamiltonian.opposite_spin_elements()),
        sink_(sink) {}

  void prefetch(std::uint32_t index) const { sink_.prefetch(index); }

  [[gnu::always_inline]] void opposite_spin(std::uint32_t part, std::uint32_t probe,
                                            std::uint32_t index, unsigned alpha, unsigned beta,
                                            double weight) const {
    if (__builtin_expect(opposite_.regular, 1)) {
      sink_.add(part, probe, index, weight * opposite_.integral(alpha, beta));
    } else {
      report(part, probe, index, weight * opposite_(alpha, beta));
    }
  }

  [[gnu::always_inline]] void same_spin(std::uint32_t part, std::uint32_t probe,
                                        std::uint32_t index, int spin, const StringExcitation& move,
                                        double weight) const {
    report(part, probe, index,
           weight * hamiltonian_->same_spin(spin, move.i, move.j, move.a, move.b));
  }

  [[gnu::always_inline]] void single(std::uint32_t part, std::uint32_t probe, std::uint32_t index,
                                     int spin, const StringExcitation& move, double weight) const {
    if (probe != cache_->probe) {
      hamiltonian_->find_deviation(search_->oriented(probe), cache_->deviation);
      cache_->probe = probe;
    }
    report(part, probe, index,
           weight * hamiltonian_->single(spin, move.i, move.a, cache_->deviation));
  }

 private:
  [[gnu::always_inline]] void report(std::uint32_t part, std::uint32_t probe, std::uint32_t index,
                                     double element) const {
    if (opposite_.regular || element != 0) {
      sink_.add(part, probe, index, element);
    }
  }

  const Hamiltonian* hamiltonian_;
  const ConnectionSearch<Bits>* search_;
  DeviationCache* cache_;
  Hamiltonian::OppositeSpinElements opposite_;
  Sink sink_;
};

}  // namespace mcdfci
