// The determinants of one step, and all that the line search needs to know about them.
#pragma once

#include <vector>

#include "descent/couplings.hpp"
#include "descent/iterate.hpp"

namespace mcdfci {

// Every rank holds the whole block, and searches its own members against it.
template <int Bits>
class Block {
 public:
  using Det = Determinant<Bits>;

  Block(const Hamiltonian& hamiltonian, Iterate<Bits>& iterate, Team& team)
      : hamiltonian_(hamiltonian), iterate_(iterate), team_(team), couplings_(team.threads()) {}

  std::size_t size() const { return determinants_.size(); }
  const Couplings<Bits>& couplings() const { return couplings_; }
  const BlockMatrix& matrix() const { return matrix_; }
  // Both k x S: the block's coefficients, and its b from the rest of the vector.
  std::vector<double> c() const { return section(0); }
  std::vector<double> outer() const { return section(1); }
  std::size_t links() const { return static_cast<std::size_t>(sums_.back()); }

  // Calls visit(place in the block, index in the set) for this rank's members.
  template <class Visit>
  void for_each_own(Visit&& visit) const {
    for (std::size_t place = 0; place < size(); ++place) {
      if (members_[place] != kElsewhere) {
        visit(place, members_[place]);
      }
    }
  }
  const Det& operator[](std::size_t place) const { return determinants_[place]; }

  void clear() {
    determinants_.clear();
    members_.clear();
  }
  void add(const Det& determinant, std::size_t index) {
    determinants_.push_back(determinant);
    members_.push_back(team_.ranks().owns(determinant) ? index : kElsewhere);
  }

  // The block of all ranks' members from `first` on, `count` of this rank's.
  void assign_members(std::size_t first, std::size_t count) {
    Buffer<Det> all;
    all.append(iterate_.set.data() + first, count);
    team_.ranks().gather(all);
    clear();
    for (const Det& determinant : all) {
      add(determinant, first);
      first += team_.ranks().owns(determinant) ? 1 : 0;
    }
  }

  // Finds the block's elements with the set, which must hold its members.
  void gather() {
    const Iterate<Bits>& it = iterate_;
    const std::size_t k = size();
    const std::size_t roots = it.roots();
    sums_.assign(k * (2 * roots + 1) + 1, 0);
    double* const diagonal = &sums_[2 * k * roots];
    matrix_.diagonal.resize(k);
    couplings_.gather(hamiltonian_, it.set, determinants_, members_, it.c.data(), it.roots(),
                      &sums_[k * roots], matrix_, team_);
    for_each_own([&](std::size_t place, std::size_t index) {
      for (std::size_t root = 0; root < roots; ++root) {
        sums_[place * roots + root] = it.c[index * roots + root];
      }
      diagonal[place] = it.diagonal[index];
    });
    sums_.back() = static_cast<double>(couplings_.size());
    team_.ranks().sum(sums_);
    std::copy_n(diagonal, k, matrix_.diagonal.data());
    matrix_.join(team_.ranks());
  }

  // Sets b on the block to H c over the set as it is.
  void multiply() {
    gather();
    const std::size_t roots = iterate_.roots();
    const double* const c = sums_.data();
    const double* const outer = c + size() * roots;
    team_.for_ranges(size(), 512, [&](std::size_t begin, std::size_t end) {
      for (std::size_t place = begin; place < end; ++place) {
        for (std::size_t root = 0; root < roots && members_[place] != kElsewhere; ++root) {
          iterate_.b[members_[place] * roots + root] =
              outer[place * roots + root] + matrix_.row_times<double>(place, c + root, roots);
        }
      }
    });
  }

  // b += H change on the members outside the block.
  void scatter(const std::vector<double>& change) {
    couplings_.scatter(change.data(), iterate_.roots(), iterate_.b.data(), team_);
  }

 private:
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
  Couplings<Bits> couplings_;
  BlockMatrix matrix_;
  std::vector<double> sums_;  // over ranks, in one message: c, outer, the diagonal, the links
};

}  // namespace mcdfci
