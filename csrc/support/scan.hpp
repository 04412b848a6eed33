// The two filters that stream over rows of the variational set, in the best instruction set that
// the processor has. All versions give the same output.
#pragma once

#include <cstdint>
#include <vector>

namespace mcdfci {

// Both write ascending positions to `found` and return how many. They may read kScanSlack words
// past the input, and write as many past the output.
constexpr std::uint32_t kScanSlack = 16;

struct ScanKernels {
  const char* name;
  // Positions whose word has at most two of the bits in `mask`.
  std::uint32_t (*within_two)(const std::uint32_t* words, std::uint32_t count, std::uint32_t mask,
                              std::uint32_t* found);
  // Positions with table[key] > floor.
  std::uint32_t (*marked)(const std::uint32_t* keys, std::uint32_t count,
                          const std::uint32_t* table, std::uint32_t floor, std::uint32_t* found);
};

// The versions that this processor can run, best first.
const std::vector<ScanKernels>& available_scan_kernels();

}  // namespace mcdfci
