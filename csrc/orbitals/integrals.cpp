#include "orbitals/integrals.hpp"

#include <array>
#include <cstring>
#include <numeric>
#include <vector>

// Each lane has its own sum, so the width of the instructions changes no bit.
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(MCDFCI_SANITIZED)
#define MCDFCI_WIDEST __attribute__((target_clones("avx2", "default")))
#else
#define MCDFCI_WIDEST
#endif

namespace mcdfci {
namespace {

constexpr std::size_t kLanes = 32;
// With fewer orbitals, waking the threads takes longer than the work.
constexpr std::size_t kThreadedOrbitals = 24;
struct alignas(64) Lanes : std::array<double, kLanes> {};

struct Term {
  std::size_t orbital;
  double weight;
};
using Columns = std::vector<std::vector<Term>>;

using Quad = double __attribute__((vector_size(4 * sizeof(double))));

// target = the sum over the terms of weight * source(orbital).
template <class Source>
[[gnu::always_inline]] inline void combine(const std::vector<Term>& terms, const Source& source,
                                           Lanes& target) {
  Quad sums[kLanes / 4] = {};  // NOLINT(modernize-avoid-c-arrays): templates drop attributes
  for (const Term& term : terms) {
    const double* const values = source(term.orbital).data();
#pragma GCC unroll 8
    for (std::size_t quad = 0; quad < kLanes / 4; ++quad) {
      Quad value;
      std::memcpy(&value, values + 4 * quad, sizeof(value));
      sums[quad] += term.weight * value;
    }
  }
#pragma GCC unroll 8
  for (std::size_t quad = 0; quad < kLanes / 4; ++quad) {
    const Quad sum = sums[quad];
    std::memcpy(target.data() + 4 * quad, &sum, sizeof(sum));
  }
}

// Rotates the pair index of `strip` in place. `half` has room for norb^2.
MCDFCI_WIDEST void rotate_strip(const Columns& u, Lanes* strip, Lanes* half) {
  const std::size_t norb = u.size();
  for (std::size_t p = 0; p < norb; ++p) {
    const auto given = [=](std::size_t q) -> const Lanes& { return strip[pair_index(p, q)]; };
    for (std::size_t j = 0; j < norb; ++j) {
      combine(u[j], given, half[j * norb + p]);
    }
  }
  for (std::size_t j = 0; j < norb; ++j) {
    const auto halfway = [=](std::size_t p) -> const Lanes& { return half[j * norb + p]; };
    for (std::size_t i = j; i < norb; ++i) {
      combine(u[i], halfway, strip[pair_index(i, j)]);
    }
  }
}

MCDFCI_WIDEST double dot(const double* left, const double* right, std::size_t count) {
  const std::size_t whole = count - count % 8;
  Quad even{};
  Quad odd{};
  const auto add = [&](Quad& sum, std::size_t at) {
    Quad a;
    Quad b;
    std::memcpy(&a, left + at, sizeof(a));
    std::memcpy(&b, right + at, sizeof(b));
    sum += a * b;
  };
  for (std::size_t at = 0; at < whole; at += 8) {
    add(even, at);
    add(odd, at + 4);
  }
  even += odd;
  return std::inner_product(left + whole, left + count, right + whole,
                            (even[0] + even[1]) + (even[2] + even[3]));
}

// Rotates the first index of read(pair, other), and stores the result at place(pair, other).
template <class Read, class Place>
void rotate_one_pair(const Columns& u, const Read& read, const Place& place, Team& team) {
  const std::size_t norb = u.size();
  const std::size_t pairs = pair_index(norb, 0);
  std::vector<std::vector<Lanes>> scratch(team.threads());
  const auto task = [&](std::size_t piece, int worker) {
    scratch[worker].resize(pairs + norb * norb);
    Lanes* const strip = scratch[worker].data();
    const std::size_t first = piece * kLanes;
    const std::size_t width = std::min(kLanes, pairs - first);
    for (std::size_t pair = 0; pair < pairs; ++pair) {
      for (std::size_t lane = 0; lane < width; ++lane) {
        strip[pair][lane] = read(pair, first + lane);
      }
    }
    rotate_strip(u, strip, strip + pairs);
    for (std::size_t pair = 0; pair < pairs; ++pair) {
      for (std::size_t lane = 0; lane < width; ++lane) {
        place(pair, first + lane) = strip[pair][lane];
      }
    }
  };
  team.for_each(Team::pieces(pairs, kLanes), task, norb >= kThreadedOrbitals);
}

void add_transpose(double* matrix, std::size_t size) {
  for (std::size_t first = 0; first < size; first += kLanes) {
    for (std::size_t row = first; row < size; ++row) {
      for (std::size_t column = first; column < std::min(first + kLanes, row + 1); ++column) {
        const double sum = matrix[row * size + column] + matrix[column * size + row];
        matrix[row * size + column] = matrix[column * size + row] = sum;
      }
    }
  }
}

}  // namespace

void rotate_integrals(std::size_t norb, const double* packed, const double* u, double* table,
                      Team& team) {
  Columns columns(norb);
  for (std::size_t at = 0; at < norb * norb; ++at) {
    if (u[at] != 0) {
      columns[at % norb].push_back({at / norb, u[at]});
    }
  }
  const std::size_t pairs = pair_index(norb, 0);
  const auto given = [=](std::size_t pair, std::size_t other) {
    return packed[pair_index(pair, other)];
  };
  const auto down = [=](std::size_t pair, std::size_t other) -> double& {
    return table[pair * pairs + other];
  };
  const auto across = [=](std::size_t pair, std::size_t other) -> double& {
    return table[other * pairs + pair];
  };
  rotate_one_pair(columns, given, down, team);
  rotate_one_pair(columns, across, across, team);
}

// F[p][q] = sum_r (1 + delta_qr) table[pr] . (density + its transpose)[qr]
void generalised_fock(std::size_t norb, const double* table, double* density,
                      const std::int64_t* classes, double* fock, Team& team) {
  constexpr std::size_t kCachedColumns = 512;
  const std::size_t pairs = pair_index(norb, 0);
  const std::size_t elements = norb * norb;
  add_transpose(density, pairs);
  std::vector<double> terms(norb * elements, 0);
  const auto task = [&](std::size_t r, int /*worker*/) {
    for (std::size_t first = 0; first < pairs; first += kCachedColumns) {
      const std::size_t count = std::min(kCachedColumns, pairs - first);
      for (std::size_t p = 0; p < norb; ++p) {
        for (std::size_t q = 0; q < norb; ++q) {
          if (classes[p] == classes[q]) {
            terms[r * elements + p * norb + q] +=
                (q == r ? 2 : 1) * dot(table + pair_index(p, r) * pairs + first,
                                       density + pair_index(q, r) * pairs + first, count);
          }
        }
      }
    }
  };
  team.for_each(norb, task, norb >= kThreadedOrbitals);
  std::fill_n(fock, elements, 0.0);
  for (std::size_t at = 0; at < terms.size(); ++at) {
    fock[at % elements] += terms[at];
  }
}

}  // namespace mcdfci
