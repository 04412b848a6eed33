// Deals items out to shards in parallel, so that each shard can then be worked on without a lock.
#pragma once

#include <array>
#include <cstdint>
#include <numeric>
#include <vector>

#include "support/buffer.hpp"
#include "support/team.hpp"

namespace mcdfci {

constexpr std::size_t kShards = 64;

// A shard sees its items in the order of their sources, on any number of threads.
template <class Item>
class Partition {
 public:
  // Calls produce(begin, end, deal) over ranges of `grain` sources; that calls deal(shard, item).
  template <class Produce>
  void fill(std::size_t sources, std::size_t grain, Team& team, Produce&& produce) {
    used_ = Team::pieces(sources, grain);
    pieces_.resize(std::max(used_, pieces_.size()));
    unsorted_.resize(team.threads());
    team.for_each(used_, [&](std::size_t index, int worker) {
      Piece& piece = pieces_[index];
      Buffer<Dealt>& unsorted = unsorted_[worker].items;
      unsorted.clear();
      piece.starts.fill(0);
      produce(index * grain, std::min(sources, (index + 1) * grain),
              [&](std::size_t shard, const Item& item) {
                unsorted.push_back({item, static_cast<std::uint32_t>(shard)});
                ++piece.starts[shard + 2];
              });
      std::partial_sum(piece.starts.begin(), piece.starts.end(), piece.starts.begin());
      piece.items.resize(unsorted.size());
      for (const Dealt& dealt : unsorted) {
        piece.items[piece.starts[dealt.shard + 1]++] = dealt.item;
      }
    });
  }

  std::size_t size(std::size_t shard) const {
    std::size_t total = 0;
    for (std::size_t index = 0; index < used_; ++index) {
      total += pieces_[index].starts[shard + 1] - pieces_[index].starts[shard];
    }
    return total;
  }

  template <class Visit>
  void for_each(std::size_t shard, Visit&& visit) const {
    for (std::size_t index = 0; index < used_; ++index) {
      const Piece& piece = pieces_[index];
      for (std::uint32_t at = piece.starts[shard]; at < piece.starts[shard + 1]; ++at) {
        visit(piece.items[at]);
      }
    }
  }

 private:
  struct Dealt {
    Item item;
    std::uint32_t shard;
  };
  struct alignas(64) Unsorted {
    Buffer<Dealt> items;
  };
  struct alignas(64) Piece {
    Buffer<Item> items;
    std::array<std::uint32_t, kShards + 2> starts;
  };

  std::vector<Piece> pieces_;
  std::vector<Unsorted> unsorted_;
  std::size_t used_ = 0;
};

}  // namespace mcdfci
