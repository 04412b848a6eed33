// The determinants of one step, and all that the line search needs to know about them.
#pragma once

#include <vector>

#include "descent/couplings.hpp"
#include "descent/iterate.hpp"
#include "descent/ranking.hpp"

namespace mcdfci {

// Every rank holds the whole block, and searches its own members against it.
template <int Bits>
class Block {
 public:
  using Det = Determinant<Bits>;

  // What a block adds to the set, over all ranks.
  struct Growth {
    std::size_t size = 0;
    std::size_t determinants = 0;
  };

  Block(const Hamiltonian& hamiltonian, Iterate<Bits>& iterate, Team& team)
      : hamiltonian_(hamiltonian), iterate_(iterate), team_(team), couplings_(team.threads()) {}

  std::size_t size() const { return determinants_.size(); }
  const Det* data() const { return determinants_.data(); }
  const Couplings<Bits>& couplings() const { return couplings_; }
  const BlockMatrix& matrix() const { return matrix_; }
  // Both k x S: the block's coefficients, and its b from the rest of the vector.
  std::vector<double> c() const { return section(0); }
  std::vector<double> outer() const { return section(1); }
  std::size_t links() const { return static_cast<std::size_t>(sums_.back()); }

  bool is_own(std::size_t place) const { return members_[place] != kElsewhere; }
  // Calls visit(place in the block, index in the set) for this rank's members, on several threads.
  template <class Visit>
  void for_each_own(Visit&& visit) const {
    team_.for_ranges(size(), kGrain,
                     [&](std::size_t begin, std::size_t end) { visit_own(begin, end, visit); });
  }

  // The block of these coordinates. The new ones join the set, with zero coefficients.
  Growth assign(Candidates<Bits> chosen) {
    struct Counts {
      Growth growth;
      std::size_t own = 0;
    };
    const auto is_new = [&](std::size_t place) {
      return chosen[place].index == Candidate<Bits>::kNew;
    };
    determinants_.resize(chosen.size());
    members_.resize(chosen.size());
    std::vector<Counts> pieces(Team::pieces(size(), kGrain));
    team_.for_ranges(size(), kGrain, [&](std::size_t begin, std::size_t end) {
      Counts counts;
      for (std::size_t place = begin; place < end; ++place) {
        const Det& determinant = determinants_[place] = chosen[place].determinant;
        const bool own = team_.ranks().owns(determinant);
        const std::uint32_t index = is_new(place) ? 0 : chosen[place].index;
        members_[place] = own ? index : kElsewhere;
        if (is_new(place)) {
          ++counts.growth.size;
          counts.growth.determinants += iterate_.set.basis().multiplicity(determinant);
          counts.own += own ? 1 : 0;
        }
      }
      pieces[begin / kGrain] = counts;
    });
    Counts total;
    for (Counts& piece : pieces) {
      total.growth.size += piece.growth.size;
      total.growth.determinants += piece.growth.determinants;
      total.own += std::exchange(piece.own, total.own);
    }
    fresh_.resize(total.own);
    team_.for_ranges(size(), kGrain, [&](std::size_t begin, std::size_t end) {
      std::size_t next = pieces[begin / kGrain].own;
      for (std::size_t place = begin; place < end; ++place) {
        if (is_new(place) && is_own(place)) {
          members_[place] = iterate_.set.size() + next;
          fresh_[next++] = determinants_[place];
        }
      }
    });
    iterate_.admit(fresh_, hamiltonian_, team_);
    return total.growth;
  }

  // The block of all ranks' members from `first` on, `count` of this rank's.
  void assign_members(std::size_t first, std::size_t count) {
    determinants_.clear();
    determinants_.append(iterate_.set.data() + first, count);
    team_.ranks().gather(determinants_);
    members_.clear();
    for (const Det& determinant : determinants_) {
      members_.push_back(team_.ranks().owns(determinant) ? first++ : kElsewhere);
    }
  }

  // Finds the block's elements with the set, which must hold its members. Unless the matrix is
  // wanted `whole`, each rank keeps only its own columns of a large one.
  void gather(bool whole) {
    const Iterate<Bits>& it = iterate_;
    const std::size_t k = size();
    const std::size_t roots = it.roots();
    sums_.assign(k * (2 * roots + 1) + 1, 0);
    matrix_.diagonal.resize(k);
    mark();
    try {
      couplings_.gather(hamiltonian_, it.set, determinants_, it.c.data(), it.roots(),
                        &sums_[k * roots], matrix_, team_);
      const Team::Shield shield(team_);
      for_each_own([&](std::size_t place, std::size_t index) { unmark(place, index); });
    } catch (...) {
      visit_own(0, k, [&](std::size_t place, std::size_t index) { unmark(place, index); });
      throw;
    }
    sums_.back() = static_cast<double>(couplings_.size());
    team_.ranks().sum(sums_);
    std::copy_n(&sums_[2 * k * roots], k, matrix_.diagonal.data());
    matrix_.partial = !team_.ranks().alone();
    if (whole || k < kLeastSharedMatrix) {
      matrix_.join(team_.ranks());
    }
  }

  // Sets b on the block to H c over the set as it is.
  void multiply() {
    gather(false);
    const std::size_t roots = iterate_.roots();
    const double* const outer = sums_.data() + size() * roots;
    const std::vector<double> inner = matrix_.times(sums_.data(), roots, team_);
    for_each_own([&](std::size_t place, std::size_t index) {
      for (std::size_t root = 0; root < roots; ++root) {
        iterate_.b[index * roots + root] =
            outer[place * roots + root] + inner[place * roots + root];
      }
    });
  }

  // b += H change on the members outside the block.
  void scatter(const std::vector<double>& change) {
    couplings_.scatter(change.data(), iterate_.roots(), iterate_.b.data(), team_);
  }

 private:
  // In place of an index: another rank holds the determinant.
  static constexpr std::uint32_t kElsewhere = ~std::uint32_t{0};
  static constexpr std::size_t kGrain = 1024;
  // Below this size a message for each product costs more than the product.
  static constexpr std::size_t kLeastSharedMatrix = 1024;

  template <class Visit>
  void visit_own(std::size_t begin, std::size_t end, Visit&& visit) const {
    for (std::size_t place = begin; place < end; ++place) {
      if (is_own(place)) {
        visit(place, members_[place]);
      }
    }
  }

  // Moves the block's c to sums_, with its diagonal, and leaves marks: see kFirstMark.
  void mark() {
    const std::size_t roots = iterate_.roots();
    const Team::Shield shield(team_);
    for_each_own([&](std::size_t place, std::size_t index) {
      double* const c = &iterate_.c[index * roots];
      std::swap_ranges(c, c + roots, &sums_[place * roots]);
      c[0] = from_bits(kFirstMark + place);
      sums_[2 * size() * roots + place] = iterate_.diagonal[index];
    });
  }
  void unmark(std::size_t place, std::size_t index) {
    const std::size_t roots = iterate_.roots();
    std::copy_n(&sums_[place * roots], roots, &iterate_.c[index * roots]);
  }

  std::vector<double> section(std::size_t number) const {
    const auto length = static_cast<std::ptrdiff_t>(size() * iterate_.roots());
    const auto first = sums_.begin() + static_cast<std::ptrdiff_t>(number) * length;
    return {first, first + length};
  }

  const Hamiltonian& hamiltonian_;
  Iterate<Bits>& iterate_;
  Team& team_;
  Buffer<Det> determinants_;
  Buffer<std::uint32_t> members_;
  Buffer<Det> fresh_;
  Couplings<Bits> couplings_;
  BlockMatrix matrix_;
  std::vector<double> sums_;  // over ranks, in one message: c, outer, the diagonal, the links
};

}  // namespace mcdfci
