#include "support/buffer.hpp"

#include <sys/mman.h>
#include <unistd.h>

#include <cstdint>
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

// Large mappings start on a huge page, so that all of them but the tail can be backed by those.
// A random access into small pages costs three times as much.
void* map_pages(std::size_t bytes, bool huge) {
  const std::size_t slack = huge ? kHugePage : 0;
  auto* start = static_cast<char*>(checked(
      mmap(nullptr, bytes + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)));
  if (!huge) {
#ifdef MADV_NOHUGEPAGE  // Where huge pages are always on, writing one number would take 2 MB.
    madvise(start, bytes, MADV_NOHUGEPAGE);
#endif
    return start;
  }
  const std::size_t lead = -reinterpret_cast<std::uintptr_t>(start) % kHugePage;
  if (lead > 0) {
    munmap(start, lead);
  }
  munmap(start + lead + round_up(bytes, sysconf(_SC_PAGESIZE)), slack - lead);
#ifdef MADV_HUGEPAGE
  madvise(start + lead, bytes, MADV_HUGEPAGE);
#endif
  return start + lead;
}

void* allocate(std::size_t bytes, bool huge) {
  if (bytes >= kMappedFrom) {
    return map_pages(bytes, huge);
  }
  void* data = nullptr;
  if (posix_memalign(&data, kCacheLine, bytes) != 0) {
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

// glibc keeps twice the largest mapped block that it has seen freed. Unlike mallopt(), this leaves
// its own adjustment on, and any setting of the user's.
void keep_on_heap(std::size_t bytes) {
  void* volatile block = std::malloc(bytes / 2);
  std::free(block);
}

Pages Pages::sparse_zeros(std::size_t bytes) {
  Pages pages;
  const std::size_t size = round_up(bytes + 1, kCacheLine);
  pages.data_ = allocate(size, false);
  pages.size_ = size;
  if (size < kMappedFrom) {
    std::memset(pages.data_, 0, size);
  }
  return pages;
}

void Pages::grow(std::size_t bytes, std::size_t kept) {
  if (bytes <= size_) {
    return;
  }
  bytes = round_up(bytes, kCacheLine);
#ifdef MREMAP_MAYMOVE
  // Remapping spares a copy, and a second block's worth of memory, but keeps small pages small.
  const bool stays_small = bytes < kHugePage;
  if (size_ >= kMappedFrom && (stays_small || size_ >= 8 * kHugePage)) {
    bytes = stays_small ? bytes : round_up(bytes, kHugePage);
    data_ = checked(mremap(data_, size_, bytes, MREMAP_MAYMOVE));
    size_ = bytes;
    return;
  }
#endif
  void* grown = allocate(bytes, bytes >= kHugePage);
  if (size_ > 0) {
    std::memcpy(grown, data_, std::min(size_, kept));
  }
  release();
  data_ = grown;
  size_ = bytes;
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
