// Sums whose bits do not depend on the order of their terms.
#pragma once

#include <cstdint>
#include <cstring>
#include <vector>

#include "support/buffer.hpp"
#include "support/team.hpp"

namespace mcdfci {

// Sums in 64-bit fixed point. Integer addition is associative, so the result has the same bits
// however the work is shared, and threads can share one array when it is too large to copy.
// Every finished element must be at most 8 in size; vectors therefore come normalised.
class FixedPointSums {
 public:
  static constexpr std::size_t kMostCopiedBytes = std::size_t{32} << 20;

  // The sums are built in `result`'s own memory, which must hold zeros.
  FixedPointSums(double* result, std::size_t size, int threads) : result_(result), size_(size) {
    shared_ = size * sizeof(double) * (threads - 1) > kMostCopiedBytes;
    copies_.resize(shared_ ? 0 : threads - 1);
    for (Buffer<Fixed>& copy : copies_) {
      copy.assign(size, 0);
    }
  }

  class Adder {
   public:
    Adder(std::uint64_t* sums, bool shared) : sums_(sums), shared_(shared) {}
    void operator()(std::size_t index, double value) const {
      const auto fixed = static_cast<Fixed>(static_cast<std::int64_t>(value * kUnit));
      if (shared_) {
        __atomic_fetch_add(sums_ + index, fixed, __ATOMIC_RELAXED);
      } else {
        sums_[index] += fixed;
      }
    }

   private:
    std::uint64_t* sums_;
    bool shared_;
  };

  Adder adder(int worker) const {
    return {worker == 0 || shared_ ? reinterpret_cast<Fixed*>(result_) : copies_[worker - 1].data(),
            shared_};
  }

  // Leaves the sums over all threads and ranks in `result`.
  void finish(Team& team) const {
    team.for_ranges(size_, 1 << 16, [&](std::size_t begin, std::size_t end) {
      for (std::size_t index = begin; index < end; ++index) {
        Fixed sum = 0;
        std::memcpy(&sum, result_ + index, sizeof(sum));
        for (const Buffer<Fixed>& copy : copies_) {
          sum += copy[index];
        }
        result_[index] = static_cast<double>(static_cast<std::int64_t>(sum)) / kUnit;
      }
    });
    team.ranks().sum(result_, size_);
  }

 private:
  using Fixed = std::uint64_t;  // unsigned, so that partial sums may wrap
  static constexpr double kUnit = 0x1p59;

  double* result_;
  std::size_t size_;
  bool shared_;
  std::vector<Buffer<Fixed>> copies_;
};

}  // namespace mcdfci
