#include "dense/subspace.hpp"

#include <cfloat>
#include <cmath>

namespace mcdfci::dense {
namespace {

constexpr double kRoundings = 32;

Rows enlarged(const Rows& rows, std::size_t count, std::size_t length) {
  Rows result = Rows::zeros(count, length);
  for (std::size_t row = 0; row < std::min(count, rows.size()); ++row) {
    std::copy_n(rows[row], std::min(rows.length(), result.length()), result[row]);
  }
  return result;
}

Rows identity(std::size_t size) {
  Rows result = Rows::zeros(size, size);
  for (std::size_t row = 0; row < size; ++row) {
    result[row][row] = 1;
  }
  return result;
}

}  // namespace

double degeneracy_tolerance(const std::vector<double>& values) {
  return kRoundings * DBL_EPSILON * std::max(std::abs(values.front()), std::abs(values.back()));
}

Subspace::Subspace(const SectorHamiltonian& hamiltonian, Team& team)
    : hamiltonian_(hamiltonian),
      team_(team),
      sweeper_(hamiltonian.simd(), hamiltonian.length(), team) {}

Vectors Subspace::candidates(std::size_t count) {
  for (Vectors* vectors : {&basis_, &images_}) {
    while (vectors->size() < size_ + count) {
      storage_.emplace_back().resize(hamiltonian_.length());
      vectors->push_back(storage_.back().data());
    }
  }
  return slice(basis_, size_, size_ + count);
}

std::size_t Subspace::extend(const std::vector<std::size_t>& chosen) {
  for (std::size_t at = 0; at < chosen.size(); ++at) {
    std::swap(basis_[size_ + at], basis_[size_ + chosen[at]]);
  }
  const std::size_t first = size_;
  const std::size_t size = sweeper_.orthonormalise(slice(basis_, 0, first + chosen.size()), first);
  if (size == first) {
    return 0;
  }
  hamiltonian_.multiply(&basis_[first], &images_[first], size - first, team_);
  const auto products = sweeper_.overlaps(slice(basis_, 0, size), slice(images_, first, size));
  const Team::Shield shield(team_);
  projection_ = enlarged(projection_, size, size);
  earlier_ = first == 0 ? identity(size) : enlarged(coefficients_, first, size);
  for (std::size_t row = first; row < size; ++row) {
    for (std::size_t column = 0; column <= row; ++column) {
      projection_[row][column] = projection_[column][row] = products[(row - first) * size + column];
    }
  }
  diagonalise();
  size_ = size;
  return size - first;
}

void Subspace::diagonalise() {
  const std::size_t size = projection_.size();
  const Spectrum spectrum(enlarged(projection_, size, size), hamiltonian_.simd(), team_);
  coefficients_ = spectrum.vectors(size, team_);
  values_ = spectrum.values();
  align(coefficients_, values_, degeneracy_tolerance(values_), earlier_, hamiltonian_.simd());
}

void Subspace::adopt(const std::vector<double>& values) {
  const std::size_t length = hamiltonian_.length();
  for (std::size_t k = 0; k < values.size(); ++k) {
    std::swap(basis_[k], basis_[size_ + k]);
    std::transform(basis_[k], basis_[k] + length, images_[k],
                   [value = values[k]](double coefficient) { return value * coefficient; });
  }
  size_ = values.size();
  values_ = values;
  take_as_ritz_vectors();
}

void Subspace::take_as_ritz_vectors() {
  coefficients_ = identity(size_);
  projection_ = identity(size_);
  for (std::size_t k = 0; k < size_; ++k) {
    projection_[k][k] = values_[k];
  }
  earlier_ = {};
}

void Subspace::restart(std::size_t kept, const std::vector<std::size_t>& moving) {
  const Team::Shield shield(team_);
  const Simd& simd = hamiltonian_.simd();
  // The moves are expressed over the Ritz vectors that are given up, in which H is diagonal. So
  // they are orthogonal to the kept ones however small they are, and H couples them to none.
  const std::size_t rest = size_ - kept;
  const Rows moves = Rows::zeros(moving.size(), rest);
  for (std::size_t at = 0; at < moving.size(); ++at) {
    if (moving[at] < earlier_.size()) {
      simd.dots(earlier_[moving[at]], coefficients_.all() + kept, rest, 0, coefficients_.length(),
                moves[at]);
    }
  }
  const std::size_t count = rest == 0 || moving.empty()
                                ? 0
                                : Sweeper(simd, moves.length(), team_)
                                      .orthonormalise({moves.all(), moves.all() + moves.size()}, 0);
  const Rows weights = enlarged(coefficients_, kept + count, size_);
  std::vector<double> values(values_.data(), values_.data() + kept);
  if (count > 0) {
    Rows coupling = Rows::zeros(count, count);
    for (std::size_t a = 0; a < count; ++a) {
      for (std::size_t b = 0; b < count; ++b) {
        for (std::size_t j = 0; j < rest; ++j) {
          coupling[a][b] += moves[a][j] * moves[b][j] * values_[kept + j];
        }
      }
    }
    const Spectrum spectrum(std::move(coupling), simd, team_);
    const Rows mixing = spectrum.vectors(count, team_);
    std::vector<double> move(moves.length());
    for (std::size_t a = 0; a < count; ++a) {
      simd.combine(moves.all(), mixing[a], count, 0, move.size(), move.data());
      simd.combine(coefficients_.all() + kept, move.data(), rest, 0, weights.length(),
                   weights[kept + a]);
      values.push_back(spectrum.values()[a]);
    }
  }
  for (const Vectors* vectors : {&basis_, &images_}) {
    sweeper_.combine(slice(*vectors, 0, size_), weights, slice(*vectors, 0, values.size()));
  }
  size_ = values.size();
  values_ = std::move(values);
  take_as_ritz_vectors();
}

void Subspace::shrink() {
  basis_.resize(size_);
  images_.resize(size_);
  const auto is_spare = [&](const Buffer<double>& buffer) {
    return std::count(basis_.begin(), basis_.end(), buffer.data()) == 0 &&
           std::count(images_.begin(), images_.end(), buffer.data()) == 0;
  };
  storage_.erase(std::remove_if(storage_.begin(), storage_.end(), is_spare), storage_.end());
}

}  // namespace mcdfci::dense
