// The lowest eigenpairs of one sector, over all of its basis functions: outright if it is small,
// and otherwise by a block Davidson iteration whose preconditioner is positive definite. Every step
// then leads downhill, so any part that a vector has in a lower state grows.
#pragma once

#include "dense/listing.hpp"
#include "dense/low_block.hpp"
#include "dense/subspace.hpp"

namespace mcdfci::dense {

// One element for each root.
struct Status {
  std::vector<double> energies;
  std::vector<double> residuals;  // |r|, where r = (H - E) c
  std::vector<double> gains;      // r M^-1 r
};

// If a call throws, status() and list() still give the last whole step.
class Solver {
 public:
  // Whether a sector of this size is solved outright, and how many long vectors it takes otherwise.
  static bool is_whole(std::size_t size, std::size_t roots);
  static std::size_t vectors_held(std::size_t roots);

  Solver(Operators& operators, int label, int parity, Team team);

  const SectorHamiltonian& hamiltonian() const { return hamiltonian_; }
  bool whole() const { return spectrum_ != nullptr; }
  const Status& status() const { return status_; }

  // Starts from the columns of `start`, if any, and completes them. All but the first `trusted`
  // get a random part.
  void start(std::size_t roots, const ExpansionView* start, std::size_t trusted);
  // Keeps what is known, and gives new roots a start with a random part.
  void resize(std::size_t roots);
  // One iteration for these roots, in ascending order. False if it found no new direction.
  bool step(const std::vector<std::size_t>& moving);
  // The roots and, if wanted, H times them, over the `most` heaviest basis functions.
  Listing list(std::size_t most, bool with_products);
  // <i|S- S+|j> between the roots.
  std::vector<double> spin_exchange();
  // Frees all that status() and list() do not need.
  void release();

 private:
  std::size_t roots() const { return status_.energies.size(); }
  void solve_whole(std::size_t roots, const Rows& references);
  void prepare_block(std::size_t roots);
  void add_starts(std::size_t known, std::size_t roots);
  void measure(std::size_t roots, const std::vector<std::size_t>& moving);
  Rows ritz_vectors(const Vectors& over) const;

  Team team_;
  SectorHamiltonian hamiltonian_;
  Subspace subspace_;
  std::unique_ptr<Spectrum> spectrum_;
  std::unique_ptr<LowBlock> block_;
  Status status_;
  bool corrections_ready_ = false;  // whether the subspace's candidates are M^-1 r
  std::uint64_t draws_ = 0;
  bool released_ = false;
};

}  // namespace mcdfci::dense
