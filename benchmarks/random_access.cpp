// The floor for any method that adds each matrix element into an array: the time of one prefetched
// random update, on huge pages.
//
//   g++ -O2 -std=c++17 -Icsrc benchmarks/random_access.cpp csrc/support/buffer.cpp && ./a.out
#include <chrono>
#include <cstdio>

#include "model/determinant.hpp"
#include "support/buffer.hpp"
#include "support/prefetch.hpp"

int main() {
  constexpr std::uint64_t kUpdates = 50'000'000;
  constexpr std::uint64_t kAhead = 32;
  for (const std::size_t megabytes : {16, 256, 4096}) {
    mcdfci::Buffer<double> array;
    array.assign(megabytes << 17, 0);
    const auto place = [&](std::uint64_t update) {
      return &array[(mcdfci::mix_bits(update) >> 32) * array.size() >> 32];
    };
    const auto start = std::chrono::steady_clock::now();
    for (std::uint64_t update = 0; update < kUpdates; ++update) {
      mcdfci::prefetch_line(place(update + kAhead));
      *place(update) += 1;
    }
    const std::chrono::duration<double, std::nano> taken = std::chrono::steady_clock::now() - start;
    std::printf("%5zu MB: %.1f ns\n", megabytes, taken.count() / kUpdates);
  }
}
