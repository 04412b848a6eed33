#include "support/buffer.hpp"

#include <sys/mman.h>

#include <cstdlib>
#include <new>

#ifdef __GLIBC__
#include <malloc.h>
#endif

namespace mcdfci {
namespace {

#ifdef MCDFCI_SANITIZED  // Sanitizers only watch what comes from the heap.
constexpr std::size_t kMappedFrom = ~std::size_t{0};
#else
constexpr std::size_t kMappedFrom = std::size_t{1} << 17;
#endif
constexpr std::size_t kCacheLine = 64;
constexpr std::size_t kHugePage = std::size_t{1} << 21;

std::size_t round_up(std::size_t bytes, std::size_t unit) {
  return (bytes + unit - 1) / unit * unit;
}

void* checked(void* mapped) {
  if (mapped == MAP_FAILED) {
    throw std::bad_alloc();
  }
  return mapped;
}

void* allocate(std::size_t bytes) {
  if (bytes >= kMappedFrom) {
    return checked(
        mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  }
  void* data = std::aligned_alloc(kCacheLine, bytes);
  if (data == nullptr) {
    throw std::bad_alloc();
  }
  return data;
}

}  // namespace

void trim_heap() {
#ifdef __GLIBC__
  malloc_trim(0);
#endif
}

Pages Pages::sparse_zeros(std::size_t bytes) {
  Pages pages;
  const std::size_t size = round_up(bytes + 1, kCacheLine);
  pages.data_ = allocate(size);
  pages.size_ = size;
  if (size < kMappedFrom) {
    std::memset(pages.data_, 0, size);
  }
  return pages;
}

void Pages::grow(std::size_t bytes) {
  if (bytes <= size_) {
    return;
  }
  bytes = round_up(bytes, kCacheLine);
  void* grown = nullptr;
#ifdef MREMAP_MAYMOVE
  if (size_ >= kMappedFrom) {
    grown = checked(mremap(data_, size_, bytes, MREMAP_MAYMOVE));
  }
#endif
  if (grown == nullptr) {
    grown = allocate(bytes);
    if (size_ > 0) {
      std::memcpy(grown, data_, size_);
    }
    release();
  }
  data_ = grown;
  size_ = bytes;
#ifdef MADV_HUGEPAGE
  if (bytes >= kHugePage && bytes >= kMappedFrom) {
    madvise(data_, size_, MADV_HUGEPAGE);
  }
#endif
}

void Pages::release() noexcept {
  if (size_ >= kMappedFrom) {
    munmap(data_, size_);
  } else {
    std::free(data_);
  }
  data_ = nullptr;
  size_ = 0;
}

}  // namespace mcdfci
