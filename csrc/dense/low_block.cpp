#include "dense/low_block.hpp"

#include <cmath>

namespace mcdfci::dense {
namespace {

// Ranks of diagonal elements are read from a sample of this size.
constexpr std::size_t kSample = 1024;
constexpr std::size_t kShellRatio = 4;
constexpr std::size_t kNoiseTask = 1 << 15;

std::vector<std::size_t> lowest_functions(const double* diagonal, std::size_t size,
                                          std::size_t count) {
  const auto lower = [diagonal](std::size_t a, std::size_t b) {
    return std::pair(diagonal[a], a) < std::pair(diagonal[b], b);
  };
  std::vector<std::size_t> heap;
  for (std::size_t function = 0; function < size; ++function) {
    if (heap.size() == count) {
      if (diagonal[function] >= diagonal[heap.front()]) {
        continue;
      }
      std::pop_heap(heap.begin(), heap.end(), lower);
      heap.pop_back();
    }
    heap.push_back(function);
    std::push_heap(heap.begin(), heap.end(), lower);
  }
  std::sort_heap(heap.begin(), heap.end(), lower);
  return heap;
}

// Between 1/2 and 3/2 in size, so that no function is left out, and of either sign.
double random_amplitude(std::uint64_t seed, std::size_t function) {
  const std::uint64_t bits = mix_bits(mix_bits(seed + function) + seed);
  const double uniform = 0x1p-31 * static_cast<std::int32_t>(bits >> 32);
  return uniform + std::copysign(0.5, uniform);
}

}  // namespace

LowBlock::LowBlock(const SectorHamiltonian& hamiltonian, std::size_t size, Team& team)
    : hamiltonian_(hamiltonian),
      functions_(lowest_functions(hamiltonian.diagonal(), hamiltonian.size(), size)) {
  const Spectrum spectrum(Rows(hamiltonian.submatrix(functions_, team), size, size),
                          hamiltonian.simd(), team);
  values_ = spectrum.values();
  vectors_ = spectrum.vectors(size, team);
}

std::vector<double> LowBlock::solve(const double* residual, double energy, double floor) const {
  const Simd& simd = hamiltonian_.simd();
  std::vector<double> weights(values_.size(), 0);
  simd.dots(residual, vectors_.all(), weights.size(), 0, vectors_.length(), weights.data());
  for (std::size_t k = 0; k < weights.size(); ++k) {
    weights[k] /= std::max(std::abs(values_[k] - energy), floor);
  }
  std::vector<double> solution(vectors_.length());
  simd.combine(vectors_.all(), weights.data(), weights.size(), 0, solution.size(), solution.data());
  return solution;
}

void LowBlock::add_noise(double* vector, double norm, std::uint64_t seed, Team& team) const {
  const std::size_t size = hamiltonian_.size();
  const double* diagonal = hamiltonian_.diagonal();
  seed = mix_bits(seed + 1);
  std::vector<double> sample(std::min(kSample, size / kShellRatio + 1));
  for (std::size_t at = 0; at < sample.size(); ++at) {
    sample[at] = diagonal[mix_bits(at + 1) % size];
  }
  std::sort(sample.begin(), sample.end());
  const double shells = std::log(static_cast<double>(size)) / std::log(kShellRatio);
  const auto amplitude = [&](std::size_t rank) {
    return norm / std::sqrt(shells * static_cast<double>(rank + kShellRatio));
  };
  std::vector<double> bounds;  // descending
  std::vector<double> amplitudes{amplitude(size)};
  for (std::size_t part = kShellRatio; part <= sample.size(); part *= kShellRatio) {
    bounds.push_back(sample[sample.size() / part]);
    amplitudes.push_back(amplitude(size / part));
  }
  team.for_ranges(size, kNoiseTask, [&](std::size_t begin, std::size_t end) {
    for (std::size_t function = begin; function < end; ++function) {
      std::size_t shell = 0;
      for (const double bound : bounds) {
        shell += diagonal[function] < bound ? 1 : 0;
      }
      vector[function] += amplitudes[shell] * random_amplitude(seed, function);
    }
  });
  for (std::size_t rank = 0; rank < functions_.size(); ++rank) {
    vector[functions_[rank]] += amplitude(rank) * random_amplitude(~seed, rank);
  }
}

}  // namespace mcdfci::dense
