// How much a coordinate is worth.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "linalg/line_search.hpp"

namespace mcdfci {

// Judges stored entries against the present roots.
class Scorer {
 public:
  // With by_gradient the score is the paper's |gradient|, squared. Otherwise it is the gain.
  Scorer(const Frame& frame, std::vector<double> energies, std::vector<double> weights,
         double scale, bool by_gradient)
      : gamma_(frame.gamma.as<double>()),
        energies_(std::move(energies)),
        weights_(std::move(weights)),
        floor_(0.05 * scale),
        by_gradient_(by_gradient),
        mixes_roots_(roots() > 1 && (gamma_ - Matrix<double>::identity(roots())).largest() > 0) {}

  int roots() const { return gamma_.rows(); }
  const Matrix<double>& gamma() const { return gamma_; }
  double energy(int root) const { return energies_[root]; }
  double floor() const { return floor_; }
  bool by_gradient() const { return by_gradient_; }
  double weight(int root) const { return weights_[root]; }

  double gap(int root, double diagonal) const {
    return std::max(std::abs(diagonal - energies_[root]), floor_);
  }

  // The energy to be won by moving one coordinate: r^2 / (H_ii - E), kept finite near a resonance.
  double gain(int root, double residual, double diagonal) const {
    return residual * residual / (gap(root, diagonal) + std::abs(residual));
  }

  // The Epstein-Nesbet term itself, with its sign and its pole.
  double second_order(int root, double residual, double diagonal) const {
    return residual == 0 ? 0 : residual * residual / (energies_[root] - diagonal);
  }

  // One root's element of a stored row.
  template <class T>
  double actual(const T* stored, int root) const {
    if (!mixes_roots_) {
      return stored[root] * gamma_(root, root);
    }
    double value = stored[0] * gamma_(0, root);
    for (int column = 1; column < roots(); ++column) {
      value += stored[column] * gamma_(column, root);
    }
    return value;
  }

  // The largest of the roots' elements of a stored row.
  template <class T>
  double largest(const T* stored) const {
    double size = 0;
    for (int root = 0; root < roots(); ++root) {
      size = std::max(size, std::abs(actual(stored, root)));
    }
    return size;
  }

  // The score of an entry with stored values b and c (null outside the variational set). Adds each
  // root's gain to `gains`, if given.
  template <class T>
  float score(const T* b, const double* c, double diagonal, double* gains = nullptr) const {
    double total = 0;
    std::array<double, kTogether> products{};
    std::array<double, kTogether> coefficients{};
    for (int root = 0; root < roots(); ++root) {
      if (root % kTogether == 0) {
        find_actual(b, root, products);
        if (c != nullptr) {
          find_actual(c, root, coefficients);
        }
      }
      const double residual =
          products[root % kTogether] - energies_[root] * coefficients[root % kTogether];
      const double won = gain(root, residual, diagonal);
      total +=
          weights_[root] * (by_gradient_ && std::isfinite(diagonal) ? residual * residual : won);
      if (gains != nullptr) {
        gains[root] += won;
      }
    }
    return static_cast<float>(total);
  }

 private:
  static constexpr int kTogether = 4;

  // actual() of the roots from `first` on, whose sums then do not wait for each other.
  template <class T>
  void find_actual(const T* stored, int first, std::array<double, kTogether>& values) const {
    if (!mixes_roots_ || first + kTogether > roots()) {
      for (int root = first; root < std::min(first + kTogether, roots()); ++root) {
        values[root - first] = actual(stored, root);
      }
      return;
    }
    values.fill(0);
    for (int column = 0; column < roots(); ++column) {
      for (int at = 0; at < kTogether; ++at) {
        values[at] += stored[column] * gamma_(column, first + at);
      }
    }
  }

  Matrix<double> gamma_;
  std::vector<double> energies_;
  std::vector<double> weights_;
  double floor_;
  bool by_gradient_;
  bool mixes_roots_;  // not before the first step, where many roots are common
};

}  // namespace mcdfci
