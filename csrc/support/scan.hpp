// Compares one string with 256 others at a time. The others are first turned into bit planes, one
// for each orbital, so a comparison costs a few vector operations for each electron. The best
// instruction set that the processor has is chosen at run time; all give the same output.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

namespace mcdfci {

constexpr std::uint32_t kLanes = 8;
constexpr std::uint32_t kChunk = 32 * kLanes;

// One orbital's occupation in a chunk of strings. Bit r of lane l belongs to string 8 r + l.
struct alignas(32) Plane {
  std::array<std::uint32_t, kLanes> lanes;
};

// A list of lanes of results that are not zero. An origin is the caller's label plus the place of
// the lane's first string.
struct HitWords {
  std::uint32_t* bits;
  std::uint32_t* origins;
};

// Strings of `words` 32-bit words each, as 32 * words planes for each chunk.
struct PlaneView {
  const Plane* planes;
  std::uint32_t words;
  std::uint32_t count;  // of strings
};

struct ScanKernels {
  const char* name;
  // Each string is followed by one word that is skipped. Reads whole chunks, whatever lies past
  // `count`.
  void (*transpose)(const void* strings, std::uint32_t words, std::uint32_t count, Plane* planes);
  // Entry n lists the strings that lack exactly n + 1 of the orbitals given, and returns how many
  // words that takes. They may write kLanes for each chunk.
  std::array<std::size_t (*)(PlaneView strings, const std::uint8_t* orbitals, int electrons,
                             std::uint32_t label, HitWords out),
             2>
      lacking;
  // Writes label + place for every hit, uses the words up, and returns the end of its output. The
  // words and the output need room for kLanes more.
  std::uint32_t* (*expand)(HitWords words, std::size_t count, std::uint32_t* out);
};

// The versions that this processor can run, best first.
const std::vector<ScanKernels>& available_scan_kernels();

}  // namespace mcdfci
