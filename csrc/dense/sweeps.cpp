#include "dense/sweeps.hpp"

#include <cmath>
#include <numeric>

namespace mcdfci::dense {
namespace {

// Tasks are long enough to repay waking a thread, and few enough that their sums take no room.
constexpr std::size_t kLeastTask = 32 * Sweeper::kPiece;
constexpr std::size_t kMostTasks = 256;
// Overlaps of this size are the rounding of their own sums.
constexpr double kOrthogonal = 1e-14;
constexpr int kMostPasses = 4;
// A vector whose new direction has less than this share of its squared norm has only noise to add.
constexpr double kDependent = 1e-13;

bool are_orthonormal(const std::vector<double>& overlaps, std::size_t first, std::size_t count) {
  for (std::size_t at = 0; at < overlaps.size(); ++at) {
    if (std::abs(overlaps[at] - (at % count == first + at / count ? 1 : 0)) > kOrthogonal) {
      return false;
    }
  }
  return true;
}

// Gram-Schmidt on the overlaps alone. Gives a row of weights for each vector from `first` on that
// is independent, and returns their number.
std::size_t orthonormal_weights(const std::vector<double>& overlaps, std::size_t first,
                                std::size_t count, const Rows& weights) {
  std::size_t kept = 0;
  for (std::size_t k = 0; first + k < count; ++k) {
    const double* own = &overlaps[k * count];
    double* row = weights[kept];
    std::fill_n(row, count, 0);
    row[first + k] = 1;
    double square = own[first + k];
    for (std::size_t j = 0; j < first; ++j) {
      row[j] = -own[j];
      square -= own[j] * own[j];
    }
    for (std::size_t earlier = 0; earlier < kept; ++earlier) {
      const double overlap = std::inner_product(own, own + count, weights[earlier], 0.0);
      for (std::size_t j = 0; j < count; ++j) {
        row[j] -= overlap * weights[earlier][j];
      }
      square -= overlap * overlap;
    }
    if (square > kDependent * own[first + k]) {
      const double factor = 1 / std::sqrt(square);
      std::for_each(row, row + count, [factor](double& weight) { weight *= factor; });
      ++kept;
    }
  }
  return kept;
}

}  // namespace

std::vector<double> Sweeper::sweep(std::size_t sums, std::size_t scratch_rows,
                                   const std::function<void(const Piece&)>& visit) const {
  const std::size_t grain =
      std::max(kLeastTask, Team::pieces(length_, kMostTasks * kPiece) * kPiece);
  const std::size_t tasks = Team::pieces(length_, grain);
  std::vector<double> partial(tasks * sums, 0);
  const Rows scratch(tasks > 1 ? team_.threads() : 1, scratch_rows * kPiece);
  team_.for_each(tasks, [&](std::size_t task, int worker) {
    std::vector<double> own(sums, 0);
    const std::size_t end = std::min(length_, (task + 1) * grain);
    for (std::size_t begin = task * grain; begin < end; begin += kPiece) {
      visit({begin, std::min(end, begin + kPiece), own.data(), scratch[worker]});
    }
    std::copy(own.begin(), own.end(), partial.data() + task * sums);
  });
  for (std::size_t at = sums; at < partial.size(); ++at) {
    partial[at % sums] += partial[at];
  }
  partial.resize(sums);
  return partial;
}

void Sweeper::add_overlaps(const Vectors& left, const Vectors& right, const Piece& piece) const {
  for (std::size_t k = 0; k < right.size(); ++k) {
    simd_.dots(right[k], left.data(), left.size(), piece.begin, piece.end,
               piece.sums + k * left.size());
  }
}

std::vector<double> Sweeper::overlaps(const Vectors& left, const Vectors& right) const {
  return sweep(left.size() * right.size(), 0,
               [&](const Piece& piece) { add_overlaps(left, right, piece); });
}

std::vector<double> Sweeper::combine(const Vectors& inputs, const Rows& weights,
                                     const Vectors& outputs, bool measured) const {
  const std::size_t count = outputs.size();
  return sweep(measured ? inputs.size() * count : 0, count, [&](const Piece& piece) {
    for (std::size_t k = 0; k < count; ++k) {
      simd_.combine(inputs.data(), weights[k], inputs.size(), piece.begin, piece.end,
                    piece.scratch + k * kPiece);
    }
    for (std::size_t k = 0; k < count; ++k) {
      std::copy_n(piece.scratch + k * kPiece, piece.end - piece.begin, outputs[k] + piece.begin);
    }
    if (measured) {
      add_overlaps(inputs, outputs, piece);
    }
  });
}

std::size_t Sweeper::orthonormalise(const Vectors& vectors, std::size_t first) const {
  std::size_t count = vectors.size();
  std::vector<double> products = overlaps(vectors, slice(vectors, first, count));
  for (int pass = 0; pass < kMostPasses && !are_orthonormal(products, first, count); ++pass) {
    const Rows weights(count - first, count);
    const std::size_t left = first + orthonormal_weights(products, first, count, weights);
    products = combine(slice(vectors, 0, count), weights, slice(vectors, first, left), true);
    if (left < count) {
      count = left;
      products = overlaps(slice(vectors, 0, count), slice(vectors, first, count));
    }
  }
  return count;
}

}  // namespace mcdfci::dense
