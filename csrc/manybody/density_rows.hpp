// A few rows at a time of one spin block of a many-body density matrix,
//   D[P, Q] = <P1+ P2+ ... Q2 Q1> = sum over L of <L| ... P2 P1 |c> <L| ... Q2 Q1 |c>,
// where L runs over the determinants with that many electrons fewer. Only products of two
// coefficients that are present are ever formed.
//
// One spin is called outer and the other inner. A tuple P has `outer_rank` orbitals of the first
// and then `inner_rank` of the second, each ascending. The determinants that share an outer string
// make a family. Two families meet if removing the outer parts of P and Q leaves them equal. Their
// inner strings are then compared pair by pair. A pair that differs in fewer than `inner_rank`
// electrons adds to one element for each choice of spectators, which make up the rest of P and Q.
#pragma once

#include <functional>

#include "manybody/line_sums.hpp"
#include "manybody/near_strings.hpp"
#include "manybody/tuples.hpp"

namespace mcdfci::manybody {

// Distinct determinants, with `size` strings of each spin.
struct StringPairs {
  std::size_t size;
  const std::uint64_t* outer;
  const std::uint64_t* inner;
  const double* values;
  // Whether exchanging the spins changes at most the sign. In a block of equal ranks, only one of
  // two terms that the exchange relates is then made, and doubled: that is right for sums over
  // spin.
  bool spins_alike;
};

class DensityRows {
 public:
  // The rows of one outer tuple and a range of inner ones.
  struct Piece {
    std::uint32_t outer, first_inner, inner_count;
    double weight;  // a rough measure of its work: the pairs of strings that it compares
  };
  // Gets a row's outer and inner orbitals, and its elements by outer and then inner tuple.
  using Consumer = std::function<void(std::uint64_t outer, std::uint64_t inner, const double* row)>;

  // `inner_rank` is 2, 3 or 4.
  DensityRows(const StringPairs& vector, int norb, int outer_rank, int inner_rank);

  const std::vector<std::uint64_t>& outer_tuples() const { return outer_.tuples(); }
  const std::vector<std::uint64_t>& inner_tuples() const { return inner_tuples_; }
  // Those that can hold anything, the heaviest first.
  const std::vector<Piece>& pieces() const { return pieces_; }
  // Its own tables, and the most that one Worker takes.
  std::size_t bytes() const;
  std::size_t worker_bytes() const;

  // One thread's memory.
  class Worker {
   public:
    struct Meeting {
      std::uint32_t ket_code, bra, ket;  // the code is that of a Removal
    };

    explicit Worker(const DensityRows& rows) : rows_(rows) {}
    // Passes on the rows that are not zero. It calls `pause` often, which may throw.
    void run(const Piece& piece, const Consumer& consume, const std::function<void()>& pause);

   private:
    // The rows that a piece wants, for one outer tuple of the ket.
    struct Slice {
      double* elements;
      std::size_t first, size;  // among the elements of all inner tuples
    };
    struct Term {
      std::size_t element;
      double value;
    };

    // A pair of inner strings counts `below` times if its excitation_key is under `most_key`.
    struct Weights {
      std::uint64_t most_key;
      double at_most_key, below;
    };

    void list_meetings(std::uint32_t outer_tuple);
    void meet(const Meeting& meeting, Slice slice, const std::function<void()>& pause);
    // Adds pairs_ up to `end`.
    template <int Rank, bool BraIsShort>
    void add_pairs(const NearPair* end, Weights weights, Slice slice);
    // One for each choice of spectators, if the strings differ in at most `Differing` electrons.
    template <int Rank, int Differing>
    void list_terms(std::uint64_t bra, std::uint64_t ket, double value);
    void add_terms(Slice slice);
    void spread_lines(Slice slice);

    const DensityRows& rows_;
    Buffer<double> slices_;  // by the ket's outer tuple, the bra's inner one, the ket's inner one
    Buffer<double> row_;
    Buffer<Meeting> meetings_;
    Buffer<NearPair> pairs_, farthest_;
    Buffer<Term> terms_;
    // Pairs with one spectator are summed by the tuples in which they differ, and that orbital.
    Buffer<MaskedTerm> line_terms_;
    Buffer<double> lines_;
    std::size_t unpaused_ = 0;  // comparisons since the last pause
  };

 private:
  struct Member {
    std::uint64_t odd_below;  // of its inner string
    double value;
  };
  struct Families {
    explicit Families(const StringPairs& vector);
    Range operator[](std::uint32_t family) const { return {starts[family], starts[family + 1]}; }

    std::vector<std::uint64_t> outer_strings;
    std::vector<std::uint32_t> starts;
    std::vector<std::uint64_t> inner_strings;  // of the members
    std::vector<Member> members;
  };
  struct Parent {
    std::uint32_t family, code;
  };

  void cut_into_pieces(int norb);

  Families families_;
  Removals outer_;
  int inner_rank_;
  std::size_t line_width_;
  std::size_t line_tuples_ = 0;  // of inner_rank - 1 orbitals; none if the lines would be too many
  bool halved_;                  // see `spins_alike`
  std::vector<std::uint64_t> inner_tuples_;
  // By the number of differing electrons: union_codes with the spectators, and their tuples' count.
  std::vector<std::vector<std::uint32_t>> unions_;
  std::vector<std::size_t> spectator_tuples_;
  std::vector<std::vector<Parent>> parents_;  // of each outer remainder
  std::vector<Piece> pieces_;
};

}  // namespace mcdfci::manybody
