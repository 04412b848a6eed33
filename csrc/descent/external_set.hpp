// The compressed part of b: determinants outside the variational set.
#pragma once

#include <atomic>
#include <limits>
#include <vector>

#include "descent/scoring.hpp"
#include "descent/updates.hpp"
#include "support/cuckoo_map.hpp"
#include "support/team.hpp"

namespace mcdfci {

// This rank's share. An entry is its diagonal element, followed by the S stored values of b.
template <int Bits>
class ExternalSet {
 public:
  using Det = Determinant<Bits>;
  using Map = CuckooMap<Det>;
  using Shard = typename Map::Shard;

  ExternalSet(const Hamiltonian& hamiltonian, SpinFlip basis, int roots, const Team& team)
      : roots_(roots),
        map_(roots + 1),
        updates_(hamiltonian, basis, roots, team),
        queues_(team.threads()) {}

  const Map& map() const { return map_; }
  const Shard& shard_with(const Det& key) const { return map_.shard(Map::shard_of(key)); }
  std::size_t evictions() const { return evictions_; }

  // b += H change for `count` sources of this rank, which become members. `change` is count x S,
  // in stored units. All ranks call it together.
  void spread(const Det* sources, const double* change, std::size_t count, const Scorer& scorer,
              const Compression& rule, Team& team) {
    for (std::vector<Det>& keys : touched_) {
      keys.clear();
    }
    const auto apply_shard = [&](std::size_t index, int worker) {
      Buffer<float>& queue = queues_[worker].updates;
      updates_.collect(index, queue);
      map_.with_shard(index, [&](Shard& shard) {
        if (shard.size() > 0 && roots_ == 1 && !rule.exact_once_stored) {
          apply_in_buckets<0>(shard, queue);
          if (!rule.opens_entries()) {
            apply_in_buckets<1>(shard, queue);
            return;
          }
        }
        apply_each(shard, scorer, rule, queue, touched_[index]);
      });
    };
    std::size_t done = 0;
    do {
      done +=
          updates_.list(sources + done, change + done * roots_, count - done, scorer, rule, team);
      team.for_each(kShards, apply_shard, updates_.size() > 2000);
    } while (team.poll_together(done < count));
  }

  void release_lists() {
    updates_.release();
    for (WorkerQueue& queue : queues_) {
      queue.updates = {};
    }
  }

  bool is_member(const Det& key) const {
    const float* stored = shard_with(key).find(key);
    return stored != nullptr && stored[0] == kMemberMark;
  }

  // Under the paper's rule: the entries that the last spread noted, with repeats.
  const std::vector<Det>& touched(std::size_t shard) const { return touched_[shard]; }

  void transform(const Matrix<double>& matrix, Team& team) {
    for_each_shard(team, [&](Shard& shard) {
      std::vector<float> row(roots_);
      shard.for_each([&](const Det& /*key*/, float* value) {
        std::copy_n(value + 1, roots_, row.data());
        matrix.apply(row.data(), value + 1);
      });
    });
  }

  // Leaves room for so many entries, within the limit.
  void clear(std::size_t entries, Team& team) {
    for_each_shard(team, [&](Shard& shard) { shard.clear(entries / kShards, shard_limit_); });
  }

  // From now on the table makes room by eviction instead of growing past `bytes`.
  void limit_memory(std::size_t bytes, const Scorer& scorer, Team& team) {
    shard_limit_ = bytes / kShards;
    if (map_.bytes() <= bytes) {
      return;
    }
    for_each_shard(team, [&](Shard& shard) {
      if (shard.bytes() > shard_limit_) {
        const double share = static_cast<double>(shard_limit_) / static_cast<double>(shard.bytes());
        evict(shard, static_cast<std::size_t>(0.7 * share * static_cast<double>(shard.capacity())),
              scorer);
        shard.resize(shard_limit_);
      }
    });
  }

 private:
  using Updates = UpdateLists<Bits>;

  struct alignas(64) WorkerQueue {
    Buffer<float> updates;
  };

  template <class Work>
  void for_each_shard(Team& team, Work&& work) {
    team.for_each(
        kShards, [&](std::size_t shard, int /*worker*/) { map_.with_shard(shard, work); },
        map_.bytes() > 200000);
  }

  // Makes the updates that find their entry in this one of its two buckets, without a branch, and
  // leaves the others in the queue. All of one key's updates go the same way, so in order. Most
  // entries are in their first.
  template <int Choice>
  static void apply_in_buckets(const Shard& shard, Buffer<float>& queue) {
    constexpr std::size_t kAhead = 32;
    constexpr std::size_t kStride = Updates::kKeyWords + 2;
    const std::size_t count = queue.size() / kStride;
    float* const updates = queue.data();
    std::array<std::size_t, kAhead> buckets{};
    const auto look_ahead = [&](std::size_t at) {
      buckets[at % kAhead] = shard.bucket_of(Updates::key_of(updates + at * kStride), Choice);
      shard.prefetch_bucket(buckets[at % kAhead]);
    };
    for (std::size_t at = 0; at < std::min(kAhead, count); ++at) {
      look_ahead(at);
    }
    std::array<float, 2> nowhere{};
    std::size_t left = 0;
    for (std::size_t at = 0; at < count; ++at) {
      const std::size_t bucket = buckets[at % kAhead];
      if (at + kAhead < count) {
        look_ahead(at + kAhead);
      }
      std::array<float, kStride> update;
      std::memcpy(update.data(), updates + at * kStride, sizeof(update));
      const int slot = shard.slot_in(bucket, Updates::key_of(update.data()));
      const std::size_t missed = slot / Shard::kSlots;
      const std::array<float*, 2> places{shard.values(bucket, slot % Shard::kSlots),
                                         nowhere.data()};
      float* value = places[missed];
      value[0] = std::max(value[0], update[kStride - 2]);
      value[1] += update[kStride - 1];
      std::memcpy(updates + left * kStride, update.data(), sizeof(update));
      left += missed;
    }
    queue.resize(left * kStride);
  }

  void apply_each(Shard& shard, const Scorer& scorer, const Compression& rule,
                  const Buffer<float>& queue, std::vector<Det>& touched) {
    constexpr std::size_t kAhead = 16;
    const std::size_t stride = updates_.stride();
    const std::size_t count = queue.size() / stride;
    const bool opens_entries = rule.opens_entries();
    const double noted_size = 0.999 * std::sqrt(rule.noted_score / roots_);
    const auto size_of = [&, gamma = scorer.gamma()(0, 0)](const float* stored) {
      return roots_ == 1 ? std::abs(stored[0] * gamma) : scorer.largest(stored);
    };
    for (std::size_t at = 0; at < count; ++at) {
      shard.prefetch(Updates::key_of(&queue[std::min(at + kAhead, count - 1) * stride]));
      const Det key = Updates::key_of(&queue[at * stride]);
      const float* update = &queue[at * stride + Updates::kKeyWords];
      float* value = shard.find(key);
      if (value == nullptr) {
        if (!opens_entries || (rule.exact_once_stored && update[0] != kMemberMark &&
                               !(size_of(update + 1) > rule.tau))) {
          continue;
        }
        if (shard.full()) {
          make_room(shard, scorer);
        }
        value = shard.insert(key);
        value[0] = update[0];
      }
      // Diagonals differ in rounding by source. The largest does not depend on their order.
      value[0] = std::max(value[0], update[0]);
      for (int root = 1; root <= roots_; ++root) {
        value[root] += update[root];
      }
      if (rule.exact_once_stored && size_of(value + 1) >= noted_size) {
        touched.push_back(key);
      }
    }
  }

  // Leaves the shard full only if it may double.
  [[gnu::noinline]] void make_room(Shard& shard, const Scorer& scorer) {
    if (2 * shard.bytes() <= shard_limit_ || shard.capacity() == 0) {
      return;
    }
    if (shard.bytes() + shard.bytes() / 8 <= shard_limit_) {
      shard.resize(shard_limit_);
      return;
    }
    evict(shard, shard.size() * 3 / 4, scorer);
    if (shard.size() * 100 > shard.capacity() * 85) {  // the members alone fill it
      shard.resize(shard.bytes() + shard.bytes() / 4);
    }
  }

  // Drops the least useful entries until at most `kept` are left, or only members.
  void evict(Shard& shard, std::size_t kept, const Scorer& scorer) {
    if (shard.size() <= kept) {
      return;
    }
    const auto worth = [&](const float* value) {
      return value[0] == kMemberMark ? kMemberMark : scorer.score(value + 1, nullptr, value[0]);
    };
    Buffer<float> scores;
    shard.for_each([&](const Det& /*key*/, const float* value) { scores.push_back(worth(value)); });
    float* last_dropped = scores.end() - kept - 1;
    std::nth_element(scores.begin(), last_dropped, scores.end());
    shard.erase_if([&](const Det& /*key*/, const float* value) {
      return value[0] != kMemberMark && worth(value) <= *last_dropped;
    });
    evictions_ += scores.size() - shard.size();
  }

  int roots_;
  Map map_;
  std::size_t shard_limit_ = std::numeric_limits<std::size_t>::max() / 4;
  std::atomic<std::size_t> evictions_{0};
  Updates updates_;
  std::vector<WorkerQueue> queues_;
  std::array<std::vector<Det>, kShards> touched_;
};

}  // namespace mcdfci
