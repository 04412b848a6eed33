#include "linalg/line_search.hpp"

#include <stdexcept>

#include "linalg/eigensolver.hpp"

namespace mcdfci {
namespace {

constexpr std::size_t kGrain = 2048;
// A direction of the rest of the vector with less weight than this has an energy that is mostly
// rounding error, and is left out of the search.
constexpr double kLeastWeight = 1e-13;
// gamma and its inverse stay below this, so that stored values keep their precision.
constexpr double kLargestScale = 8;

// Columns T with T^T G T = 1 that span all that matters: pivoted Gram-Schmidt in the metric G.
Matrix<Quad> orthonormal_directions(Matrix<Quad> gram) {
  const int size = gram.rows();
  Matrix<Quad> candidates = Matrix<Quad>::identity(size);
  Matrix<Quad> chosen(size, size);
  int rank = 0;
  for (; rank < size; ++rank) {
    int pivot = 0;
    for (int index = 1; index < size; ++index) {
      if (static_cast<double>(gram(index, index)) > static_cast<double>(gram(pivot, pivot))) {
        pivot = index;
      }
    }
    if (!(static_cast<double>(gram(pivot, pivot)) > kLeastWeight)) {
      break;
    }
    const Quad factor = Quad(1) / quad_sqrt(gram(pivot, pivot));
    std::vector<Quad> overlaps(size);
    for (int index = 0; index < size; ++index) {
      overlaps[index] = gram(pivot, index) * factor;
      chosen(index, rank) = candidates(index, pivot) * factor;
    }
    for (int i = 0; i < size; ++i) {
      for (int j = 0; j < size; ++j) {
        candidates(i, j) -= chosen(i, rank) * overlaps[j];
        gram(i, j) -= overlaps[i] * overlaps[j];
      }
    }
  }
  return Matrix<Quad>::generate(size, rank, [&](int i, int j) { return chosen(i, j); });
}

// The inverse, unless the matrix or its inverse is too large.
std::optional<Matrix<Quad>> moderate_inverse(const Matrix<Quad>& matrix) {
  if (matrix.largest() > kLargestScale) {
    return std::nullopt;
  }
  const Matrix<Quad> directions = orthonormal_directions(matrix.transposed() * matrix);
  if (directions.columns() < matrix.rows()) {
    return std::nullopt;
  }
  Matrix<Quad> inverse = directions * (directions.transposed() * matrix.transposed());
  if (inverse.largest() > kLargestScale) {
    return std::nullopt;
  }
  return inverse;
}

// The block's share of c^T c and c^T b, and b on the block.
struct BlockShare {
  Matrix<Quad> cc;
  Matrix<Quad> cb;
  Vector b;
};

BlockShare block_share(const BlockMatrix& block, const Vector& c, const Vector& outer, int roots,
                       Team& team) {
  Vector b = block.times(c.data(), roots, team);
  Vector both_ways(c.size());  // a coupling to the rest counts twice in c^T b
  team.for_ranges(c.size(), 2 * kGrain, [&](std::size_t begin, std::size_t end) {
    for (std::size_t at = begin; at < end; ++at) {
      b[at] += outer[at];
      both_ways[at] = b[at] + outer[at];
    }
  });
  return {inner_products(c.data(), c.data(), block.size(), roots, team),
          inner_products(c.data(), both_ways.data(), block.size(), roots, team), std::move(b)};
}

// The columns of (array * matrix), each padded with zeros to `length`.
std::vector<Vector> product_columns(const Vector& array, const Matrix<double>& matrix,
                                    std::size_t length, Team& team) {
  std::vector<Vector> columns(matrix.columns(), Vector(length, 0));
  team.for_ranges(array.size() / matrix.rows(), 4 * kGrain,
                  [&](std::size_t begin, std::size_t end) {
                    Vector product(matrix.columns());
                    for (std::size_t row = begin; row < end; ++row) {
                      matrix.apply(&array[row * matrix.rows()], product.data());
                      for (int index = 0; index < matrix.columns(); ++index) {
                        columns[index][row] = product[index];
                      }
                    }
                  });
  return columns;
}

// The first k rows of the eigenvectors times `inverse`, as a k x S array.
template <class T>
Vector stored_coefficients(const std::vector<std::vector<T>>& vectors, std::size_t k,
                           const Matrix<Quad>& inverse, Team& team) {
  const std::size_t roots = vectors.size();
  const Matrix<T> matrix = inverse.as<T>();
  Vector c(k * roots);
  team.for_ranges(k, 4 * kGrain, [&](std::size_t begin, std::size_t end) {
    std::vector<T> row(roots);
    std::vector<T> product(roots);
    for (std::size_t index = begin; index < end; ++index) {
      for (std::size_t root = 0; root < roots; ++root) {
        row[root] = vectors[root][index];
      }
      matrix.apply(row.data(), product.data());
      for (std::size_t root = 0; root < roots; ++root) {
        c[index * roots + root] = static_cast<double>(product[root]);
      }
    }
  });
  return c;
}

}  // namespace

std::vector<double> Frame::energies() const {
  const Matrix<Quad> cc_gamma = cc * gamma;
  const Matrix<Quad> cb_gamma = cb * gamma;
  std::vector<double> energies(roots());
  for (int root = 0; root < roots(); ++root) {
    Quad norm = 0;
    Quad product = 0;
    for (int row = 0; row < roots(); ++row) {
      norm += gamma(row, root) * cc_gamma(row, root);
      product += gamma(row, root) * cb_gamma(row, root);
    }
    energies[root] = static_cast<double>(product / norm);
  }
  return energies;
}

Matrix<Quad> inner_products(const double* a, const double* b, std::size_t rows, int columns,
                            Team& team) {
  std::vector<Matrix<DoubleDouble>> partial(Team::pieces(rows, kGrain));
  team.for_ranges(rows, kGrain, [&](std::size_t begin, std::size_t end) {
    partial[begin / kGrain] = Matrix<DoubleDouble>::generate(columns, columns, [&](int i, int j) {
      DoubleDouble sum;
      for (std::size_t row = begin; row < end; ++row) {
        sum.add_product(a[row * columns + i], b[row * columns + j]);
      }
      return sum;
    });
  });
  return Matrix<Quad>::generate(columns, columns, [&](int i, int j) {
    Quad sum = 0;
    for (const Matrix<DoubleDouble>& piece : partial) {
      sum += to_quad(piece(i, j)) + to_quad(piece(j, i));
    }
    return sum * Quad(0.5);
  });
}

void transform_rows(double* data, std::size_t rows, const Matrix<double>& matrix, Team& team) {
  const int width = matrix.rows();
  team.for_ranges(rows, 4 * kGrain, [&](std::size_t begin, std::size_t end) {
    Vector row(width);
    for (std::size_t index = begin; index < end; ++index) {
      std::copy_n(data + index * width, width, row.data());
      matrix.apply(row.data(), data + index * width);
    }
  });
}

Matrix<Quad> ritz_rotation(const Frame& frame) {
  const Matrix<Quad> directions = orthonormal_directions(frame.cc);
  if (directions.columns() < frame.roots()) {
    throw std::invalid_argument("the start vectors are linearly dependent");
  }
  return directions *
         symmetric_eigenpairs(frame.cb.in_basis(directions).as<double>()).vectors.as<Quad>();
}

Step line_search(const Frame& frame, const BlockMatrix& block, Vector c, Vector outer,
                 SearchOptions options, Team& team) {
  const int roots = frame.roots();
  const std::size_t k = block.size();
  constexpr std::size_t kUsualVectors = 32;
  keep_on_heap(kUsualVectors * k * sizeof(double));

  // The rest of the vector is the paper's y. Its inner products are small differences.
  const BlockShare before = block_share(block, c, outer, roots, team);
  Matrix<Quad> rest_cc = frame.cc - before.cc;
  Matrix<Quad> rest_cb = frame.cb - before.cb;
  const Matrix<Quad> gram = rest_cc.in_basis(frame.gamma);
  const Matrix<Quad> orthonormal = orthonormal_directions(gram);
  const Matrix<Quad> directions = frame.gamma * orthonormal;
  const int rank = directions.columns();
  team.poll();

  const BorderedMatrix matrix{block, product_columns(outer, directions.as<double>(), k, team),
                              rest_cb.in_basis(directions).as<double>()};
  std::vector<Vector> vectors = product_columns(c, frame.gamma.as<double>(), k + rank, team);
  const Matrix<Quad> along_rest = orthonormal.transposed() * gram;
  for (int root = 0; root < roots; ++root) {
    for (int direction = 0; direction < rank; ++direction) {
      vectors[root][k + direction] = static_cast<double>(along_rest(direction, root));
    }
  }
  lowest_eigenvectors(matrix, vectors, {options.relative_tolerance, options.scale}, team);
  const bool refine = options.relative_tolerance == 0;
  const auto refined = refine ? refine_eigenvectors(matrix, vectors, options.scale, team)
                              : std::vector<std::vector<Quad>>();

  Step step;
  Matrix<Quad> gamma = frame.gamma;  // as in the paper, unchanged if the block holds everything
  if (rank > 0) {
    const Matrix<Quad> factor =
        orthonormal * Matrix<Quad>::generate(rank, roots, [&](int direction, int root) {
          return refine ? refined[root][k + direction] : Quad(vectors[root][k + direction]);
        });
    step.growth = factor.largest();
    gamma = gamma * factor;
  }
  std::optional<Matrix<Quad>> inverse = moderate_inverse(gamma);
  if (!inverse) {
    step.flush = gamma.as<double>();
    transform_rows(c.data(), k, *step.flush, team);
    transform_rows(outer.data(), k, *step.flush, team);
    rest_cc = rest_cc.in_basis(step.flush->as<Quad>());
    rest_cb = rest_cb.in_basis(step.flush->as<Quad>());
    gamma = Matrix<Quad>::identity(roots);
    inverse = gamma;
  }
  step.c = refine ? stored_coefficients(refined, k, *inverse, team)
                  : stored_coefficients(vectors, k, *inverse, team);
  team.poll();
  BlockShare after = block_share(block, step.c, outer, roots, team);
  step.frame = {gamma, rest_cc + after.cc, rest_cb + after.cb};
  step.b = std::move(after.b);
  for (std::size_t at = 0; at < c.size(); ++at) {
    c[at] = step.c[at] - c[at];
  }
  step.change = std::move(c);
  return step;
}

}  // namespace mcdfci
