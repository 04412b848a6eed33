#include "linalg/eigensolver.hpp"

#include <array>
#include <cmath>
#include <numeric>

namespace mcdfci {
namespace {

constexpr std::size_t kGrain = 2048;
constexpr double kDenominatorFloor = 0.05;

double partial_dot(const Vector& a, const Vector& b, std::size_t begin, std::size_t end) {
  std::array<double, 4> sums{};
  for (; begin + 4 <= end; begin += 4) {
    for (std::size_t lane = 0; lane < 4; ++lane) {
      sums[lane] += a[begin + lane] * b[begin + lane];
    }
  }
  for (; begin < end; ++begin) {
    sums[0] += a[begin] * b[begin];
  }
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

double dot(const Vector& a, const Vector& b) {
  return partial_dot(a, b, 0, std::min(a.size(), b.size()));
}

// Threaded algebra on vectors of the bordered matrix's size.
class Algebra {
 public:
  Algebra(const BorderedMatrix& matrix, double scale, Team& team)
      : matrix_(matrix), floor_(kDenominatorFloor * scale), team_(team) {}

  std::size_t size() const { return matrix_.size(); }
  // Small matrices start no threads, and with many roots their solution still takes long.
  void poll() const { team_.poll(); }

  // Runs body(begin, end, sums) over ranges, and adds the ranges' `count` sums in order.
  template <class Body>
  Vector reduce(std::size_t count, Body&& body) const {
    Vector partial(Team::pieces(size(), kGrain) * count, 0);
    team_.for_ranges(size(), kGrain, [&](std::size_t begin, std::size_t end) {
      body(begin, end, partial.data() + begin / kGrain * count);
    });
    Vector sums(count, 0);
    for (std::size_t at = 0; at < partial.size(); ++at) {
      sums[at % count] += partial[at];
    }
    return sums;
  }

  // With the first `count` of the basis.
  Vector dots(const std::vector<Vector>& basis, const Vector& vector, std::size_t count) const {
    return reduce(count, [&](std::size_t begin, std::size_t end, double* sums) {
      for (std::size_t index = 0; index < count; ++index) {
        sums[index] = partial_dot(basis[index], vector, begin, end);
      }
    });
  }

  static void accumulate(const std::vector<Vector>& basis, const Vector& weights, Vector& target,
                         std::size_t begin, std::size_t end) {
    for (std::size_t index = 0; index < basis.size(); ++index) {
      const double weight = weights[index];
      const double* source = basis[index].data();
      for (std::size_t row = begin; row < end; ++row) {
        target[row] += weight * source[row];
      }
    }
  }

  // Adds a combination of the basis to `target`; returns its new squared norm.
  double add(const std::vector<Vector>& basis, const Vector& weights, Vector& target) const {
    return reduce(1, [&](std::size_t begin, std::size_t end, double* sums) {
      accumulate(basis, weights, target, begin, end);
      sums[0] = partial_dot(target, target, begin, end);
    })[0];
  }

  Vector combine(const std::vector<Vector>& basis, const Vector& weights) const {
    Vector sum(size(), 0);
    add(basis, weights, sum);
    return sum;
  }

  // Removes the part along an orthonormal basis; returns the squared norms of the two parts.
  std::array<double, 2> project_out(const std::vector<Vector>& basis, Vector& vector) const {
    Vector weights = dots(basis, vector, basis.size());
    for (double& weight : weights) {
      weight = -weight;
    }
    return {dot(weights, weights), add(basis, weights, vector)};
  }

  // False if nothing but rounding errors is left.
  bool orthonormalise(const std::vector<Vector>& basis, Vector& vector) const {
    auto [removed, left] = project_out(basis, vector);
    if (!(left > 1e-20 * removed)) {
      return false;
    }
    if (left < 1e-2 * removed) {
      left = project_out(basis, vector)[1];
    }
    const double factor = 1 / std::sqrt(left);
    for (double& value : vector) {
      value *= factor;
    }
    return true;
  }

  // The images of the vectors from `first` on, for which the block is read, and sent, only once.
  std::vector<Vector> images(const std::vector<Vector>& vectors, std::size_t first) const {
    const BlockMatrix& block = matrix_.block;
    const std::size_t width = vectors.size() - first;
    Vector array(width > 1 ? block.size() * width : 0);
    team_.for_ranges(width > 1 ? block.size() : 0, kGrain, [&](std::size_t begin, std::size_t end) {
      for (std::size_t at = 0; at < width; ++at) {
        for (std::size_t row = begin; row < end; ++row) {
          array[row * width + at] = vectors[first + at][row];
        }
      }
    });
    array = block.times(width > 1 ? array.data() : vectors[first].data(), width, team_);
    std::vector<Vector> images;
    images.reserve(width);
    for (std::size_t at = 0; at < width; ++at) {
      images.push_back(with_border(vectors[first + at], kGrain,
                                   [&](std::size_t row) { return array[row * width + at]; }));
    }
    return images;
  }

  // Needs a block that is not partial.
  template <class T>
  std::vector<T> multiply(const std::vector<T>& vector) const {
    const BlockMatrix& block = matrix_.block;
    return with_border(vector, std::is_same_v<T, double> ? 256 : 16, [&](std::size_t row) {
      return T(block.diagonal[row]) * vector[row] + block.row_times<T>(row, vector.data());
    });
  }

  // The whole product, given each row of the block's.
  template <class T, class BlockRow>
  std::vector<T> with_border(const std::vector<T>& vector, std::size_t grain,
                             BlockRow&& block_row) const {
    const BlockMatrix& block = matrix_.block;
    const std::size_t k = block.size();
    const std::size_t rank = matrix_.border.size();
    std::vector<T> image(size());
    std::vector<T> partial(Team::pieces(k, grain) * rank, T(0));
    const auto multiply_rows = [&](std::size_t piece, int /*worker*/) {
      const std::size_t end = std::min(k, (piece + 1) * grain);
      for (std::size_t row = piece * grain; row < end; ++row) {
        image[row] = block_row(row);
      }
      for (std::size_t direction = 0; direction < rank; ++direction) {
        T sum = 0;
        for (std::size_t row = piece * grain; row < end; ++row) {
          image[row] += T(matrix_.border[direction][row]) * vector[k + direction];
          sum += T(matrix_.border[direction][row]) * vector[row];
        }
        partial[piece * rank + direction] = sum;
      }
    };
    team_.for_each(Team::pieces(k, grain), multiply_rows,
                   block.values.size() + 8 * k > 100 * std::min<std::size_t>(grain, 256));
    if (rank > 0) {
      matrix_.corner.as<T>().apply(&vector[k], &image[k]);
    }
    for (std::size_t at = 0; at < partial.size(); ++at) {
      image[k + at % rank] += partial[at];
    }
    return image;
  }

  // A positive stand-in for the diagonal of the matrix less `value`.
  double denominator(std::size_t row, double value) const {
    const auto direction = static_cast<int>(row - matrix_.block.size());
    const double diagonal = row < matrix_.block.size() ? matrix_.block.diagonal[row]
                                                       : matrix_.corner(direction, direction);
    return std::max(std::abs(diagonal - value), floor_);
  }

 private:
  const BorderedMatrix& matrix_;
  double floor_;
  Team& team_;
};

Vector column(const Matrix<double>& matrix, int index) {
  Vector values(matrix.rows());
  for (int row = 0; row < matrix.rows(); ++row) {
    values[row] = matrix(row, index);
  }
  return values;
}

std::vector<Vector> solve_densely(const Algebra& algebra, int roots) {
  const auto size = static_cast<int>(algebra.size());
  std::vector<Vector> units(size, Vector(size, 0));
  for (int index = 0; index < size; ++index) {
    units[index][index] = 1;
  }
  const std::vector<Vector> images = algebra.images(units, 0);
  const Eigenpairs pairs = symmetric_eigenpairs(Matrix<double>::generate(
      size, size, [&](int i, int j) { return (images[i][j] + images[j][i]) / 2; }));
  std::vector<Vector> vectors;
  vectors.reserve(roots);
  for (int root = 0; root < roots; ++root) {
    vectors.push_back(column(pairs.vectors, root));
  }
  return vectors;
}

// Davidson's method. A restart keeps the lowest Ritz vectors and those of the iteration before,
// which preserves the convergence of an unrestarted run.
class Davidson {
 public:
  Davidson(const Algebra& algebra, const std::vector<Vector>& start)
      : algebra_(algebra), roots_(static_cast<int>(start.size())) {
    for (const Vector& vector : start) {
      extend(vector);
    }
    project_new();
  }

  std::vector<Vector> solve(EigenTolerance tolerance) {
    constexpr int kMaxIterations = 500;
    double enough = 1e-26 * tolerance.scale;
    Eigenpairs pairs = ritz_pairs();
    for (int iteration = 0; iteration < kMaxIterations; ++iteration) {
      std::vector<Vector> corrections(roots_);
      Vector gains(roots_);
      for (int root = 0; root < roots_; ++root) {
        gains[root] = correct(pairs, root, corrections[root]);
      }
      if (iteration == 0) {
        enough = std::max(
            enough, tolerance.relative * std::accumulate(gains.begin(), gains.end(), 0.0) / roots_);
      }
      if (*std::max_element(gains.begin(), gains.end()) <= enough) {
        break;
      }
      if (static_cast<int>(basis_.size()) >= 3 * roots_ + 7) {
        restart(pairs);
        pairs = ritz_pairs();
      }
      for (int root = 0; root < roots_; ++root) {
        if (gains[root] > enough) {
          extend(std::move(corrections[root]));
        }
      }
      if (basis_.size() == images_.size()) {
        break;
      }
      project_new();
      previous_ = std::exchange(pairs, ritz_pairs()).vectors;
    }
    std::vector<Vector> vectors;
    vectors.reserve(roots_);
    for (int root = 0; root < roots_; ++root) {
      vectors.push_back(algebra_.combine(basis_, column(pairs.vectors, root)));
    }
    return vectors;
  }

 private:
  void extend(Vector vector) {
    algebra_.poll();
    if (algebra_.orthonormalise(basis_, vector)) {
      basis_.push_back(std::move(vector));
    }
  }

  // Adds the images of the vectors that have none.
  void project_new() {
    for (Vector& image : algebra_.images(basis_, images_.size())) {
      algebra_.poll();
      images_.push_back(std::move(image));
      projected_.push_back(algebra_.dots(basis_, images_.back(), images_.size()));
    }
  }

  Matrix<double> projected() const {
    const auto size = static_cast<int>(basis_.size());
    return Matrix<double>::generate(
        size, size, [&](int i, int j) { return projected_[std::max(i, j)][std::min(i, j)]; });
  }
  Eigenpairs ritz_pairs() const { return symmetric_eigenpairs(projected()); }

  // The preconditioned residual of one root, and the energy that it can gain.
  double correct(const Eigenpairs& pairs, int root, Vector& correction) const {
    const double value = pairs.values[root];
    const Vector weights = column(pairs.vectors, root);
    Vector scaled = weights;
    for (double& weight : scaled) {
      weight *= -value;
    }
    correction.assign(algebra_.size(), 0);
    return algebra_.reduce(1, [&](std::size_t begin, std::size_t end, double* gain) {
      Algebra::accumulate(images_, weights, correction, begin, end);
      Algebra::accumulate(basis_, scaled, correction, begin, end);
      double sum = 0;
      for (std::size_t row = begin; row < end; ++row) {
        const double residual = correction[row];
        correction[row] /= algebra_.denominator(row, value);
        sum += residual * correction[row];
      }
      *gain = sum;
    })[0];
  }

  void restart(const Eigenpairs& pairs) {
    const auto size = static_cast<int>(basis_.size());
    std::vector<Vector> kept;
    for (int index = 0; index <= roots_ + 1; ++index) {
      kept.push_back(column(pairs.vectors, index));
    }
    for (int root = 0; root < roots_; ++root) {
      Vector weights = column(previous_, root);
      weights.resize(size, 0);
      double norm = 0;
      for (int pass = 0; pass < 2; ++pass) {
        for (const Vector& other : kept) {
          const double overlap = dot(other, weights);
          for (int row = 0; row < size; ++row) {
            weights[row] -= overlap * other[row];
          }
        }
        norm = std::sqrt(dot(weights, weights));
        for (double& weight : weights) {
          weight = norm > 1e-14 ? weight / norm : 0;
        }
      }
      if (norm > 0.5) {
        kept.push_back(std::move(weights));
      }
    }
    const auto count = static_cast<int>(kept.size());
    const Matrix<double> reduced = projected().in_basis(
        Matrix<double>::generate(size, count, [&](int i, int j) { return kept[j][i]; }));
    std::vector<Vector> basis;
    std::vector<Vector> images;
    projected_.clear();
    for (int index = 0; index < count; ++index) {
      basis.push_back(algebra_.combine(basis_, kept[index]));
      images.push_back(algebra_.combine(images_, kept[index]));
      projected_.push_back(column(reduced, index));
    }
    basis_ = std::move(basis);
    images_ = std::move(images);
  }

  const Algebra& algebra_;
  int roots_;
  std::vector<Vector> basis_;
  std::vector<Vector> images_;
  std::vector<Vector> projected_;  // lower triangle, by rows
  Matrix<double> previous_;
};

// Solves (matrix - value) x = rhs in the complement of `vectors`, by conjugate gradients.
Vector solve_shifted(const Algebra& algebra, const std::vector<Vector>& vectors, double value,
                     Vector residual) {
  constexpr int kMaxIterations = 40;
  const std::size_t size = algebra.size();
  Vector solution(size, 0);
  Vector direction(size, 0);
  double first = 0;
  double last = 0;
  for (int iteration = 0; iteration < kMaxIterations; ++iteration) {
    algebra.project_out(vectors, residual);
    Vector preconditioned(size);
    for (std::size_t row = 0; row < size; ++row) {
      preconditioned[row] = residual[row] / algebra.denominator(row, value);
    }
    algebra.project_out(vectors, preconditioned);
    const double current = dot(residual, preconditioned);
    first = iteration == 0 ? current : first;
    if (!(current > 1e-14 * first)) {
      break;
    }
    for (std::size_t row = 0; row < size; ++row) {
      direction[row] = preconditioned[row] + (iteration == 0 ? 0 : current / last) * direction[row];
    }
    Vector image = algebra.multiply(direction);
    for (std::size_t row = 0; row < size; ++row) {
      image[row] -= value * direction[row];
    }
    const double length = current / dot(direction, image);
    if (!(length > 0) || length * length * dot(direction, direction) > 1e-16) {
      break;  // a degenerate level: the eigenvector is not defined that sharply
    }
    for (std::size_t row = 0; row < size; ++row) {
      solution[row] += length * direction[row];
      residual[row] -= length * image[row];
    }
    last = current;
  }
  return solution;
}

}  // namespace

void lowest_eigenvectors(const BorderedMatrix& matrix, std::vector<Vector>& vectors,
                         EigenTolerance tolerance, Team& team) {
  const Algebra algebra(matrix, tolerance.scale, team);
  const auto roots = static_cast<int>(vectors.size());
  std::vector<Vector> solved = algebra.size() <= 4 * vectors.size() + 12
                                   ? solve_densely(algebra, roots)
                                   : Davidson(algebra, vectors).solve(tolerance);
  for (int root = 0; root < roots; ++root) {
    if (dot(solved[root], vectors[root]) < 0) {
      for (double& value : solved[root]) {
        value = -value;
      }
    }
  }
  vectors = std::move(solved);
}

std::vector<std::vector<Quad>> refine_eigenvectors(const BorderedMatrix& matrix,
                                                   const std::vector<Vector>& vectors, double scale,
                                                   Team& team) {
  const Algebra algebra(matrix, scale, team);
  std::vector<std::vector<Quad>> refined;
  for (const Vector& vector : vectors) {
    std::vector<Quad> precise(vector.begin(), vector.end());
    const std::vector<Quad> image = algebra.multiply(precise);
    const Quad value = std::inner_product(precise.begin(), precise.end(), image.begin(), Quad(0)) /
                       std::inner_product(precise.begin(), precise.end(), precise.begin(), Quad(0));
    Vector residual(vector.size());
    for (std::size_t row = 0; row < vector.size(); ++row) {
      residual[row] = static_cast<double>(value * precise[row] - image[row]);
    }
    const Vector correction =
        solve_shifted(algebra, vectors, static_cast<double>(value), std::move(residual));
    for (std::size_t row = 0; row < vector.size(); ++row) {
      precise[row] += Quad(correction[row]);
    }
    refined.push_back(std::move(precise));
  }
  return refined;
}

}  // namespace mcdfci
