// The descent in one symmetry sector, as the bindings see it: free of the determinant width.
#pragma once

#include <cstdint>
#include <vector>

#include "model/expansion_view.hpp"

namespace mcdfci {

// How a step chooses its coordinates, and which updates of b it drops.
struct StepRules {
  bool score_by_gradient = false;  // or by the energy to be gained
  bool choose_nearby = false;      // among those coupled to the last block, or from the queue
  bool exact_once_stored = false;  // see Compression
};

// One of `count` parts of all determinants, dealt by their hash. The count is a power of two.
struct Slice {
  std::uint32_t index = 0;
  std::uint32_t count = 1;

  // The table takes its shards and buckets from other bits.
  bool holds(std::uint64_t hash) const { return (hash >> 6 & (count - 1)) == index; }
};

struct SurveyRequest {
  std::size_t count = 0;        // coordinates to queue; 0 only sums, and keeps the queue
  std::vector<double> weights;  // of each root's gain in a coordinate's score
  double least_score = 0;
  double revisit_weight = 1;  // a member's score is multiplied by this
  bool grow = true;           // whether new determinants may be queued
};

struct Survey {
  std::vector<double> inner_gains;  // for each root, over the variational set
  std::vector<double> outer_gains;  // and over the stored part of b outside it
  std::size_t queued = 0;
  double last_score = 0;  // of the weakest coordinate queued
  double mean_gap = 0;    // H_ii - E over the queue
};

struct SampleRequest {
  std::size_t columns = 0;  // members to draw
  unsigned draws = 0;       // outside determinants to draw from the column of each
  double cutoff = 0;        // terms of H c up to this lead to no draw
  std::uint64_t seed = 0;
};

// Estimates from a sample of exact rows of H, for each root.
struct SampledGains {
  std::vector<double> inner;
  std::vector<double> missed;               // what the stored b lacks of the gain outside the set
  std::vector<double> missed_second_order;  // and of the Epstein-Nesbet sum
  std::vector<double> missed_variance;      // the squared standard errors of these two
  std::vector<double> second_order_variance;
};

// The Epstein-Nesbet terms of the stored b outside the set, for each root.
struct StoredTerms {
  std::vector<double> sum;
  std::vector<double> sum_of_squares;
};

// In bytes.
struct MemoryCosts {
  std::size_t member = 0;              // of the variational set, with its c and b
  std::size_t member_index = 0;        // the part of that which finds its connections
  std::size_t table_entry = 0;         // of b outside the set
  std::size_t link = 0;                // an element between a block and the set, during a step
  std::size_t stored_determinant = 0;  // as store() writes it
};

// The same on all ranks, but for what is called "own".
struct EngineStatus {
  std::vector<double> energies;  // with the shift
  std::size_t size = 0;          // basis functions
  std::size_t own_size = 0;
  std::size_t own_strings = 0;  // that have a row
  std::size_t determinants = 0;
  std::size_t steps = 0;
  std::size_t columns = 0;  // coordinates updated so far: the paper's effective iterations
  std::size_t queued = 0;
  std::size_t links = 0;  // elements between blocks and the set, so far
  std::size_t table_entries = 0;
  std::size_t own_table_bytes = 0;
  std::size_t evictions = 0;
  double mean_step = 0;  // the paper's moving average S, for the normalised vector
};

// Vectors going in and out are this rank's share. All ranks make the same calls, except those of
// status() and store(), which are local.
// If a call throws, status() and store() still give the last whole step. Nothing else may be used,
// except that a load() followed only by relax() and compress() may go on with compress().
class Engine {
 public:
  virtual ~Engine() = default;

  // Starts from independent vectors, which become Ritz vectors. `products` is H times them, with
  // the shift, if the caller has it. `block_size` bounds the memory of computing it otherwise.
  virtual void load(const ExpansionView& start, const double* products, std::size_t block_size) = 0;
  // Starts from orthonormal vectors of known energies without computing H c. That is enough for
  // compress(), sample(), stored_second_order() and the outer gains of a survey, and no more.
  virtual void inspect(const ExpansionView& start, const std::vector<double>& energies) = 0;

  // Rebuilds b outside the variational set with this tau, which later steps use too. Until the
  // first call there is no such b. An infinite tau only notes who the members are. With a slice,
  // b and all sums and samples outside the set are confined to it, and no step may follow.
  // A table that is made large enough for the `entries` expected is filled faster.
  virtual void compress(double tau, Slice slice = {}, std::size_t entries = 0) = 0;
  // Straight after that: adds the terms from tau down to `least`, but only to the entries that
  // there are. Those hold the best determinants, and the table does not grow.
  virtual void sharpen(double least) = 0;
  // Sets tau for later steps, without a rebuild.
  virtual void set_tau(double tau) = 0;
  virtual void limit_table(std::size_t bytes) = 0;
  // Frees all that store() does not need.
  virtual void finish() = 0;

  virtual Survey survey(const SurveyRequest& request) = 0;
  // Up to `steps` steps of up to `block_size` queued coordinates. It ends early when the queue is
  // empty or the mean step falls below `step_tolerance`.
  virtual void advance(std::size_t block_size, std::size_t steps, double relative_tolerance,
                       double step_tolerance) = 0;
  // One step over members: the `count` heaviest of all, or else this rank's first `count`. It
  // empties the queue.
  virtual void relax(std::size_t count, bool heaviest, double relative_tolerance) = 0;

  // Both need compress() first.
  virtual SampledGains sample(const SampleRequest& request) = 0;
  virtual StoredTerms stored_second_order() = 0;

  virtual EngineStatus status() const = 0;
  // The first `count` basis functions, the roots on them and, unless null, H times the roots.
  virtual void store(std::size_t count, std::uint64_t* determinants, double* values,
                     double* products) const = 0;
};

}  // namespace mcdfci
