// Double excitations out of each pair of spin orbitals, largest first, so that a walk down a
// column can stop at a threshold.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <vector>

#include "model/hamiltonian.hpp"

namespace mcdfci {

struct DoubleExcitation {
  // <ab||ij>, with the part of the sign that the order of the four orbitals decides. The rest is
  // the parity of the occupied orbitals below each of them.
  float element;
  // What the diagonal changes by, besides the levels of the four orbitals.
  float interaction;
  std::uint16_t a;
  std::uint16_t b;
};

using ExcitationList = std::vector<DoubleExcitation>;

// A list is built when first walked, and only as deep as asked: most pairs of a large basis are
// never occupied together in a determinant that matters. Lists are kept up to `most_bytes` in all,
// and beyond that built anew for each walk. Safe for concurrent use.
class ExcitationLists {
 public:
  ExcitationLists(const Hamiltonian& hamiltonian, std::size_t most_bytes);

  // All excitations out of i < j that exceed `cutoff`, and maybe more. A zero element ends it.
  // A list that is not kept is added to `unkept`.
  const DoubleExcitation* from(int i, int j, float cutoff,
                               std::vector<ExcitationList>& unkept) const {
    const Slot& slot = slots_[i * width_ + j];
    if (cutoff < slot.depth.load(std::memory_order_acquire)) {
      return deepen(i, j, cutoff, unkept);
    }
    return slot.entries.load(std::memory_order_acquire);
  }

  // No element of the list exceeds this.
  float bound(int i, int j) const {
    return slots_[i * width_ + j].bound.load(std::memory_order_relaxed);
  }

 private:
  struct Slot {
    std::atomic<const DoubleExcitation*> entries;
    std::atomic<float> depth;
    std::atomic<float> bound;
  };

  const DoubleExcitation* deepen(int i, int j, float cutoff,
                                 std::vector<ExcitationList>& unkept) const;
  ExcitationList build(int i, int j, float depth) const;

  const Hamiltonian& hamiltonian_;
  int width_;
  mutable std::vector<Slot> slots_;
  mutable std::mutex mutex_;
  // A replaced list stays, since another thread may be walking it.
  mutable std::vector<ExcitationList> storage_;
  std::size_t most_bytes_;
  mutable std::atomic<std::size_t> bytes_{0};
};

}  // namespace mcdfci
