// u^T is factorised as Q R. Q is a product of rotations of two orbitals, and R one of changes of a
// single orbital. Each factor then only mixes pairs of strings.
#include "dense/rotation.hpp"

#include <cfloat>

#include "support/buffer.hpp"

namespace mcdfci::dense {
namespace {

// Factors are applied in batches of about this many pairs of strings, to bound their memory.
constexpr std::size_t kBatchPairs = std::size_t{1} << 20;
// Smaller elements are the rounding of the factorisation.
constexpr double kNegligible = 4 * DBL_EPSILON;
constexpr std::size_t kLeastThreadedSize = 20000;

// What happens to the coefficients x and y of one electron in the orbitals `to` and `from`.
struct Factor {
  enum Kind : std::uint8_t {
    kRotation,  // (x, y) = (keep * x + mix * y, keep * y - mix * x)
    kShear,     // x += mix * y
    kScaling,   // y *= keep
  };
  Kind kind;
  int to;
  int from;
  double keep;
  double mix;
};

// In the order in which they act.
std::vector<Factor> factorise(const double* u, int norb) {
  std::vector<double> columns(u, u + static_cast<std::size_t>(norb) * norb);
  const auto at = [&](int row, int column) -> double& { return columns[column * norb + row]; };
  std::vector<Factor> rotations;
  std::vector<Factor> factors;
  for (int k = 0; k < norb; ++k) {
    for (int row = k + 1; row < norb; ++row) {
      if (std::abs(at(row, k)) > kNegligible) {
        const double radius = std::hypot(at(k, k), at(row, k));
        const double cosine = at(k, k) / radius;
        const double sine = at(row, k) / radius;
        for (int column = k; column < norb; ++column) {
          const double upper = at(k, column);
          at(k, column) = cosine * upper + sine * at(row, column);
          at(row, column) = cosine * at(row, column) - sine * upper;
        }
        rotations.push_back({Factor::kRotation, k, row, cosine, -sine});
      }
    }
    for (int row = 0; row < k; ++row) {
      if (std::abs(at(row, k)) > kNegligible) {
        factors.push_back({Factor::kShear, row, k, 1, at(row, k)});
      }
    }
    if (at(k, k) != 1) {
      factors.push_back({Factor::kScaling, k, k, at(k, k), 0});
    }
  }
  factors.insert(factors.end(), rotations.rbegin(), rotations.rend());
  return factors;
}

struct Action {
  Factor factor;
  std::vector<Hop> hops;
};

Action action_of(const Factor& factor, const std::vector<Bits>& strings) {
  Action action{factor, {}};
  const Bits moved = bit(factor.to) ^ bit(factor.from);
  for (std::uint32_t source = 0; source < strings.size(); ++source) {
    if (const Bits string = strings[source];
        (string & (moved | bit(factor.from))) == bit(factor.from)) {
      action.hops.push_back({static_cast<std::uint32_t>(address_of(string ^ moved)), source,
                             hop_sign(string, factor.from, factor.to)});
    }
  }
  return action;
}

void apply(const Action& action, double* panel, std::size_t width, const Simd& simd) {
  const Factor& factor = action.factor;
  for (const Hop& hop : action.hops) {
    double* x = panel + hop.target * width;
    double* y = panel + hop.source * width;
    if (factor.kind == Factor::kRotation) {
      simd.rotate(x, y, factor.keep, hop.sign * factor.mix, width);
    } else if (factor.kind == Factor::kShear) {
      simd.add_two(x, hop.sign * factor.mix, y, 0, y, width);
    } else {
      std::for_each(y, y + width, [keep = factor.keep](double& value) { value *= keep; });
    }
  }
}

}  // namespace

void rotate_orbitals(const Space& space, int spin, const double* u, double* vector,
                     const Simd& simd, Team& team) {
  const std::vector<Bits> strings = ascending_strings(space.norb, space.electrons[spin]);
  const std::size_t lanes = space.strings(1 - spin);
  const std::size_t string_step = spin == 0 ? lanes : 1;
  const std::size_t lane_step = spin == 0 ? 1 : strings.size();
  std::vector<Action> batch;
  std::vector<Buffer<double>> panels(team.threads());
  const auto apply_batch = [&](std::size_t task, int worker) {
    const std::size_t filled = std::min(kPanel, lanes - task * kPanel);
    const std::size_t width = padded(filled);
    Buffer<double>& panel = panels[worker];
    panel.resize(strings.size() * width);
    double* first = vector + task * kPanel * lane_step;
    for (std::size_t string = 0; string < strings.size(); ++string) {
      for (std::size_t lane = 0; lane < width; ++lane) {
        panel[string * width + lane] =
            lane < filled ? first[string * string_step + lane * lane_step] : 0;
      }
    }
    for (const Action& action : batch) {
      apply(action, panel.data(), width, simd);
    }
    for (std::size_t string = 0; string < strings.size(); ++string) {
      for (std::size_t lane = 0; lane < filled; ++lane) {
        first[string * string_step + lane * lane_step] = panel[string * width + lane];
      }
    }
  };
  const std::vector<Factor> factors = factorise(u, space.norb);
  std::size_t pairs = 0;
  for (const Factor& factor : factors) {
    batch.push_back(action_of(factor, strings));
    pairs += batch.back().hops.size();
    if (pairs > kBatchPairs || &factor == &factors.back()) {
      team.for_each(Team::pieces(lanes, kPanel), apply_batch,
                    lanes * strings.size() > kLeastThreadedSize);
      team.poll();
      batch.clear();
      pairs = 0;
    }
  }
}

}  // namespace mcdfci::dense
