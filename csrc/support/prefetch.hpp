#pragma once

namespace mcdfci {

// The empty statement is a side effect. Without one, GCC takes a function that only prefetches
// for pure, and deletes the calls to it.
inline void prefetch_line(const void* address) {
  __builtin_prefetch(address);
  asm volatile("");  // NOLINT(portability-no-assembler)
}

}  // namespace mcdfci
