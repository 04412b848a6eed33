#include "dense/spectrum.hpp"

#include <cfloat>
#include <cmath>
#include <numeric>

namespace mcdfci::dense {
namespace {

// Smaller matrices are done before a look at the clock would matter.
constexpr std::size_t kLeastPolledRows = 128;

double dot(const Simd& simd, const double* a, const double* b, std::size_t length) {
  double sum = 0;
  simd.dots(a, &b, 1, 0, length, &sum);
  return sum;
}

}  // namespace

Spectrum::Spectrum(Rows matrix, const Simd& simd, Team& team)
    : simd_(simd), reflectors_(std::move(matrix)), values_(reflectors_.size()) {
  diagonalise(reduce(team), team);
  order_.resize(values_.size());
  std::iota(order_.begin(), order_.end(), 0);
  std::stable_sort(order_.begin(), order_.end(),
                   [&](std::size_t a, std::size_t b) { return values_[a] < values_[b]; });
  std::sort(values_.begin(), values_.end());
}

// Leaves the diagonal in values_, and in row i the v of a reflection 1 - v v^T of the first i
// coordinates. Returns the elements (i, i + 1).
std::vector<double> Spectrum::reduce(Team& team) {
  const Rows& matrix = reflectors_;
  std::vector<double> couplings(matrix.size(), 0);
  std::vector<double> image(matrix.length());
  for (std::size_t i = matrix.size(); i-- > 0;) {
    double* v = matrix[i];
    values_[i] = v[i];
    std::fill(v + i, v + matrix.length(), 0);
    const std::size_t length = padded(i);
    const double square = dot(simd_, v, v, length);
    if (square < DBL_MIN / DBL_EPSILON) {
      std::fill_n(v, i, 0);
      continue;
    }
    couplings[i - 1] = -std::copysign(std::sqrt(square), v[i - 1]);
    const double factor = 1 / std::sqrt(square - couplings[i - 1] * v[i - 1]);
    v[i - 1] -= couplings[i - 1];
    std::for_each(v, v + i, [factor](double& value) { value *= factor; });
    simd_.combine(matrix.all(), v, i, 0, length, image.data());
    std::fill(image.data() + i, image.data() + length, 0);
    simd_.add_two(image.data(), -dot(simd_, v, image.data(), length) / 2, v, 0, v, length);
    for (std::size_t row = 0; row < i; ++row) {
      simd_.add_two(matrix[row], -v[row], image.data(), -image[row], v, length);
    }
    if (i > kLeastPolledRows) {
      team.poll();
    }
  }
  return couplings;
}

void Spectrum::diagonalise(std::vector<double> couplings, Team& team) {
  const std::size_t size = values_.size();
  double norm = 0;
  for (std::size_t i = 0; i < size; ++i) {
    norm = std::max(norm, std::abs(values_[i]) + std::abs(couplings[i]));
  }
  rotations_.reserve(size * size * 5 / 4);
  for (std::size_t first = 0; first < size;) {
    std::size_t last = first;
    while (last + 1 < size && std::abs(couplings[last]) > DBL_EPSILON / 2 * norm) {
      ++last;
    }
    if (last == first) {
      ++first;
    } else {
      sweep(couplings, first, last);
    }
    if (size > kLeastPolledRows) {
      team.poll();
    }
  }
}

// One QL step with Wilkinson's shift, which chases a bulge from `last` up to `first`.
void Spectrum::sweep(std::vector<double>& couplings, std::size_t first, std::size_t last) {
  std::vector<double>& diagonal = values_;
  const double ratio = (diagonal[first + 1] - diagonal[first]) / (2 * couplings[first]);
  double pivot = diagonal[last] - diagonal[first] +
                 couplings[first] / (ratio + std::copysign(std::sqrt(ratio * ratio + 1), ratio));
  double sine = 1;
  double cosine = 1;
  double moved = 0;
  for (std::size_t i = last; i-- > first;) {
    const double bulge = sine * couplings[i];
    const double rest = cosine * couplings[i];
    const double radius = std::sqrt(bulge * bulge + pivot * pivot);
    couplings[i + 1] = radius;
    if (radius == 0) {
      diagonal[i + 1] -= moved;
      couplings[last] = 0;
      return;
    }
    sine = bulge / radius;
    cosine = pivot / radius;
    const double lower = diagonal[i + 1] - moved;
    const double mixed = (diagonal[i] - lower) * sine + 2 * cosine * rest;
    moved = sine * mixed;
    diagonal[i + 1] = lower + moved;
    pivot = cosine * mixed - rest;
    rotations_.push_back({i, cosine, sine});
  }
  diagonal[first] -= moved;
  couplings[first] = pivot;
  couplings[last] = 0;
}

Rows Spectrum::columns(std::size_t count, Team& team) const {
  const std::size_t size = values_.size();
  Rows result = Rows::zeros(size, count);
  const std::size_t length = result.length();
  for (std::size_t k = 0; k < count; ++k) {
    result[order_[k]][k] = 1;
  }
  for (std::size_t at = rotations_.size(); at-- > 0;) {
    const Rotation& turn = rotations_[at];
    simd_.rotate(result[turn.row], result[turn.row + 1], turn.cosine, turn.sine, length);
    if (at % (kLeastPolledRows * kLeastPolledRows) == 0) {
      team.poll();
    }
  }
  std::vector<double> overlaps(length);
  for (std::size_t i = 1; i < size; ++i) {
    const double* v = reflectors_[i];
    simd_.combine(result.all(), v, i, 0, length, overlaps.data());
    for (std::size_t row = 0; row < i; ++row) {
      simd_.add_two(result[row], -v[row], overlaps.data(), 0, overlaps.data(), length);
    }
    if (i > kLeastPolledRows) {
      team.poll();
    }
  }
  return result;
}

Rows Spectrum::vectors(std::size_t count, Team& team) const {
  const Rows transposed = columns(count, team);
  Rows result = Rows::zeros(count, values_.size());
  for (std::size_t i = 0; i < values_.size(); ++i) {
    for (std::size_t k = 0; k < count; ++k) {
      result[k][i] = transposed[i][k];
    }
  }
  return result;
}

void align(const Rows& vectors, const std::vector<double>& values, double tolerance,
           const Rows& references, const Simd& simd) {
  const std::size_t length = std::min(vectors.length(), references.length());
  for (std::size_t k = 0; k < std::min(vectors.size(), references.size()); ++k) {
    double own = dot(simd, vectors[k], references[k], length);
    for (std::size_t next = k + 1; next < vectors.size() && values[next] - values[k] <= tolerance;
         ++next) {
      const double other = dot(simd, vectors[next], references[k], length);
      if (const double radius = std::hypot(own, other); radius > DBL_EPSILON) {
        simd.rotate(vectors[k], vectors[next], own / radius, other / radius, vectors.length());
        own = radius;
      }
    }
    if (own < 0) {
      std::for_each(vectors[k], vectors[k] + vectors.length(), [](double& x) { x = -x; });
    }
  }
}

}  // namespace mcdfci::dense
