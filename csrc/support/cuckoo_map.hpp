// A concurrent hash map of libcuckoo's kind: two-choice cuckoo hashing over four-slot buckets.
#pragma once

#include <array>
#include <cstdint>
#include <mutex>
#include <stdexcept>
#include <vector>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "support/buffer.hpp"
#include "support/partition.hpp"
#include "support/prefetch.hpp"

namespace mcdfci {

// One table of the map, for one thread at a time. A value is `width` floats. With 8-byte keys and
// two floats, a bucket is one cache line. Key{} marks a free slot and cannot be stored.
template <class Key>
class CuckooShard {
 public:
  static constexpr int kSlots = 4;
  static constexpr double kMaxLoad = 0.9;

  void configure(int width, std::size_t first_buckets) {
    width_ = width;
    stride_ = kSlots * (sizeof(Key) + width * sizeof(float));
    first_buckets_ = first_buckets;
  }

  std::size_t size() const { return size_; }
  std::size_t capacity() const { return buckets_ * kSlots; }
  std::size_t bytes() const { return buckets_ * stride_; }
  // Whether the next insertion doubles the table.
  bool full() const { return size_ >= full_at_; }

  void prefetch(const Key& key) const {
    for (const std::size_t bucket : choices(key)) {
      prefetch_bucket(bucket);
    }
  }

  // Keys go to their first bucket unless it is full, so most are found by reading that alone.
  // These need a table that is not empty.
  std::size_t bucket_of(const Key& key, int choice) const { return choices(key)[choice]; }
  void prefetch_bucket(std::size_t bucket) const {
    const char* start = reinterpret_cast<const char*>(keys(bucket));
    prefetch_line(start);
    if (sizeof(Key) != 8 || stride_ != 64) {
      prefetch_line(start + stride_ - 1);
    }
  }
  // The key's slot in a bucket, or kSlots.
  int slot_in(std::size_t bucket, const Key& key) const {
    return __builtin_ctz(matches(bucket, key) | 1U << kSlots);
  }
  float* values(std::size_t bucket, int slot) const {
    return reinterpret_cast<float*>(keys(bucket) + kSlots) + slot * width_;
  }

  float* find(const Key& key) const { return buckets_ == 0 ? nullptr : match(choices(key), key); }

  // The key's value, zeroed if the key is new. Valid until the next insertion.
  float* upsert(const Key& key) {
    float* value = find(key);
    return value != nullptr ? value : insert(key);
  }
  // The same for a key that is known to be new.
  float* insert(const Key& key) {
    if (full()) {
      double_size();
    }
    return insert_new(key);
  }

  // Calls visit(keys, values) for each bucket. Free slots hold zeros, so sums need no branch.
  template <class Visit>
  void for_each_bucket(Visit&& visit) const {
    for (std::size_t bucket = 0; bucket < buckets_; ++bucket) {
      visit(keys(bucket), values(bucket, 0));
    }
  }

  // Calls visit(key, value) for all entries, in an order that only the history of calls decides.
  template <class Visit>
  void for_each(Visit&& visit) const {
    for_each_bucket([&](Key* bucket_keys, float* bucket_values) {
      for (int slot = 0; slot < kSlots; ++slot) {
        if (!(bucket_keys[slot] == Key{})) {
          visit(bucket_keys[slot], bucket_values + slot * width_);
        }
      }
    });
  }

  template <class Predicate>
  void erase_if(Predicate&& unwanted) {
    for_each([&](Key& key, float* value) {
      if (unwanted(key, value)) {
        key = Key{};
        std::fill_n(value, width_, 0.0F);
        --size_;
      }
    });
  }

  // Moves the entries to a table of about `bytes`, or of as many as they need.
  void resize(std::size_t bytes) {
    CuckooShard resized;
    resized.configure(width_, std::max(bytes / stride_, size_ * 10 / (8 * kSlots) + 1));
    for_each([&](const Key& key, const float* value) {
      std::copy_n(value, width_, resized.upsert(key));
    });
    *this = std::move(resized);
  }

  // Empties the table and keeps its memory. It doubles at once, as far as `most_bytes`, as often as
  // it would for so many `entries`.
  void clear(std::size_t entries = 0, std::size_t most_bytes = 0) {
    std::size_t buckets = buckets_ > 0 || entries == 0 ? buckets_ : first_buckets_;
    while (entries_in(buckets) < entries && 2 * buckets * stride_ <= most_bytes) {
      buckets *= 2;
    }
    grow(buckets, 0);
    if (buckets_ > 0) {
      std::memset(pages_.data(), 0, bytes());
    }
    size_ = 0;
  }

 private:
  using Choices = std::array<std::size_t, 2>;

  static std::size_t entries_in(std::size_t buckets) {
    return static_cast<std::size_t>(kMaxLoad * static_cast<double>(buckets * kSlots));
  }
  void grow(std::size_t buckets, std::size_t kept_bytes) {
    pages_.grow(buckets * stride_, kept_bytes);
    buckets_ = buckets;
    full_at_ = entries_in(buckets);
  }

  // Scaling the hash, instead of masking it, allows any bucket count. The map takes the top bits.
  Choices choices(const Key& key) const {
    const std::uint64_t hash = key.hash();
    return {(static_cast<std::uint32_t>(hash >> 26) * buckets_) >> 32,
            (static_cast<std::uint32_t>(hash) * buckets_) >> 32};
  }

  Key* keys(std::size_t bucket) const {
    return reinterpret_cast<Key*>(static_cast<char*>(pages_.data()) + bucket * stride_);
  }

  unsigned matches(std::size_t bucket, const Key& key) const {
#ifdef __SSE2__
    if constexpr (sizeof(Key) == 8) {
      // NOLINTBEGIN(portability-simd-intrinsics)
      std::int64_t bits = 0;
      std::memcpy(&bits, &key, sizeof(bits));
      const auto* pairs = reinterpret_cast<const __m128i*>(keys(bucket));
      const __m128 low =
          _mm_castsi128_ps(_mm_cmpeq_epi32(_mm_loadu_si128(pairs), _mm_set1_epi64x(bits)));
      const __m128 high =
          _mm_castsi128_ps(_mm_cmpeq_epi32(_mm_loadu_si128(pairs + 1), _mm_set1_epi64x(bits)));
      return _mm_movemask_ps(
          _mm_and_ps(_mm_shuffle_ps(low, high, 0x88), _mm_shuffle_ps(low, high, 0xDD)));
      // NOLINTEND(portability-simd-intrinsics)
    }
#endif
    unsigned mask = 0;
    for (int slot = 0; slot < kSlots; ++slot) {
      mask |= static_cast<unsigned>(keys(bucket)[slot] == key) << slot;
    }
    return mask;
  }

  float* match(const Choices& buckets, const Key& key) const {
    const unsigned mask = matches(buckets[0], key) | matches(buckets[1], key) << kSlots;
    if (mask == 0) {
      return nullptr;
    }
    const int place = __builtin_ctz(mask);
    return values(buckets[place / kSlots], place % kSlots);
  }

  std::size_t other_choice(const Key& key, std::size_t bucket) const {
    const Choices buckets = choices(key);
    return buckets[0] == bucket ? buckets[1] : buckets[0];
  }

  void move_entry(std::size_t from, int from_slot, std::size_t to, int to_slot) {
    keys(to)[to_slot] = std::exchange(keys(from)[from_slot], Key{});
    std::copy_n(values(from, from_slot), width_, values(to, to_slot));
    std::fill_n(values(from, from_slot), width_, 0.0F);
  }

  float* insert_new(const Key& key) {
    for (;; double_size()) {
      const Choices buckets = choices(key);
      const unsigned first = matches(buckets[0], Key{});
      const unsigned second = matches(buckets[1], Key{});
      const bool take_second = first == 0;
      std::size_t bucket = buckets[static_cast<int>(take_second)];
      int slot = __builtin_ctz((take_second ? second : first) | 1U << kSlots);
      if (slot < kSlots || displace(buckets, bucket, slot)) {
        keys(bucket)[slot] = key;
        ++size_;
        return values(bucket, slot);
      }
    }
  }

  // Frees a slot in one of two full buckets along the shortest chain of moves (breadth first).
  [[gnu::noinline]] bool displace(const Choices& start, std::size_t& bucket, int& slot) {
    struct Hop {
      std::size_t bucket;
      int parent;
      int parent_slot;
    };
    constexpr int kMaxHops = 680;  // four levels below the two starting buckets
    std::array<Hop, kMaxHops + kSlots> hops;
    hops[0] = {start[0], -1, 0};
    hops[1] = {start[1], -1, 0};
    for (int head = 0, tail = 2; head < tail; ++head) {
      const unsigned free = matches(hops[head].bucket, Key{});
      if (free != 0) {
        slot = __builtin_ctz(free);
        for (; hops[head].parent >= 0; head = hops[head].parent) {
          const Hop& hop = hops[head];
          move_entry(hops[hop.parent].bucket, hop.parent_slot, hop.bucket, slot);
          slot = hop.parent_slot;
        }
        bucket = hops[head].bucket;
        return true;
      }
      for (int resident = 0; resident < kSlots && tail < kMaxHops; ++resident) {
        const std::size_t next = other_choice(keys(hops[head].bucket)[resident], hops[head].bucket);
        prefetch_line(keys(next));
        hops[tail++] = {next, head, resident};
      }
    }
    return false;
  }

  // An entry of bucket b belongs in 2b or 2b + 1 afterwards, so the table doubles in place, from
  // the back, without a search.
  [[gnu::noinline]] void double_size() {
    const std::size_t old_buckets = buckets_;
    const std::size_t new_buckets = old_buckets == 0 ? first_buckets_ : 2 * old_buckets;
    std::vector<Key> saved(stride_ / sizeof(Key) + 1);
    grow(new_buckets, bytes());
    if (old_buckets == 0) {
      clear();
    }
    for (std::size_t bucket = old_buckets; bucket-- > 0;) {
      std::memcpy(static_cast<void*>(saved.data()), keys(bucket), stride_);
      std::memset(static_cast<void*>(keys(2 * bucket)), 0, 2 * stride_);
      const auto* saved_values = reinterpret_cast<const float*>(saved.data() + kSlots);
      std::array<int, 2> filled{};
      for (int slot = 0; slot < kSlots; ++slot) {
        if (!(saved[slot] == Key{})) {
          const Choices buckets = choices(saved[slot]);
          const std::size_t target = buckets[0] / 2 == bucket ? buckets[0] : buckets[1];
          const int target_slot = filled[target % 2]++;
          keys(target)[target_slot] = saved[slot];
          std::copy_n(saved_values + slot * width_, width_, values(target, target_slot));
        }
      }
    }
  }

  Pages pages_;
  std::size_t buckets_ = 0;
  std::size_t size_ = 0;
  std::size_t full_at_ = 0;
  std::size_t stride_ = 0;
  std::size_t first_buckets_ = 1;
  int width_ = 0;
};

// Shards behind a lock each. A thread may update single keys, or lock a shard once for a whole
// batch, as the descent does. Shards start at different sizes and so double at different times:
// the map's memory grows smoothly, and no doubling of the whole needs half of the budget.
template <class Key>
class CuckooMap {
 public:
  using Shard = CuckooShard<Key>;

  explicit CuckooMap(int width) : width_(width) {
    for (std::size_t index = 0; index < kShards; ++index) {
      shards_[index].table.configure(width, 8 + index % 8);
    }
  }

  static std::size_t shard_of(const Key& key) { return key.hash() >> 58; }

  // Runs work(shard) under the shard's lock.
  template <class Work>
  void with_shard(std::size_t index, Work&& work) {
    const std::scoped_lock lock(shards_[index].mutex);
    work(shards_[index].table);
  }

  // Runs update(value) under the lock, on a zeroed value if the key is new.
  template <class Update>
  void upsert(const Key& key, Update&& update) {
    if (key == Key{}) {
      throw std::invalid_argument("the all-zero key marks free slots and cannot be stored");
    }
    with_shard(shard_of(key), [&](Shard& shard) { update(shard.upsert(key)); });
  }

  // Copies the value out, if there is one.
  bool find(const Key& key, float* value) {
    bool found = false;
    with_shard(shard_of(key), [&](Shard& shard) {
      const float* stored = key == Key{} ? nullptr : shard.find(key);
      found = stored != nullptr;
      std::copy_n(stored, found ? width_ : 0, value);
    });
    return found;
  }

  // These three take no lock: they are for phases in which nobody writes.
  const Shard& shard(std::size_t index) const { return shards_[index].table; }
  std::size_t size() const { return total(&Shard::size); }
  std::size_t bytes() const { return total(&Shard::bytes); }

 private:
  struct alignas(64) LockedShard {
    Shard table;
    std::mutex mutex;
  };

  std::size_t total(std::size_t (Shard::*measure)() const) const {
    std::size_t sum = 0;
    for (const LockedShard& shard : shards_) {
      sum += (shard.table.*measure)();
    }
    return sum;
  }

  std::array<LockedShard, kShards> shards_;
  int width_;
};

}  // namespace mcdfci
