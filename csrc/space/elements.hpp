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

namespace detail {

// A visitor of ConnectionSearch.
template <int Bits, class Sink, bool Penalised>
class ElementLister {
 public:
  static void run(const Hamiltonian& hamiltonian, ConnectionSearch<Bits>& search, std::size_t task,
                  int worker, const Sink& sink) {
    Shared shared{hamiltonian, search, sink};
    search.run(task, worker, ElementLister(shared));
    sink.add(shared.batch.data(), shared.end);
  }

  // Doubles are listed with their weights, and flush() multiplies those by the integrals. Apart,
  // the two loops keep many more loads in flight.
  [[gnu::always_inline]] void opposite_spin(std::uint32_t part, std::uint32_t index, unsigned alpha,
                                            unsigned beta, double weight) {
    if (Penalised && alpha == move_code(move_target(beta), move_source(beta))) {
      shared_->exchanges.push_back({out_, weight * doubles_.spin_penalty});
    }
    (places_++)->direct = doubles_.place(alpha, beta);
    report(part, index, weight);
  }

  [[gnu::always_inline]] void same_spin(std::uint32_t part, std::uint32_t index, int spin,
                                        const StringExcitation& move, double weight) {
    same_spin_table_ = spin == 0 ? doubles_.tables[0] : doubles_.tables[1];
    *places_++ = {doubles_.place(move_code(move.i, move.a), move_code(move.j, move.b)),
                  doubles_.place(move_code(move.i, move.b), move_code(move.j, move.a))};
    report(part, index, weight);
  }

  [[gnu::always_inline]] void single(std::uint32_t part, std::uint32_t index, int spin,
                                     const StringExcitation& move, double weight) {
    const auto& probe = shared_->search.oriented(part >> shared_->search.slot_bits());
    report(part, index, weight * shared_->hamiltonian.single(spin, move.i, move.a, probe));
  }

  void prefetch_part(std::uint32_t part) const { sink_.prefetch_part(part); }

  // Small batches wait for the next, which gives their prefetches time.
  [[gnu::always_inline]] void flush() {
    Element* const begin = shared_->batch.data();
    Element* element = shared_->end;
    if (const double* table = same_spin_table_) {
      for (const Places* places = shared_->places.data(); places != places_; ++places) {
        (element++)->value *= table[places->direct] - table[places->crossed];
      }
    } else {
      for (const Places* places = shared_->places.data(); places != places_; ++places) {
        (element++)->value *= doubles_.tables[2][places->direct];
      }
    }
    if (Penalised) {
      for (const Exchange& exchange : shared_->exchanges) {
        exchange.element->value -= exchange.penalty;
      }
      shared_->exchanges.clear();
    }
    shared_->end = out_;
    if (out_ >= begin + kLeastBatch) {
      shared_->sink.add(begin, std::exchange(shared_->end, begin));
    }
  }

  // Starts where the batch now ends.
  ElementLister(const ElementLister& other) : ElementLister(*other.shared_) {}
  ElementLister& operator=(const ElementLister&) = delete;
  ~ElementLister() = default;

 private:
  static constexpr std::size_t kLeastBatch = 256;
  static constexpr std::size_t kMostVisits = ConnectionSearch<Bits>::kVisitsPerFlush;

  struct Places {  // of a double's integrals in their table
    std::uint32_t direct;
    std::uint32_t crossed;
  };
  struct Exchange {  // of the spins of two electrons
    Element* element;
    double penalty;
  };

  struct Shared {
    const Hamiltonian& hamiltonian;
    const ConnectionSearch<Bits>& search;
    const Sink& sink;
    std::array<Element, kLeastBatch + kMostVisits> batch;
    std::array<Places, kMostVisits> places;
    Buffer<Exchange> exchanges;
    Element* end = batch.data();

    Shared(const Hamiltonian& h, const ConnectionSearch<Bits>& c, const Sink& s)
        : hamiltonian(h), search(c), sink(s) {}
  };

  explicit ElementLister(Shared& shared)
      : doubles_(shared.hamiltonian.double_elements()),
        shared_(&shared),
        out_(shared.end),
        places_(shared.places.data()),
        sink_(shared.sink) {}

  [[gnu::always_inline]] void report(std::uint32_t part, std::uint32_t index, double value) {
    sink_.prefetch(index);
    *out_++ = {part, index, value};
  }

  Hamiltonian::DoubleElements doubles_;
  Shared* shared_;
  Element* out_;
  Places* places_;
  const double* same_spin_table_ = nullptr;
  Sink sink_;
};

}  // namespace detail

// Runs one task of a search. It calls sink.prefetch_part(part) and sink.prefetch(index), and some
// time later sink.add(begin, end) for a batch of them. Some elements are zero.
template <int Bits, class Sink>
void find_elements(const Hamiltonian& hamiltonian, ConnectionSearch<Bits>& search, std::size_t task,
                   int worker, const Sink& sink) {
  if (hamiltonian.double_elements().spin_penalty == 0) {
    detail::ElementLister<Bits, Sink, false>::run(hamiltonian, search, task, worker, sink);
  } else {
    detail::ElementLister<Bits, Sink, true>::run(hamiltonian, search, task, worker, sink);
  }
}

}  // namespace mcdfci
