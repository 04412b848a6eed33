// Our map beside libcuckoo (Debian: libcuckoo-dev), on the work that b sees: updates of 8-byte keys
// in a table that starts empty, with about five updates for each key.
//
//   c++ -std=c++17 -O3 -pthread -Icsrc benchmarks/cuckoo_map.cpp csrc/support/buffer.cpp -o map &&
//   ./map
#include "support/cuckoo_map.hpp"

#include <chrono>
#include <cstdio>
#include <libcuckoo/cuckoohash_map.hh>
#include <random>
#include <thread>

#include "model/determinant.hpp"

namespace {

using Key = mcdfci::Determinant<32>;
using Map = mcdfci::CuckooMap<Key>;
constexpr std::size_t kThreads = 2;
constexpr std::size_t kUpdates = 30'000'000;
constexpr std::size_t kBatch = 100'000;

struct Hash {
  std::size_t operator()(const Key& key) const { return mcdfci::mix_bits(key.hash()); }
};

// Calls work(first key, last key) for batches on all threads; returns nanoseconds for each update.
template <class Work>
double measure(const std::vector<Key>& keys, Work work) {
  const auto start = std::chrono::steady_clock::now();
  std::vector<std::thread> threads;
  for (std::size_t thread = 0; thread < kThreads; ++thread) {
    threads.emplace_back([&, thread] {
      for (std::size_t first = thread * kBatch; first < kUpdates; first += kThreads * kBatch) {
        work(&keys[first], keys.data() + first + kBatch);
      }
    });
  }
  for (std::thread& thread : threads) {
    thread.join();
  }
  return std::chrono::duration<double, std::nano>(std::chrono::steady_clock::now() - start)
             .count() /
         kUpdates;
}

void report(const char* name, double time, double peer_time, std::size_t bytes, std::size_t size) {
  std::printf("%-22s %6.1f ns an update  x%4.1f  %5.1f bytes an entry\n", name, time,
              peer_time / time, static_cast<double>(bytes) / static_cast<double>(size));
}

}  // namespace

int main() {
  std::mt19937_64 random(1);
  std::vector<Key> keys(kUpdates);
  for (Key& key : keys) {
    const auto number = static_cast<std::uint32_t>(random() % (kUpdates / 5));
    key = {{{number % 4096 + 1}}, {{number / 4096}}};
  }

  using Value = std::array<float, 2>;
  libcuckoo::cuckoohash_map<Key, Value, Hash> peer;
  const double peer_time = measure(keys, [&](const Key* key, const Key* end) {
    for (; key != end; ++key) {
      peer.upsert(*key, [](Value& value) { value[1] += 1; }, Value{0, 1});
    }
  });
  // Beside the key and the value, a slot has a partial hash and an occupied flag.
  report("libcuckoo", peer_time, peer_time, peer.capacity() * (sizeof(Key) + sizeof(Value) + 2),
         peer.size());

  Map single(2);
  const double single_time = measure(keys, [&](const Key* key, const Key* end) {
    for (; key != end; ++key) {
      single.upsert(*key, [](float* value) { value[1] += 1; });
    }
  });
  report("ours, key by key", single_time, peer_time, single.bytes(), single.size());

  Map batched(2);
  const double batched_time = measure(keys, [&](const Key* key, const Key* end) {
    thread_local std::array<std::vector<Key>, mcdfci::kShards> lists;
    for (; key != end; ++key) {
      lists[Map::shard_of(*key)].push_back(*key);
    }
    for (std::size_t index = 0; index < mcdfci::kShards; ++index) {
      std::vector<Key>& list = lists[index];
      batched.with_shard(index, [&](Map::Shard& shard) {
        for (std::size_t at = 0; at < list.size(); ++at) {
          shard.prefetch(list[std::min(at + 12, list.size() - 1)]);
          shard.upsert(list[at])[1] += 1;
        }
      });
      list.clear();
    }
  });
  report("ours, shard by shard", batched_time, peer_time, batched.bytes(), batched.size());
  return single.size() == peer.size() && batched.size() == peer.size() ? 0 : 1;
}
