// Where the coefficients of one sector lie.
//
// Unpacked, a vector is a matrix (alpha string, beta string) for each alpha label, with padded
// rows. Packed, it has one number for each basis function: under spin flip, the blocks whose alpha
// label is the larger, or the lower triangles if the two labels are equal.
#pragma once

#include <optional>

#include "dense/elements.hpp"

namespace mcdfci::dense {

struct Block {
  int alpha_label = 0;
  int beta_label = 0;
  std::size_t rows = 0;
  std::size_t columns = 0;
  std::size_t stride = 0;
  std::size_t offset = 0;  // unpacked
  std::size_t first = 0;   // packed

  std::size_t at(std::size_t row, std::size_t column = 0) const {
    return offset + row * stride + column;
  }
};

// Some consecutive rows of a block.
struct Band {
  const Block* block;
  std::size_t begin;
  std::size_t end;
};

// Rows that lie a large power of two apart would compete for the same places in the caches.
constexpr std::size_t row_stride(std::size_t length) {
  return padded(length) + (padded(length) % 128 == 0 ? kPack : 0);
}

class Layout {
 public:
  Layout(const Strings& alpha, const Strings& beta, int label, int parity);

  int label() const { return label_; }
  int parity() const { return parity_; }
  std::size_t size() const { return size_; }
  std::size_t unpacked_size() const { return unpacked_size_; }
  std::size_t closed_shells() const { return parity_ > 0 && label_ == 0 ? alpha_.size() : 0; }
  std::size_t determinants() const { return parity_ == 0 ? size_ : 2 * size_ - closed_shells(); }
  const std::vector<Block>& blocks() const { return blocks_; }
  // Null if the sector has no determinant with that alpha label.
  const Block* block(int alpha_label) const {
    return slots_[alpha_label] < 0 ? nullptr : &blocks_[slots_[alpha_label]];
  }

  // All blocks, cut into nearly equal bands of at most so many rows.
  std::vector<Band> bands(std::size_t most_rows) const;

  // The packed part of a row: its first function, and how many of its leading columns it has.
  std::size_t row_start(const Block& block, std::size_t row) const {
    return block.first + (triangles() ? row * (row + parity_) / 2 : row * block.columns);
  }
  std::size_t row_length(const Block& block, std::size_t row) const {
    if (triangles()) {
      return parity_ > 0 ? row + 1 : row;
    }
    return parity_ != 0 && block.alpha_label < block.beta_label ? 0 : block.columns;
  }

  StringPair determinant(const Block& block, std::size_t row, std::size_t column) const {
    return {alpha_[alpha_.first(block.alpha_label) + row],
            beta_[beta_.first(block.beta_label) + column]};
  }
  StringPair determinant(std::size_t function) const;
  // The function that a determinant names and the sign between them, if it is in the sector.
  std::optional<std::pair<std::size_t, double>> find(StringPair determinant) const;

  // Both serve one band of the packed rows, and touch its mirror image too. Under spin flip,
  // `add_packed` adds the matrix and its flipped image.
  void unpack(const Band& band, const double* packed, double* matrix) const;
  void add_packed(const Band& band, const double* matrix, double* packed) const;

 private:
  bool triangles() const { return parity_ != 0 && label_ == 0; }
  template <class Open, class Closed>
  void for_each_function(const Band& band, Open&& open, Closed&& closed) const;

  const Strings& alpha_;
  const Strings& beta_;
  int label_;
  int parity_;
  std::vector<Block> blocks_;
  std::array<int, kLabels> slots_{};
  std::size_t size_ = 0;
  std::size_t unpacked_size_ = 0;
};

}  // namespace mcdfci::dense
