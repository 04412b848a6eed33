#include "dense/layout.hpp"

#include <cmath>

namespace mcdfci::dense {

Layout::Layout(const Strings& alpha, const Strings& beta, int label, int parity)
    : alpha_(alpha), beta_(beta), label_(label), parity_(parity) {
  slots_.fill(-1);
  for (const int own : alpha.labels()) {
    const std::size_t columns = beta.count(own ^ label);
    if (columns == 0) {
      continue;
    }
    const Block block{
        own, own ^ label, alpha.count(own), columns, row_stride(columns), unpacked_size_, size_};
    slots_[own] = static_cast<int>(blocks_.size());
    blocks_.push_back(block);
    unpacked_size_ = block.at(block.rows);
    size_ = row_length(block, 1) == 0 ? size_ : row_start(block, block.rows);
  }
}

std::vector<Band> Layout::bands(std::size_t most_rows) const {
  std::vector<Band> bands;
  for (const Block& block : blocks_) {
    const std::size_t count = Team::pieces(block.rows, most_rows);
    for (std::size_t band = 0; band < count; ++band) {
      bands.push_back({&block, block.rows * band / count, block.rows * (band + 1) / count});
    }
  }
  return bands;
}

StringPair Layout::determinant(std::size_t function) const {
  const auto starts_later = [](std::size_t at, const Block& block) { return at < block.first; };
  const Block& block = *--std::upper_bound(blocks_.begin(), blocks_.end(), function, starts_later);
  const std::size_t within = function - block.first;
  if (!triangles()) {
    return determinant(block, within / block.columns, within % block.columns);
  }
  auto row = static_cast<std::size_t>(std::sqrt(2 * static_cast<double>(within))) + 1;
  while (row_start(block, row) > function) {
    --row;
  }
  return determinant(block, row, function - row_start(block, row));
}

std::optional<std::pair<std::size_t, double>> Layout::find(StringPair determinant) const {
  if (!alpha_.contains(determinant[0]) || !beta_.contains(determinant[1])) {
    return std::nullopt;
  }
  int own = alpha_.label_of(determinant[0]);
  const int other = beta_.label_of(determinant[1]);
  if ((own ^ other) != label_ || (parity_ < 0 && determinant[0] == determinant[1])) {
    return std::nullopt;
  }
  double sign = 1;
  if (parity_ != 0 && std::pair(own, determinant[0]) < std::pair(other, determinant[1])) {
    std::swap(determinant[0], determinant[1]);
    own = other;
    sign = parity_;
  }
  const std::size_t row = alpha_.place_of(determinant[0]);
  return std::pair(row_start(*block(own), row) + beta_.place_of(determinant[1]), sign);
}

// Calls open(function, place, mirrored place) or closed(function, place), tile by tile.
template <class Open, class Closed>
void Layout::for_each_function(const Band& band, Open&& open, Closed&& closed) const {
  constexpr std::size_t kTile = 32;
  const Block own = *band.block;
  const Block mirror = *block(own.beta_label);
  const std::size_t longest = row_length(own, band.end - 1);
  for (std::size_t tile = 0; tile < longest; tile += kTile) {
    for (std::size_t row = band.begin; row < band.end; ++row) {
      const std::size_t start = row_start(own, row);
      const std::size_t end = std::min(tile + kTile, triangles() ? row : own.columns);
      for (std::size_t column = tile; column < end; ++column) {
        open(start + column, own.at(row, column), mirror.at(column, row));
      }
    }
  }
  for (std::size_t row = band.begin; closed_shells() > 0 && row < band.end; ++row) {
    closed(row_start(own, row) + row, own.at(row, row));
  }
}

void Layout::unpack(const Band& band, const double* packed, double* matrix) const {
  const Block& own = *band.block;
  for (std::size_t row = band.begin; row < band.end; ++row) {
    std::fill(matrix + own.at(row, own.columns), matrix + own.at(row + 1), 0);
    if (parity_ == 0) {
      std::copy_n(packed + row_start(own, row), own.columns, matrix + own.at(row));
    } else if (parity_ < 0 && triangles()) {
      matrix[own.at(row, row)] = 0;
    }
  }
  if (parity_ != 0) {
    const double sign = parity_;
    for_each_function(
        band,
        [=](std::size_t function, std::size_t place, std::size_t mirrored) {
          const double value = M_SQRT1_2 * packed[function];
          matrix[place] = value;
          matrix[mirrored] = sign * value;
        },
        [=](std::size_t function, std::size_t place) { matrix[place] = packed[function]; });
  }
}

void Layout::add_packed(const Band& band, const double* matrix, double* packed) const {
  if (parity_ != 0) {
    const double sign = parity_;
    for_each_function(
        band,
        [=](std::size_t function, std::size_t place, std::size_t mirrored) {
          packed[function] += M_SQRT2 * (matrix[place] + sign * matrix[mirrored]);
        },
        [=](std::size_t function, std::size_t place) { packed[function] += 2 * matrix[place]; });
    return;
  }
  const Block& own = *band.block;
  for (std::size_t row = band.begin; row < band.end; ++row) {
    double* target = packed + row_start(own, row);
    const double* source = matrix + own.at(row);
    for (std::size_t column = 0; column < own.columns; ++column) {
      target[column] += source[column];
    }
  }
}

}  // namespace mcdfci::dense
