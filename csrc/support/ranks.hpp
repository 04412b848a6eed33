// The processes that share one calculation. The core sees no MPI: the bindings supply a Transport.
#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <utility>
#include <vector>

#include "support/buffer.hpp"

namespace mcdfci {

// Collective operations, which all ranks call in the same order from their main thread. Each one
// throws, on all ranks, if any rank has failed since the last.
class Transport {
 public:
  using Sizes = std::vector<std::size_t>;  // bytes, for each rank
  using Allocate = std::function<void*(std::size_t bytes)>;

  virtual ~Transport() = default;

  // Leaves the same bits on every rank.
  virtual void sum(double* values, std::size_t count) = 0;
  // These two receive in rank order, into what `allocate` returns.
  virtual Sizes gather(const void* data, std::size_t bytes, const Allocate& allocate) = 0;
  virtual Sizes exchange(const void* data, const Sizes& sizes, const Allocate& allocate) = 0;
  // Whether the flag is set on any rank. If `may_stop`, this is also where a signal or a deadline
  // on one rank throws on all.
  virtual bool any(bool flag, bool may_stop) = 0;
};

// One process is the default, and then nothing is sent or copied.
class Ranks {
 public:
  Ranks() = default;
  Ranks(unsigned rank, unsigned size, std::shared_ptr<Transport> transport)
      : rank_(rank), size_(size), transport_(std::move(transport)) {}

  unsigned rank() const { return rank_; }
  unsigned size() const { return size_; }
  bool alone() const { return size_ == 1; }

  // The rank that holds a determinant's c and b. It depends on the orbital occupations alone, so
  // spin operators never lead from one rank to another.
  template <class Det>
  static unsigned owner(const Det& determinant, unsigned size) {
    const auto lone = determinant.alpha ^ determinant.beta;
    return (Det{lone, determinant.alpha.without(lone)}.hash() >> 32) * size >> 32;
  }
  template <class Det>
  unsigned owner(const Det& determinant) const {
    return alone() ? 0 : owner(determinant, size_);
  }
  template <class Det>
  bool owns(const Det& determinant) const {
    return owner(determinant) == rank_;
  }

  void sum(double* values, std::size_t count) const {
    if (!alone()) {
      transport_->sum(values, count);
    }
  }
  void sum(std::vector<double>& values) const { sum(values.data(), values.size()); }
  std::size_t total(std::size_t count) const {
    auto value = static_cast<double>(count);
    sum(&value, 1);
    return static_cast<std::size_t>(value);
  }
  bool any(bool flag, bool may_stop) const {
    return alone() ? flag : transport_->any(flag, may_stop);
  }

  // Replaces `items` by those of all ranks; returns how many each gave.
  template <class T>
  std::vector<std::size_t> gather(Buffer<T>& items) const {
    if (alone()) {
      return {items.size()};
    }
    Buffer<T> all;
    auto counts =
        in_items<T>(transport_->gather(items.data(), items.size() * sizeof(T), into(all)));
    items = std::move(all);
    return counts;
  }

  // Sends the first counts[0] items to rank 0, the next counts[1] to rank 1, and so on. Returns how
  // many came from each. Needs more than one rank.
  template <class T>
  std::vector<std::size_t> exchange(const Buffer<T>& items, std::vector<std::size_t> counts,
                                    Buffer<T>& received) const {
    for (std::size_t& count : counts) {
      count *= sizeof(T);
    }
    return in_items<T>(transport_->exchange(items.data(), counts, into(received)));
  }

 private:
  template <class T>
  static Transport::Allocate into(Buffer<T>& buffer) {
    return [&buffer](std::size_t bytes) {
      buffer.clear();
      buffer.resize(bytes / sizeof(T));
      return buffer.data();
    };
  }
  template <class T>
  static std::vector<std::size_t> in_items(Transport::Sizes sizes) {
    for (std::size_t& size : sizes) {
      size /= sizeof(T);
    }
    return sizes;
  }

  unsigned rank_ = 0;
  unsigned size_ = 1;
  std::shared_ptr<Transport> transport_;
};

}  // namespace mcdfci
