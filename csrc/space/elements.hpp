// Turns the connections that a search finds into matrix elements.
#pragma once

#include <array>

#include "model/hamiltonian.hpp"
#include "space/connections.hpp"

namespace mcdfci {

// <member|H|probe> in the stored basis.
struct Element {
  std::uint32_t part;
  std::uint32_t index;
  double value;
};

// Runs one task of a search. It calls sink.prefetch_part(part) and sink.prefetch(index), and some
// time later sink.add(begin, end) for a batch of them. Some elements are zero.
template <int Bits, class Sink>
class ElementSearch {
 public:
  static void run(const Hamiltonian& hamiltonian, ConnectionSearch<Bits>& search, std::size_t task,
                  int worker, const Sink& sink) {
    Shared shared{hamiltonian, search};
    search.run(task, worker, ElementSearch(shared, sink));
    sink.add(shared.batch.data(), shared.end);
  }

  [[gnu::always_inline]] void opposite_spin(std::uint32_t part, std::uint32_t index, unsigned alpha,
                                            unsigned beta, double weight) {
    const bool plain = __builtin_expect(opposite_.plain, 1);
    report(part, index,
           weight * (plain ? opposite_.integral(alpha, beta) : opposite_(alpha, beta)));
  }

  [[gnu::always_inline]] void same_spin(std::uint32_t part, std::uint32_t index, int spin,
                                        const StringExcitation& move, double weight) {
    report(part, index, weight * hamiltonian_->same_spin(spin, move.i, move.j, move.a, move.b));
  }

  [[gnu::always_inline]] void single(std::uint32_t part, std::uint32_t index, int spin,
                                     const StringExcitation& move, double weight) {
    const auto& probe = shared_->search.oriented(part >> shared_->search.slot_bits());
    report(part, index, weight * hamiltonian_->single(spin, move.i, move.a, probe));
  }

  void prefetch_part(std::uint32_t part) const { sink_.prefetch_part(part); }

  // Small batches wait for the next, which gives their prefetches time.
  void flush() {
    Element* const begin = shared_->batch.data();
    shared_->end += listed_;
    if (shared_->end >= begin + kLeastBatch) {
      sink_.add(begin, std::exchange(shared_->end, begin));
    }
  }

  ElementSearch(const ElementSearch& other)
      : ElementSearch(*other.shared_, other.sink_) {}  // starts where the batch now ends
  ElementSearch& operator=(const ElementSearch&) = delete;
  ~ElementSearch() = default;

 private:
  static constexpr std::size_t kLeastBatch = 96;

  struct Shared {
    const Hamiltonian& hamiltonian;
    const ConnectionSearch<Bits>& search;
    std::array<Element, kLeastBatch + ConnectionSearch<Bits>::kVisitsPerFlush> batch;
    Element* end = batch.data();

    Shared(const Hamiltonian& h, const ConnectionSearch<Bits>& s) : hamiltonian(h), search(s) {}
  };

  ElementSearch(Shared& shared, const Sink& sink)
      : hamiltonian_(&shared.hamiltonian),
        opposite_(shared.hamiltonian.opposite_spin_elements()),
        shared_(&shared),
        out_(shared.end),
        sink_(sink) {}

  [[gnu::always_inline]] void report(std::uint32_t part, std::uint32_t index, double value) {
    sink_.prefetch(index);
    out_[listed_++] = {part, index, value};
  }

  const Hamiltonian* hamiltonian_;
  Hamiltonian::OppositeSpinElements opposite_;
  Shared* shared_;
  Element* out_;
  std::size_t listed_ = 0;
  Sink sink_;
};

}  // namespace mcdfci
