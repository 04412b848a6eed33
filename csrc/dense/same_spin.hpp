// The part of H that moves electrons of one spin alone, as a matrix over that spin's strings.
#pragma once

#include "dense/elements.hpp"
#include "support/buffer.hpp"
#include "support/team.hpp"

namespace mcdfci::dense {

// A row for each string. Columns are numbered within their label.
struct SparseRows {
  std::vector<std::size_t> starts;
  Buffer<std::uint32_t> columns;
  Buffer<double> values;

  SparseRowsView view(std::size_t first, std::size_t count) const {
    return {count, &starts[first], columns.data(), values.data()};
  }
};

// Its rows are built in batches, and kept only if there is one. Otherwise a space with few strings
// of the other spin would have all of its H stored.
class SameSpinOperator {
 public:
  // The rows of one label in a batch. They begin at a multiple of kPack within the label.
  struct Part {
    std::size_t first;
    SparseRowsView matrix;
  };

  SameSpinOperator(const Elements& elements, const Strings& strings, int spin,
                   std::size_t batch_entries);

  double entries_per_string() const { return entries_per_string_; }
  std::size_t batches() const { return bounds_.size() - 1; }
  void load(std::size_t batch, Team& team);
  Part part(int label) const;

 private:
  struct Double {
    Bits targets;
    double value;
  };

  std::size_t list_doubles();
  void add_row(Bits string);

  const Elements& elements_;
  const Strings& strings_;
  int spin_;
  std::vector<std::vector<Double>> doubles_;  // for each pair i > j, the pairs that it can move to
  double entries_per_string_ = 0;
  std::vector<std::size_t> bounds_{0};
  std::size_t loaded_ = SIZE_MAX;
  SparseRows rows_;
};

}  // namespace mcdfci::dense
