// Cuts the queued coordinates into blocks.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "descent/ranking.hpp"

namespace mcdfci {

// Small blocks take the best coordinates first. A large block of those would read nearly all rows
// of the set, and the next one again. So a batch of blocks is taken at once, and dealt by the holes
// and then the particles of the string that the search starts from: each block then reads few
// families, and uses them many times. Within a batch the scores differ too little to matter.
template <int Bits>
class Schedule {
 public:
  using Det = Determinant<Bits>;
  using Item = Candidate<Bits>;

  explicit Schedule(const Det& reference) : reference_(reference.alpha) {}

  // Over all ranks.
  std::size_t size() const { return queue_.size() + batch_.size() - next_; }
  bool empty() const { return size() == 0; }
  void clear() { refill().clear(); }
  void release() {
    queue_ = {};
    batch_ = {};
    next_ = 0;
  }

  // The queue, for the caller to assign.
  Queue<Bits>& refill() {
    batch_.clear();
    next_ = 0;
    return queue_;
  }
  const Queue<Bits>& queue() const { return queue_; }

  // Removes up to `count`, and returns them on every rank. They last until the next call.
  Candidates<Bits> take(std::size_t count, SpinFlip basis, Team& team) {
    if (next_ == batch_.size()) {
      if (count < kLeastGroupedBlock || kLeastBlocks * count > queue_.size()) {
        return queue_.take(count, team.ranks());
      }
      group(queue_.take(kBlocksPerBatch * count, team.ranks()), basis, team);
    }
    count = std::min(count, batch_.size() - next_);
    return {batch_.data() + std::exchange(next_, next_ + count), count};
  }

 private:
  static constexpr std::size_t kLeastGroupedBlock = 2048;
  // With fewer blocks, the many elements within each cost more than is saved.
  static constexpr std::size_t kLeastBlocks = 9;
  static constexpr std::size_t kBlocksPerBatch = 64;

  struct Place {
    std::uint64_t key;
    std::uint32_t rank;  // by score

    friend bool operator<(const Place& a, const Place& b) {
      return a.key != b.key ? a.key < b.key : a.rank < b.rank;
    }
  };

  std::uint64_t key_of(const Item& item, SpinFlip basis) const {
    const Det& determinant = item.determinant;
    // Of a pair, the search starts from the rarer string, which is mostly the more excited one.
    const auto rank = [&](int spin) {
      return determinant.string(spin).without(reference_).count();
    };
    const bool flipped = basis.parity != 0 && rank(1) > rank(0);
    const BitString<Bits>& string = determinant.string(flipped ? 1 : 0);
    const auto first_orbitals = [](const BitString<Bits>& orbitals, int most) {
      std::uint64_t packed = 0;
      orbitals.for_each([&](int orbital) {
        packed |= most > 0 ? std::uint64_t{orbital % 255U + 1} << 8 * --most : 0;
      });
      return packed;
    };
    return first_orbitals(reference_.without(string), 4) << 24 |
           first_orbitals(string.without(reference_), 3);
  }

  // A sample sort.
  void group(Candidates<Bits> best, SpinFlip basis, Team& team) {
    constexpr std::size_t kSamplesPerRange = 8;
    constexpr std::size_t kGrain = 2048;
    const auto place_of = [&](std::size_t rank) {
      return Place{key_of(best[rank], basis), static_cast<std::uint32_t>(rank)};
    };
    std::array<Place, kSamplesPerRange * kShards> samples;
    for (std::size_t at = 0; at < samples.size(); ++at) {
      samples[at] = place_of(at * best.size() / samples.size());
    }
    std::sort(samples.begin(), samples.end());
    Partition<Place> dealt;
    dealt.fill(best.size(), kGrain, team, [&](std::size_t begin, std::size_t end, auto deal) {
      for (; begin < end; ++begin) {
        const Place place = place_of(begin);
        std::size_t range = 0;
        for (std::size_t step = kShards / 2; step > 0; step /= 2) {
          range += place < samples[(range + step) * kSamplesPerRange] ? 0 : step;
        }
        deal(range, place);
      }
    });
    std::array<std::size_t, kShards + 1> starts{};
    for (std::size_t range = 0; range < kShards; ++range) {
      starts[range + 1] = starts[range] + dealt.size(range);
    }
    Buffer<Item> grouped;
    grouped.resize(best.size());
    team.for_each(kShards, [&](std::size_t range, int /*worker*/) {
      std::vector<Place> places;
      places.reserve(starts[range + 1] - starts[range]);
      dealt.for_each(range, [&](const Place& place) { places.push_back(place); });
      std::sort(places.begin(), places.end());
      std::transform(places.begin(), places.end(), grouped.data() + starts[range],
                     [&](const Place& place) { return best[place.rank]; });
    });
    batch_ = std::move(grouped);
    next_ = 0;
  }

  BitString<Bits> reference_;  // its alpha string
  Queue<Bits> queue_;
  Buffer<Item> batch_;
  std::size_t next_ = 0;
};

}  // namespace mcdfci
