// Compares one string with 256 others at a time. The others are first turned into bit planes, one
// for each orbital, so a comparison costs a few vector operations for each electron. The best
// instruction set that the processor has is chosen at run time; all give the same output.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

namespace mcdfci {

constexpr std::uint32_t kChunk = 256;

// One orbital's occupation in a chunk of strings. Bit r of lane l belongs to string 8 r + l.
struct alignas(32) Plane {
  std::array<std::uint32_t, 8> lanes;
};

// Two lanes of a plane of results. `origin` is the caller's label plus their first string's place.
struct HitWord {
  std::uint64_t bits;
  std::uint32_t origin;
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
  // Entry n lists the strings that lack exactly n + 1 of the orbitals given, and returns the end
  // of the list. They may write four words for each chunk.
  std::array<HitWord* (*)(PlaneView strings, const std::uint8_t* orbitals, int electrons,
                          std::uint32_t label, HitWord* out),
             2>
      lacking;
  // Writes label + place for every hit, uses the words up, and returns the end of its output.
  std::uint32_t* (*expand)(HitWord* begin, HitWord* end, std::uint32_t* out);
};

// The versions that this processor can run, best first.
const std::vector<ScanKernels>& available_scan_kernels();

}  // namespace mcdfci
