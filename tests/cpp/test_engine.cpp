// The core without Python, for sanitizers and other processors. The oracle applies the second-
// quantised Hamiltonian term by term.
#include <cmath>
#include <limits>
#include <map>
#include <random>

#include "check.hpp"
#include "kernels.hpp"
#include "linalg/matrix.hpp"
#include "support/precision.hpp"
#include "support/scan.hpp"

using namespace mcdfci;

namespace {

constexpr int kOrbitals = 6;

std::size_t triangular(std::size_t a, std::size_t b) {
  return a > b ? a * (a + 1) / 2 + b : b * (b + 1) / 2 + a;
}

struct Model {
  std::vector<double> h;
  std::vector<double> eri;
  std::vector<std::uint8_t> labels = std::vector<std::uint8_t>(kOrbitals, 0);
  std::array<int, 2> electrons;

  explicit Model(std::array<int, 2> counts) : h(kOrbitals * kOrbitals), electrons(counts) {
    std::mt19937_64 random(7);
    const auto next = [&] { return static_cast<double>(random() % 2001) / 1000 - 1; };
    for (int p = 0; p < kOrbitals; ++p) {
      for (int q = 0; q <= p; ++q) {
        h[p * kOrbitals + q] = h[q * kOrbitals + p] = next() / 3 + (p == q ? p : 0);
      }
    }
    eri.resize(triangular(triangular(kOrbitals, 0), 0));
    for (double& value : eri) {
      value = next() / 5;
    }
  }

  double integral(int p, int q, int r, int s) const {
    return eri[triangular(triangular(p, q), triangular(r, s))];
  }

  std::shared_ptr<Hamiltonian> hamiltonian() const {
    Team team(2);
    return std::make_shared<Hamiltonian>(
        Integrals{
            kOrbitals, electrons, labels.data(), {h.data(), h.data()}, {eri.data(), eri.data()}},
        2000, team);  // room for only some of the lists
  }

  // Over occupation words with the alpha orbitals in the low bits.
  using State = std::map<std::uint64_t, double>;
  State apply(const State& state) const {
    State image;
    for (const auto& [start, coefficient] : state) {
      // Operators act from the end of the list; the first half of them create.
      const auto add = [&, start = start, coefficient = coefficient](double element,
                                                                     std::vector<int> operators) {
        std::uint64_t bits = start;
        for (std::size_t at = operators.size(); at-- > 0;) {
          const std::uint64_t bit = std::uint64_t{1} << operators[at];
          if (((bits & bit) != 0) == (2 * at < operators.size())) {
            return;
          }
          element *= parity_sign(__builtin_popcountll(bits & (bit - 1)));
          bits ^= bit;
        }
        image[bits] += element * coefficient;
      };
      const auto partners = [](int p) {
        return std::make_pair(p / kOrbitals * kOrbitals, (p / kOrbitals + 1) * kOrbitals);
      };
      for (int q = 0; q < 2 * kOrbitals; ++q) {
        for (int p = partners(q).first; p < partners(q).second && (start >> q & 1) != 0; ++p) {
          add(h[p % kOrbitals * kOrbitals + q % kOrbitals], {p, q});
          for (int s = 0; s < q; ++s) {
            for (int r = partners(s).first; r < partners(s).second && (start >> s & 1) != 0; ++r) {
              add(integral(p % kOrbitals, q % kOrbitals, r % kOrbitals, s % kOrbitals),
                  {p, r, s, q});
            }
          }
        }
      }
    }
    return image;
  }
};

struct Run {
  std::vector<double> energies;
  std::vector<std::uint64_t> determinants;
  std::vector<double> values;
  std::size_t evictions = 0;
};

Run descend(const Kernels& kernels, const Model& model, int parity, int roots, bool paper,
            int threads, std::size_t table_bytes) {
  const auto hamiltonian = model.hamiltonian();
  const Buffer<std::uint64_t> low = kernels.low_determinants(*hamiltonian, parity != 0, 20);
  Run run;
  for (std::size_t at = 0; run.determinants.size() < 2U * roots; at += 2) {
    if (parity >= 0 || low[at] != low[at + 1]) {
      run.determinants.insert(run.determinants.end(), {low[at], low[at + 1]});
    }
  }
  for (int at = 0; at < roots * roots; ++at) {
    run.values.push_back(at % (roots + 1) == 0 ? 1 : 0);
  }
  const auto engine = kernels.make_engine(hamiltonian, {paper, paper, paper}, Team(threads));
  engine->load({static_cast<std::size_t>(roots), roots, 1, parity, run.determinants.data(),
                run.values.data()},
               nullptr, 64);
  const std::vector<double> weights(roots, 1);
  for (int round = 0; round < 8; ++round) {
    engine->compress(0);
    engine->limit_table(table_bytes);
    engine->survey({150, weights, 0, 1e-12});  // new determinants first
    engine->advance(round == 0 ? 10 : 75, 2, round == 0 ? 0 : 1e-3, 0);
  }
  engine->relax(1000, true, 1e-16);
  run.evictions = engine->status().evictions;
  engine->finish();
  const EngineStatus status = engine->status();
  run.energies = status.energies;
  run.determinants.resize(2 * status.size);
  run.values.resize(roots * status.size);
  engine->store(status.size, run.determinants.data(), run.values.data(), nullptr);
  return run;
}

Model::State state_of(const Run& run, std::size_t root, int parity) {
  const std::size_t roots = run.energies.size();
  Model::State state;
  for (std::size_t index = 0; 2 * index < run.determinants.size(); ++index) {
    const std::uint64_t alpha = run.determinants[2 * index];
    const std::uint64_t beta = run.determinants[2 * index + 1];
    const double share = parity == 0 || alpha == beta ? 1 : std::sqrt(0.5);
    state[alpha | beta << kOrbitals] = share * run.values[index * roots + root];
    if (share != 1) {
      state[beta | alpha << kOrbitals] = parity * share * run.values[index * roots + root];
    }
  }
  return state;
}

void check_eigenvectors(const Model& model, const Run& run, int parity) {
  for (std::size_t root = 0; root < run.energies.size(); ++root) {
    Model::State state = state_of(run, root, parity);
    double norm = 0;
    for (const auto& [bits, product] : model.apply(state)) {
      CHECK(std::abs(product - run.energies[root] * state[bits]) < 1e-7);
      norm += state[bits] * state[bits];
    }
    CHECK(std::abs(norm - 1) < 1e-12);
  }
}

template <int Bits>
void descents_reach_eigenvectors() {
  for (const int parity : {0, 1, -1}) {
    const Model model({3, parity == 0 ? 2 : 3});
    for (const int roots : {1, 3}) {
      const bool paper = parity == 0 && roots == 3;
      const Run run = descend(kernels_of_width<Bits>(), model, parity, roots, paper, 1, 1 << 30);
      check_eigenvectors(model, run, parity);
      CHECK(descend(kernels_of_width<Bits>(), model, parity, roots, paper, 3, 1 << 30).values ==
            run.values);
    }
  }
}

void eviction_leaves_the_energy_exact() {
  const Model model({3, 2});
  const Run cramped = descend(kernels_of_width<32>(), model, 0, 1, false, 2, 4096);
  const Run free = descend(kernels_of_width<32>(), model, 0, 1, false, 2, 1 << 30);
  CHECK(cramped.evictions > 0 && free.evictions == 0);
  CHECK(cramped.energies[0] > free.energies[0] - 1e-12);
  Model::State state = state_of(cramped, 0, 0);
  double energy = 0;
  for (const auto& [bits, product] : model.apply(state)) {
    energy += state[bits] * product;
  }
  CHECK(std::abs(energy - cramped.energies[0]) < 1e-11);
}

// An engine that holds the first `size` basis functions of the ground state, and their exact
// Epstein-Nesbet sum.
std::pair<std::unique_ptr<Engine>, double> truncated(const Model& model, int parity,
                                                     std::size_t size) {
  const Kernels kernels = kernels_of_width<32>();
  Run run = descend(kernels, model, parity, 1, false, 1, 1 << 30);
  run.determinants.resize(2 * size);
  run.values.resize(size);
  auto engine = kernels.make_engine(model.hamiltonian(), {}, Team(2));
  engine->load({size, 1, 1, parity, run.determinants.data(), run.values.data()}, nullptr, 64);
  engine->store(size, run.determinants.data(), run.values.data(), nullptr);
  const Model::State state = state_of(run, 0, parity);
  double sum = 0;
  for (const auto& [bits, product] : model.apply(state)) {
    if (state.count(bits) == 0) {
      sum += product * product / (engine->status().energies[0] - model.apply({{bits, 1}})[bits]);
    }
  }
  return {std::move(engine), sum};
}

void samples_make_up_the_exact_sum() {
  constexpr int kSamples = 200;
  for (const int parity : {0, 1, -1}) {
    const auto [engine, exact] = truncated(Model({3, parity == 0 ? 2 : 3}), parity, 60);
    engine->compress(0);
    CHECK(std::abs(engine->stored_second_order().sum[0] / exact - 1) < 1e-4);
    double sliced = 0;
    for (std::uint32_t slice = 0; slice < 4; ++slice) {
      engine->compress(0, {slice, 4});
      sliced += engine->stored_second_order().sum[0];
    }
    CHECK(std::abs(sliced / exact - 1) < 1e-4);
    for (const double tau : {0.01, std::numeric_limits<double>::infinity()}) {
      engine->compress(tau);
      const double missed = exact - engine->stored_second_order().sum[0];
      double mean = 0;
      double squared_error = 0;
      double claimed = 0;
      for (std::uint64_t seed = 0; seed < kSamples; ++seed) {
        const SampledGains sample = engine->sample({30, 6, 0, seed});
        mean += sample.missed_second_order[0] / kSamples;
        squared_error += std::pow(sample.missed_second_order[0] - missed, 2) / kSamples;
        claimed += sample.second_order_variance[0] / kSamples;
      }
      const double standard_error = std::sqrt(squared_error / kSamples);
      CHECK(std::abs(mean - missed) < 4 * standard_error);
      CHECK(standard_error < 0.02 * std::abs(exact));
      CHECK(claimed > squared_error / 2 && claimed < 4 * squared_error);
    }
  }
}

void sharpening_completes_the_entries() {
  const auto engine = truncated(Model({3, 3}), 1, 60).first;
  const auto table = [&] {
    return std::pair(engine->status().table_entries, engine->stored_second_order().sum[0]);
  };
  engine->compress(0);
  const auto exact = table();
  constexpr double kTau = 1e-5;
  engine->compress(0.01);
  const auto coarse = table();
  CHECK(coarse.first < exact.first);
  engine->sharpen(kTau);
  CHECK(table().first == coarse.first);
  CHECK(std::abs(table().second / exact.second - 1) <
        std::abs(coarse.second / exact.second - 1) / 2);
  engine->compress(kTau, {}, 100 * exact.first);
  CHECK(table().first == exact.first);
  CHECK(std::abs(table().second / exact.second - 1) < 1e-3);
}

void eigenpairs_diagonalise() {
  std::mt19937 random(2);
  for (const int size : {1, 7, 21, 90}) {
    // Two uncoupled copies of one block make every eigenvalue degenerate.
    for (const int copies : {1, 2}) {
      const auto entries = Matrix<double>::generate(
          size, size, [&](int, int) { return static_cast<double>(random() % 2001) / 1000 - 1; });
      const auto matrix = Matrix<double>::generate(size * copies, size * copies, [&](int i, int j) {
        const double value = entries(i / copies, j / copies) + entries(j / copies, i / copies);
        return i % copies == j % copies ? value : 0;
      });
      const Eigenpairs pairs = symmetric_eigenpairs(matrix);
      const auto identity = Matrix<double>::identity(matrix.rows());
      const auto diagonal = Matrix<double>::generate(
          matrix.rows(), matrix.rows(), [&](int i, int j) { return i == j ? pairs.values[i] : 0; });
      CHECK((matrix.in_basis(pairs.vectors) - diagonal).largest() < 1e-12);
      CHECK((identity.in_basis(pairs.vectors) - identity).largest() < 1e-13);
      CHECK(std::is_sorted(pairs.values.begin(), pairs.values.end()));
    }
  }
}

template <int Bits>
void density_matrices_give_the_energy() {
  for (const int parity : {0, 1, -1}) {
    const Model model({3, parity == 0 ? 2 : 3});
    const Kernels kernels = kernels_of_width<Bits>();
    const Run run = descend(kernels, model, parity, 1, false, 2, 1 << 30);
    const ExpansionView view{run.values.size(), 1, 1, parity, run.determinants.data(),
                             run.values.data()};
    constexpr int kSquare = kOrbitals * kOrbitals;
    std::vector<double> one(2 * kSquare, 0);
    std::vector<double> two(kSquare * kSquare, 0);
    Team team(2);
    kernels.density_matrices(view, kOrbitals, one.data(), two.data(), false, team);
    double energy = 0;
    for (int pq = 0; pq < kSquare; ++pq) {
      energy += model.h[pq] * (one[pq] + one[kSquare + pq]);
      for (int rs = 0; rs < kSquare; ++rs) {
        energy += two[pq * kSquare + rs] / 2 *
                  model.integral(pq / kOrbitals, pq % kOrbitals, rs / kOrbitals, rs % kOrbitals);
      }
    }
    CHECK(std::abs(energy - run.energies[0]) < 1e-11);
    const double exchange = kernels.spin_exchange_matrix(view, team)(0, 0);
    CHECK(std::abs(exchange - std::round(exchange)) < 1e-8);
  }
}

void scan_kernels_find_the_near_strings() {
  constexpr std::uint32_t kLabel = 1 << 20;
  constexpr std::uint32_t kChunks = 3;
  const std::array<std::uint8_t, 4> orbitals{0, 5, 17, 31};
  std::mt19937 random(1);
  std::vector<std::uint32_t> words(2 * kChunks * kChunk);
  for (std::uint32_t& word : words) {
    word = random();
  }
  for (const ScanKernels& kernels : available_scan_kernels()) {
    for (const std::uint32_t count : {1U, 7U, 255U, 256U, 257U, 700U}) {
      std::vector<Plane> planes(32 * kChunks);
      kernels.transpose(words.data(), 1, count, planes.data());
      for (int lacked = 1; lacked <= 2; ++lacked) {
        std::vector<std::uint32_t> expected;
        for (std::uint32_t at = 0; at < count; ++at) {
          if (__builtin_popcount(~words[2 * at] & 0x80020021U) == lacked) {
            expected.push_back(kLabel + at);
          }
        }
        std::vector<std::uint32_t> bits(kLanes * (kChunks + 1));
        std::vector<std::uint32_t> origins(bits.size());
        const HitWords hits{bits.data(), origins.data()};
        const std::size_t listed = kernels.lacking[lacked - 1](
            {planes.data(), 1, count}, orbitals.data(), orbitals.size(), kLabel, hits);
        std::vector<std::uint32_t> found(words.size());
        found.resize(kernels.expand(hits, listed, found.data()) - found.data());
        std::sort(found.begin(), found.end());
        CHECK(found == expected);
      }
    }
  }
}

template <class Wide>
void keeps_thirty_digits() {
  const Wide third = Wide(1) / Wide(3);
  const Wide difference = (third + Wide(1e-25)) * Wide(3) - Wide(1);
  CHECK(std::abs(static_cast<double>(difference) - 3e-25) < 1e-30);
}

void failures_reach_the_caller() {
  Team team(3);
  bool caught = false;
  try {
    team.for_each(100, [](std::size_t task, int /*worker*/) {
      if (task == 60) {
        throw std::bad_alloc();
      }
    });
  } catch (const std::bad_alloc&) {
    caught = true;
  }
  CHECK(caught);
}

}  // namespace

int main() {
  return run_tests({
      {"eigenvectors, 32 bits", descents_reach_eigenvectors<32>},
      {"eigenvectors, 128 bits", descents_reach_eigenvectors<128>},
      {"no room", eviction_leaves_the_energy_exact},
      {"samples", samples_make_up_the_exact_sum},
      {"sharpening b", sharpening_completes_the_entries},
      {"small eigenproblems", eigenpairs_diagonalise},
      {"density matrices, 32 bits", density_matrices_give_the_energy<32>},
      {"density matrices, 128 bits", density_matrices_give_the_energy<128>},
      {"scan kernels", scan_kernels_find_the_near_strings},
      {"quad", keeps_thirty_digits<Quad>},
      {"double-double", keeps_thirty_digits<DoubleDouble>},
      {"exceptions", failures_reach_the_caller},
  });
}
