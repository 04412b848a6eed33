#include "properties/records.hpp"

#include <algorithm>
#include <array>
#include <numeric>
#include <vector>

#include "model/determinant.hpp"
#include "support/precision.hpp"

namespace mcdfci {
namespace {

constexpr std::size_t kGrain = 16384;

bool is_pair(const ExpansionView& vectors, std::size_t row) {
  const std::uint64_t* alpha = vectors.determinants + 2 * row * vectors.words;
  const std::uint64_t* beta = alpha + vectors.words;
  return vectors.parity != 0 &&
         !std::equal(alpha, beta, beta, [](std::uint64_t a, std::uint64_t b) { return a == b; });
}

// Where the partners of each range of rows begin, and last where they end.
std::vector<std::size_t> partner_starts(const ExpansionView& vectors, Team& team) {
  std::vector<std::size_t> starts(Team::pieces(vectors.size, kGrain) + 1, vectors.size);
  team.for_ranges(vectors.size, kGrain, [&](std::size_t begin, std::size_t end) {
    std::size_t pairs = 0;
    for (std::size_t row = begin; row < end; ++row) {
      pairs += is_pair(vectors, row) ? 1 : 0;
    }
    starts[begin / kGrain + 1] = pairs;
  });
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  return starts;
}

}  // namespace

std::size_t unfolded_size(const ExpansionView& vectors, Team& team) {
  return partner_starts(vectors, team).back();
}

void unfold(const ExpansionView& vectors, int column, std::uint64_t* records, Team& team) {
  const std::size_t words = vectors.words;
  const std::vector<std::size_t> starts = partner_starts(vectors, team);
  const auto write = [&](std::size_t place, const std::uint64_t* alpha, const std::uint64_t* beta,
                         double value) {
    std::uint64_t* record = records + place * (2 * words + 1);
    for (std::size_t word = 0; word < words; ++word) {
      record[word] = alpha[word];
      record[words + word] = beta[word];
    }
    record[2 * words] = bits_of(value);
  };
  team.for_ranges(vectors.size, kGrain, [&](std::size_t begin, std::size_t end) {
    std::size_t partner = starts[begin / kGrain];
    for (std::size_t row = begin; row < end; ++row) {
      const std::uint64_t* first = vectors.determinants + 2 * row * words;
      double value = vectors.values[row * vectors.columns + column];
      if (is_pair(vectors, row)) {
        value /= SpinFlip::kRootTwo;
        write(partner++, first + words, first, vectors.parity * value);
      }
      write(row, first, first + words, value);
    }
  });
}

std::uint64_t checksum(const unsigned char* bytes, std::size_t count, Team& team) {
  using Lanes = std::array<std::uint64_t, 4>;  // which the processor mixes side by side
  constexpr std::size_t kBytes = kGrain * sizeof(Lanes);
  std::vector<Lanes> pieces(Team::pieces(count, kBytes));
  team.for_ranges(count, kBytes, [&](std::size_t begin, std::size_t end) {
    Lanes sums{};
    const auto add = [&](std::size_t at, std::size_t length) {
      Lanes words{};
      std::memcpy(words.data(), bytes + at, length);
      for (std::size_t lane = 0; lane < sums.size(); ++lane) {
        sums[lane] = mix_bits(sums[lane] + words[lane]);
      }
    };
    std::size_t at = begin;
    for (; at + sizeof(Lanes) <= end; at += sizeof(Lanes)) {
      add(at, sizeof(Lanes));
    }
    add(at, end - at);
    pieces[begin / kBytes] = sums;
  });
  std::uint64_t sum = count;
  for (const Lanes& piece : pieces) {
    for (const std::uint64_t lane : piece) {
      sum = mix_bits(sum + lane);
    }
  }
  return sum;
}

}  // namespace mcdfci
