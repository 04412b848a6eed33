// Numbers distinct keys in the order they are first seen.
#pragma once

#include <cstdint>

#include "support/buffer.hpp"
#include "support/prefetch.hpp"

namespace mcdfci {

// Open addressing over indices into the key array, so each key is stored once. Key needs
// operator== and hash(). Concurrent finds are safe; inserts are not.
template <class Key>
class IndexMap {
 public:
  static constexpr std::uint32_t kAbsent = ~std::uint32_t{0};

  IndexMap() { slots_.assign(16, kAbsent); }

  std::uint32_t find(const Key& key) const { return slots_[slot_of(key)]; }

  // The key's number; a new key gets the old size().
  std::uint32_t insert(const Key& key) {
    std::uint32_t& slot = slots_[slot_of(key)];
    if (slot != kAbsent) {
      return slot;
    }
    const std::uint32_t index = keys_.size();
    keys_.push_back(key);
    slot = index;
    reserve(keys_.size());
    return index;
  }

  void reserve(std::size_t count) {
    if (2 * count <= slots_.size()) {
      return;
    }
    std::size_t slots = slots_.size();
    while (slots < 2 * count) {
      slots *= 2;
    }
    slots_.assign(slots, kAbsent);
    for (std::uint32_t index = 0; index < keys_.size(); ++index) {
      slots_[slot_of(keys_[index])] = index;
    }
  }

  void prefetch(const Key& key) const { prefetch_line(&slots_[home_of(key)]); }
  const Key& operator[](std::uint32_t index) const { return keys_[index]; }
  std::size_t size() const { return keys_.size(); }

 private:
  std::size_t home_of(const Key& key) const { return key.hash() >> 32 & (slots_.size() - 1); }
  std::size_t slot_of(const Key& key) const {
    const std::size_t mask = slots_.size() - 1;
    std::size_t slot = home_of(key);
    while (slots_[slot] != kAbsent && !(keys_[slots_[slot]] == key)) {
      slot = (slot + 1) & mask;
    }
    return slot;
  }

  Buffer<Key> keys_;
  Buffer<std::uint32_t> slots_;
};

}  // namespace mcdfci
