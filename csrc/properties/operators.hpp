// Merging sparse vectors, and the few operators besides H that act on them.
#pragma once

#include <vector>

#include "linalg/matrix.hpp"
#include "model/determinant.hpp"
#include "model/expansion_view.hpp"
#include "support/index_map.hpp"
#include "support/team.hpp"

namespace mcdfci {

// One vector as users hold it: records of alpha words, beta words and a coefficient.
struct RecordsView {
  std::size_t size = 0;
  unsigned words = 0;
  const std::uint64_t* data = nullptr;

  const std::uint64_t* record(std::size_t index) const { return data + index * (2 * words + 1); }
  double coefficient(std::size_t index) const {
    double value = 0;
    std::memcpy(&value, record(index) + 2 * words, sizeof(value));
    return value;
  }
};

// The owning form of ExpansionView.
struct Expansion {
  Buffer<std::uint64_t> determinants;
  Buffer<double> values;
};

template <int Bits>
void store_keys(const IndexMap<Determinant<Bits>>& keys, unsigned words, Expansion& result) {
  result.determinants.assign(keys.size() * 2 * words, 0);
  for (std::size_t index = 0; index < keys.size(); ++index) {
    keys[index].store(&result.determinants[index * 2 * words], words);
  }
}

// The vectors over the union of their determinants, in the order of first appearance. With
// `paired` each vector has two columns: its coefficients on each pair's name and on its partner.
template <int Bits>
Expansion merge_records(const std::vector<RecordsView>& vectors, bool paired, Team& team) {
  using Det = Determinant<Bits>;
  const std::size_t width = vectors.size() * (paired ? 2 : 1);
  const SpinFlip basis{paired ? 1 : 0};
  IndexMap<Det> keys;
  keys.reserve(vectors[0].size / (paired ? 2 : 1));
  Expansion result;
  for (std::size_t column = 0; column < vectors.size(); ++column) {
    const RecordsView& vector = vectors[column];
    for (std::size_t index = 0; index < vector.size; ++index) {
      Det ahead = Det::load(vector.record(std::min(index + 16, vector.size - 1)), vector.words);
      basis.fold(ahead);
      keys.prefetch(ahead);
      if (vector.coefficient(index) == 0) {
        continue;  // padding
      }
      const Det determinant = Det::load(vector.record(index), vector.words);
      Det name = determinant;
      basis.fold(name);
      const std::size_t row = keys.insert(name);
      result.values.resize(keys.size() * width, 0);
      result.values[row * width + (paired ? 2 * column + (name == determinant ? 0 : 1) : column)] +=
          vector.coefficient(index);
      if (index % 65536 == 0) {
        team.poll();
      }
    }
  }
  store_keys(keys, vectors[0].words, result);
  return result;
}

// sum_pq matrix(p, q) p+ q on a vector, with p of spin `to` and q of spin `from`. An overall sign
// is left out where the two differ.
template <int Bits>
Expansion apply_one_body(const RecordsView& vector, const Matrix<double>& matrix, int to, int from,
                         Team& team) {
  using Det = Determinant<Bits>;
  std::vector<std::vector<int>> targets(matrix.rows());
  for (int q = 0; q < matrix.rows(); ++q) {
    for (int p = 0; p < matrix.rows(); ++p) {
      if (matrix(p, q) != 0) {
        targets[q].push_back(p);
      }
    }
  }
  IndexMap<Det> keys;
  Expansion result;
  for (std::size_t index = 0; index < vector.size; ++index) {
    const Det source = Det::load(vector.record(index), vector.words);
    source.string(from).for_each([&](int q) {
      Det emptied = source;
      emptied.string(from) = source.string(from).flipped(q);
      for (const int p : targets[q]) {
        if (!emptied.string(to).test(p)) {
          Det target = emptied;
          target.string(to) = emptied.string(to).flipped(p);
          const std::size_t row = keys.insert(target);
          result.values.resize(keys.size(), 0);
          result.values[row] +=
              matrix(p, q) * vector.coefficient(index) *
              parity_sign(source.string(from).count_below(q) + emptied.string(to).count_below(p));
        }
      }
    });
    if (index % 4096 == 0) {
      team.poll();
    }
  }
  store_keys(keys, vector.words, result);
  return result;
}

// The matrix of S- S+ = S^2 - Sz(Sz + 1) between the columns.
template <int Bits>
Matrix<double> spin_exchange_matrix(const ExpansionView& vectors, Team& team) {
  using Det = Determinant<Bits>;
  constexpr std::size_t kGrain = 4096;
  const SpinFlip basis{vectors.parity};
  const int columns = vectors.columns;
  const auto name = [&](std::size_t index) {
    return Det::load(vectors.determinants + 2 * index * vectors.words, vectors.words);
  };
  IndexMap<Det> keys;
  keys.reserve(vectors.size);
  for (std::size_t index = 0; index < vectors.size; ++index) {
    keys.prefetch(name(std::min(index + 16, vectors.size - 1)));
    keys.insert(name(index));
    if (index % kGrain == 0) {
      team.poll();
    }
  }
  std::vector<Matrix<double>> pieces(Team::pieces(vectors.size, kGrain));
  team.for_ranges(vectors.size, kGrain, [&](std::size_t begin, std::size_t end) {
    Matrix<double> sum(columns, columns);
    std::vector<std::pair<Det, double>> images;
    std::vector<double> product;  // one row of S- S+ times the columns
    for (std::size_t index = begin; index < end; ++index) {
      const Det source = name(index);
      const auto lone_beta = source.beta.without(source.alpha);
      images.assign(1, {source, lone_beta.count()});
      source.alpha.without(source.beta).for_each([&](int p) {
        lone_beta.for_each([&](int q) {
          Det target{source.alpha.flipped(p).flipped(q), source.beta.flipped(p).flipped(q)};
          const double sign = -parity_sign(single_between(source.alpha, target.alpha).crossings +
                                           single_between(source.beta, target.beta).crossings);
          const double element = sign * basis.fold(target);
          images.emplace_back(target, element);
          keys.prefetch(target);
        });
      });
      product.assign(columns, 0);
      for (const auto& [target, element] : images) {
        const std::size_t found = keys.find(target);
        for (int i = 0; found != IndexMap<Det>::kAbsent && i < columns; ++i) {
          product[i] += element * vectors.values[found * columns + i];
        }
      }
      for (int i = 0; i < columns; ++i) {
        for (int j = 0; j < columns; ++j) {
          sum(i, j) += product[i] * vectors.values[index * columns + j];
        }
      }
    }
    pieces[begin / kGrain] = sum;
  });
  Matrix<double> total(columns, columns);
  for (const Matrix<double>& piece : pieces) {
    total = total + piece;
  }
  return total;
}

}  // namespace mcdfci
