#include "dense/solver.hpp"

#include <cfloat>
#include <cmath>
#include <numeric>
#include <stdexcept>

namespace mcdfci::dense {
namespace {

// Up to here a full diagonalisation costs no more than iterating would.
constexpr std::size_t kWholeSize = 300;
// The low block is diagonalised for the price of a few products, within these bounds. It has room
// for the spin couplings of each root.
constexpr std::size_t kLeastBlock = 24;
constexpr std::size_t kLargestBlock = 200;
constexpr std::size_t kBlockPerRoot = 4;
// The norm of the random part of a start. A state that the low block misses must still show in the
// residual when the others have converged.
constexpr double kNoise = 0.25;
// An eigenvector of the low block with more weight than this in the known roots is one of them.
constexpr double kKnownWeight = 0.5;
// Ritz vectors above the roots that a restart keeps: they hold the slowest part of the error.
constexpr std::size_t kGuards = 2;

// Room for the roots, their last moves and the guards, and for two or more steps between restarts.
std::size_t capacity(std::size_t roots) { return 4 * roots + 2 * kGuards; }

std::vector<std::size_t> first_numbers(std::size_t count) {
  std::vector<std::size_t> numbers(count);
  std::iota(numbers.begin(), numbers.end(), 0);
  return numbers;
}

}  // namespace

bool Solver::is_whole(std::size_t size, std::size_t roots) {
  return size <= std::max(kWholeSize, 3 * capacity(roots));
}

std::size_t Solver::vectors_held(std::size_t roots) { return 2 * capacity(roots) + 1; }

Solver::Solver(Operators& operators, int label, int parity, Team team)
    : team_(std::move(team)),
      hamiltonian_(operators, label, parity, team_),
      subspace_(hamiltonian_, team_) {}

void Solver::start(std::size_t roots, const ExpansionView* start, std::size_t trusted) {
  const std::size_t given = start == nullptr ? 0 : std::min<std::size_t>(start->columns, roots);
  const std::size_t length = hamiltonian_.length();
  if (is_whole(hamiltonian_.size(), roots)) {
    const Rows references = Rows::zeros(given, length);
    if (given > 0) {
      scatter(hamiltonian_.layout(), *start, references.all(), given, team_);
    }
    solve_whole(roots, references);
    return;
  }
  prepare_block(roots);
  const Vectors columns = subspace_.candidates(given);
  for (double* column : columns) {
    std::fill_n(column, length, 0);
  }
  if (given > 0) {
    scatter(hamiltonian_.layout(), *start, columns.data(), given, team_);
    const std::size_t independent = subspace_.sweeper().orthonormalise(columns, 0);
    for (std::size_t k = trusted; k < independent; ++k) {
      block_->add_noise(columns[k], kNoise, draws_++, team_);
    }
    subspace_.extend(first_numbers(independent));
  }
  add_starts(subspace_.size(), roots);
  measure(roots, {});
}

void Solver::resize(std::size_t wanted) {
  if (released_) {
    throw std::logic_error("the solver has been released");
  }
  corrections_ready_ = false;
  if (whole() || is_whole(hamiltonian_.size(), wanted)) {
    solve_whole(wanted, ritz_vectors(subspace_.basis()));
    return;
  }
  const std::size_t known = roots();
  if (wanted > known) {
    prepare_block(wanted);
    subspace_.restart(std::min(subspace_.size(), known + kGuards), {});
    add_starts(known, wanted);
  } else if (subspace_.size() + wanted > capacity(wanted)) {
    subspace_.restart(wanted + kGuards, first_numbers(wanted));
    subspace_.shrink();
  }
  measure(wanted, {});
}

void Solver::solve_whole(std::size_t roots, const Rows& references) {
  const std::size_t size = hamiltonian_.size();
  if (!spectrum_) {
    spectrum_ = std::make_unique<Spectrum>(
        Rows(hamiltonian_.submatrix(first_numbers(size), team_), size, size), hamiltonian_.simd(),
        team_);
  }
  std::vector<double> values = spectrum_->values();
  const double tolerance = degeneracy_tolerance(values);
  const auto level_end =
      std::upper_bound(values.begin(), values.end(), values[roots - 1] + tolerance);
  const Rows vectors = spectrum_->vectors(level_end - values.begin(), team_);
  align(vectors, values, tolerance, references, hamiltonian_.simd());
  values.resize(roots);
  const Vectors room = subspace_.candidates(roots);
  for (std::size_t k = 0; k < roots; ++k) {
    std::copy_n(vectors[k], vectors.length(), room[k]);
  }
  subspace_.adopt(values);
  for (double& value : values) {
    value += hamiltonian_.shift();
  }
  status_ = {values, std::vector<double>(roots, tolerance), std::vector<double>(roots, 0)};
}

void Solver::prepare_block(std::size_t roots) {
  const auto affordable = static_cast<std::size_t>(std::cbrt(hamiltonian_.work()) / 2);
  const std::size_t size =
      std::max(std::min(affordable, kLargestBlock), kLeastBlock + kBlockPerRoot * roots);
  if (!block_ || block_->functions().size() < size) {
    block_ = std::make_unique<LowBlock>(hamiltonian_, size, team_);
  }
}

// The lowest eigenvectors of the low block that the first `known` roots do not hold already.
void Solver::add_starts(std::size_t known, std::size_t roots) {
  if (known == roots) {
    return;
  }
  const std::vector<std::size_t>& functions = block_->functions();
  const Vectors basis = subspace_.basis();
  const auto is_known = [&](const double* vector) {
    std::vector<double> overlaps(basis.size(), 0);
    for (std::size_t j = 0; j < basis.size(); ++j) {
      for (std::size_t at = 0; at < functions.size(); ++at) {
        overlaps[j] += vector[at] * basis[j][functions[at]];
      }
    }
    double weight = 0;
    for (std::size_t k = 0; k < known; ++k) {
      const double* root = subspace_.coefficients()[k];
      weight += std::pow(std::inner_product(overlaps.begin(), overlaps.end(), root, 0.0), 2);
    }
    return weight > kKnownWeight;
  };
  std::size_t level = 0;
  for (double* column : subspace_.candidates(roots - known)) {
    while (is_known(block_->vectors()[level])) {
      ++level;
    }
    std::fill_n(column, hamiltonian_.length(), 0);
    for (std::size_t at = 0; at < functions.size(); ++at) {
      column[functions[at]] = block_->vectors()[level][at];
    }
    block_->add_noise(column, kNoise, draws_++, team_);
    ++level;
  }
  subspace_.extend(first_numbers(roots - known));
  if (subspace_.size() < roots) {
    throw std::logic_error("random start vectors are not independent");
  }
}

bool Solver::step(const std::vector<std::size_t>& moving) {
  if (released_) {
    throw std::logic_error("the solver has been released");
  }
  if (whole()) {
    return false;
  }
  if (!corrections_ready_) {
    measure(roots(), {});
  }
  corrections_ready_ = false;
  if (subspace_.extend(moving) == 0) {
    return false;
  }
  measure(roots(), moving);
  return true;
}

// Brings the status up to date, and leaves M^-1 r of each root as the subspace's candidates.
void Solver::measure(std::size_t roots, const std::vector<std::size_t>& moving) {
  const Team::Shield shield(team_);
  if (subspace_.size() + roots > capacity(roots)) {
    subspace_.restart(roots + kGuards, moving);
  }
  const Simd& simd = hamiltonian_.simd();
  const std::size_t size = subspace_.size();
  const std::vector<double>& values = subspace_.values();
  const std::vector<std::size_t>& functions = block_->functions();
  const Vectors corrections = subspace_.candidates(roots);
  Vectors terms = subspace_.images();
  for (double* vector : subspace_.basis()) {
    terms.push_back(vector);
  }
  // What the low block leaves out lowers its levels, and M cannot tell closer energies apart.
  std::vector<double> floors(roots);
  const Rows weights(roots, 2 * size);
  const double least = std::sqrt(DBL_EPSILON) * std::abs(block_->values().back()) + DBL_EPSILON;
  for (std::size_t k = 0; k < roots; ++k) {
    floors[k] = std::max({std::abs(block_->values()[0] - values[0]),
                          std::abs(block_->values()[k] - values[k]), least});
    for (std::size_t j = 0; j < size; ++j) {
      weights[k][j] = subspace_.coefficients()[k][j];
      weights[k][size + j] = -values[k] * weights[k][j];
    }
  }
  const auto sums = subspace_.sweeper().sweep(2 * roots, 1, [&](const Sweeper::Piece& piece) {
    const std::size_t length = piece.end - piece.begin;
    for (std::size_t k = 0; k < roots; ++k) {
      const std::array<double*, 2> pair{piece.scratch, corrections[k] + piece.begin};
      simd.combine(terms.data(), weights[k], terms.size(), piece.begin, piece.end, pair[0]);
      simd.divide(pair[0], hamiltonian_.diagonal() + piece.begin, values[k], floors[k], length,
                  pair[1]);
      simd.dots(pair[0], pair.data(), 2, 0, length, piece.sums + 2 * k);
    }
  });
  Status status;
  std::vector<double> residual(padded(functions.size()), 0);
  for (std::size_t k = 0; k < roots; ++k) {
    for (std::size_t at = 0; at < functions.size(); ++at) {
      const std::size_t function = functions[at];
      const double distance = std::abs(hamiltonian_.diagonal()[function] - values[k]);
      residual[at] = corrections[k][function] * std::max(distance, floors[k]);
    }
    const std::vector<double> solution = block_->solve(residual.data(), values[k], floors[k]);
    double gain = sums[2 * k + 1];
    for (std::size_t at = 0; at < functions.size(); ++at) {
      double& correction = corrections[k][functions[at]];
      gain += residual[at] * (solution[at] - correction);
      correction = solution[at];
    }
    status.energies.push_back(values[k] + hamiltonian_.shift());
    status.residuals.push_back(std::sqrt(sums[2 * k]));
    status.gains.push_back(std::max(gain, 0.0));
  }
  status_ = std::move(status);
  corrections_ready_ = true;
}

Rows Solver::ritz_vectors(const Vectors& over) const {
  Rows vectors(roots(), hamiltonian_.length());
  subspace_.sweeper().combine(over, subspace_.coefficients(),
                              {vectors.all(), vectors.all() + roots()});
  return vectors;
}

Listing Solver::list(std::size_t most, bool with_products) {
  const Team::Shield shield(team_);
  const Rows vectors = ritz_vectors(subspace_.basis());
  const Rows products = with_products ? ritz_vectors(subspace_.images()) : Rows();
  for (std::size_t k = 0; k < products.size(); ++k) {
    hamiltonian_.simd().add_two(products[k], hamiltonian_.shift(), vectors[k], 0, vectors[k],
                                vectors.length());
  }
  return list_by_weight(hamiltonian_.layout(), vectors, products, most);
}

std::vector<double> Solver::spin_exchange() {
  const Team::Shield shield(team_);
  const Rows vectors = ritz_vectors(subspace_.basis());
  const Rows image = Rows::zeros(1, hamiltonian_.length());
  std::vector<double> matrix;
  for (std::size_t k = 0; k < roots(); ++k) {
    hamiltonian_.exchange_spins(vectors[k], image[0], team_);
    const auto row =
        subspace_.sweeper().overlaps({vectors.all(), vectors.all() + roots()}, {image[0]});
    matrix.insert(matrix.end(), row.begin(), row.end());
  }
  return matrix;
}

void Solver::release() {
  if (subspace_.size() > roots()) {
    subspace_.restart(roots(), {});
  }
  subspace_.shrink();
  hamiltonian_.release();
  block_.reset();
  released_ = true;
}

}  // namespace mcdfci::dense
