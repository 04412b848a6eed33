#include <atomic>
#include <random>
#include <thread>
#include <unordered_map>
#include <vector>

#include "check.hpp"
#include "model/determinant.hpp"
#include "support/cuckoo_map.hpp"

using namespace mcdfci;

namespace {

template <int Bits>
Determinant<Bits> key_of(std::uint64_t number) {
  Determinant<Bits> key{};
  key.alpha.words.front() = number % 509 + 1;
  key.beta.words.back() = number / 509;
  return key;
}

// Whole numbers add exactly in any order, so the threads' result has one right value.
template <int Bits, int Width>
void equals_unordered_map_under_threads_and_growth() {
  constexpr int kThreads = 4;
  constexpr int kUpdates = 60000;
  CuckooMap<Determinant<Bits>> map(Width);
  std::unordered_map<std::uint64_t, float> expected;
  std::vector<std::vector<std::uint64_t>> work(kThreads);
  std::mt19937_64 random(Bits);
  for (auto& numbers : work) {
    for (int update = 0; update < kUpdates; ++update) {
      numbers.push_back(random() % 150000);
      expected[numbers.back()] += 1;
    }
  }
  std::atomic<int> lost{0};
  std::vector<std::thread> threads;
  for (const auto& numbers : work) {
    threads.emplace_back([&] {
      std::array<float, Width> value{};
      for (std::size_t at = 0; at < numbers.size(); ++at) {
        map.upsert(key_of<Bits>(numbers[at]), [](float* stored) {
          stored[0] += 1;
          stored[Width - 1] += 1;
        });
        // An earlier key must stay visible while other threads move entries and double shards.
        lost += map.find(key_of<Bits>(numbers[at / 2]), value.data()) ? 0 : 1;
      }
    });
  }
  for (std::thread& thread : threads) {
    thread.join();
  }
  CHECK(lost == 0);
  CHECK(map.size() == expected.size());
  for (std::uint64_t number = 0; number < 160000; ++number) {
    std::array<float, Width> value{};
    CHECK(map.find(key_of<Bits>(number), value.data()) == (expected.count(number) > 0));
    CHECK(value[Width - 1] == (expected.count(number) > 0 ? expected[number] : 0));
  }
}

void fills_to_ninety_percent_before_doubling() {
  CuckooShard<Determinant<32>> shard;
  shard.configure(2, 1000);
  for (std::uint64_t number = 0; number < 100000; ++number) {
    const std::size_t capacity = shard.capacity();
    shard.upsert(key_of<32>(number));
    CHECK(shard.capacity() == capacity || number >= capacity * 9 / 10);
  }
  CHECK(shard.bytes() == 16 * shard.capacity());
}

void erasing_and_resizing_keep_the_rest() {
  CuckooShard<Determinant<64>> shard;
  shard.configure(1, 3);
  for (std::uint64_t number = 0; number < 20000; ++number) {
    *shard.upsert(key_of<64>(number)) = static_cast<float>(number);
  }
  shard.erase_if([](const auto& /*key*/, const float* value) { return *value >= 5000; });
  const std::size_t before = shard.bytes();
  shard.resize(0);
  CHECK(shard.size() == 5000 && shard.bytes() < before / 3);
  for (std::uint64_t number = 0; number < 20000; ++number) {
    const float* value = shard.find(key_of<64>(number));
    CHECK(number < 5000 ? value != nullptr && *value == number : value == nullptr);
  }
  CHECK(*shard.upsert(key_of<64>(7000)) == 0);
}

void the_free_slot_marker_is_refused() {
  CuckooMap<Determinant<32>> map(1);
  bool refused = false;
  try {
    map.upsert({}, [](float* /*value*/) {});
  } catch (const std::invalid_argument&) {
    refused = true;
  }
  CHECK(refused && map.size() == 0);
}

}  // namespace

int main() {
  return run_tests({
      {"narrow keys", equals_unordered_map_under_threads_and_growth<32, 2>},
      {"wide keys", equals_unordered_map_under_threads_and_growth<256, 5>},
      {"load", fills_to_ninety_percent_before_doubling},
      {"erase and resize", erasing_and_resizing_keep_the_rest},
      {"free slot marker", the_free_slot_marker_is_refused},
  });
}
