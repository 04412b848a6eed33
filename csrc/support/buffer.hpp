// Growable arrays of plain data whose memory really goes back to the system.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstring>
#include <type_traits>
#include <utility>

namespace mcdfci {

// Cache-line aligned bytes. Large blocks are mapped directly: growing one copies nothing and
// touches no old page, and freeing one lowers the resident size, which max_memory relies on.
class Pages {
 public:
  Pages() = default;
  Pages(const Pages&) = delete;
  Pages& operator=(const Pages&) = delete;
  Pages(Pages&& other) noexcept { swap(other); }
  Pages& operator=(Pages&& other) noexcept {
    swap(other);
    return *this;
  }
  ~Pages() { release(); }

  // Zeroed bytes of which only the written pages become resident.
  static Pages sparse_zeros(std::size_t bytes);
  // Keeps the first `kept` bytes; the rest are undefined. Throws std::bad_alloc, unchanged.
  void grow(std::size_t bytes, std::size_t kept);
  void release() noexcept;

  void* data() const { return data_; }
  std::size_t size() const { return size_; }

 private:
  void swap(Pages& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(size_, other.size_);
  }

  void* data_ = nullptr;
  std::size_t size_ = 0;
};

// Returns the free parts of the heap to the system, where the C library can.
void trim_heap();
// Asks the heap to keep about this much when it is freed, for work that soon wants it again. Each
// page that went back to the system would cost a fault.
void keep_on_heap(std::size_t bytes);

// std::vector for plain data, on Pages, and without initialising what it adds.
template <class T>
class Buffer {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  Buffer() = default;
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  Buffer(Buffer&& other) noexcept { *this = std::move(other); }
  Buffer& operator=(Buffer&& other) noexcept {
    std::swap(pages_, other.pages_);
    std::swap(end_, other.end_);
    std::swap(limit_, other.limit_);
    return *this;
  }
  ~Buffer() = default;

  T* data() const { return static_cast<T*>(pages_.data()); }
  T* begin() const { return data(); }
  T* end() const { return end_; }
  std::size_t size() const { return end_ - data(); }
  bool empty() const { return end_ == data(); }
  T& operator[](std::size_t index) const { return data()[index]; }

  void reserve(std::size_t count) {
    if (count * sizeof(T) > pages_.size()) {
      grow(count);
    }
  }
  void resize(std::size_t count) {
    reserve(count);
    end_ = data() + count;
  }
  void resize(std::size_t count, const T& fill) {
    const std::size_t kept = std::min(count, size());
    resize(count);
    std::fill(data() + kept, end_, fill);
  }
  void assign(std::size_t count, const T& fill) {
    clear();
    resize(count, fill);
  }
  void push_back(const T& value) {
    if (__builtin_expect(end_ == limit_, 0)) {
      grow(size() + 1);
    }
    *end_++ = value;
  }
  // For a condition that cannot be predicted.
  void push_back_if(bool wanted, const T& value) {
    if (__builtin_expect(end_ == limit_, 0)) {
      grow(size() + 1);
    }
    *end_ = value;
    end_ += wanted ? 1 : 0;
  }
  // For a loop to write up to `count` items after the last, and then to say where it ended.
  T* room_for(std::size_t count) {
    if (__builtin_expect(static_cast<std::size_t>(limit_ - end_) < count, 0)) {
      grow(size() + count);
    }
    return end_;
  }
  void end_at(T* end) { end_ = end; }
  // Adds `count` items, and returns the first.
  T* extend(std::size_t count) { return std::exchange(end_, room_for(count) + count); }
  void append(const T* first, std::size_t count) { std::copy_n(first, count, extend(count)); }
  void clear() { end_ = data(); }

 private:
  [[gnu::noinline]] void grow(std::size_t count) {
    const std::size_t used = size();
    pages_.grow(std::max({count, 2 * pages_.size() / sizeof(T), std::size_t{64}}) * sizeof(T),
                used * sizeof(T));
    end_ = data() + used;
    limit_ = data() + pages_.size() / sizeof(T);
  }

  Pages pages_;
  T* end_ = nullptr;
  T* limit_ = nullptr;
};

}  // namespace mcdfci
