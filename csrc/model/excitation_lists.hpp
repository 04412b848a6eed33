// Double excitations, largest first, so that a walk down a column can stop at a threshold.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <vector>

#include "model/hamiltonian.hpp"

namespace mcdfci {

// Of spin orbitals, from i < j to a < b.
struct DoubleExcitation {
  // <ab||ij>, with the part of the sign that the order of the four orbitals decides. The rest is
  // the parity of the occupied orbitals below each of them.
  float element;
  // What the diagonal changes by, besides the levels of the four orbitals.
  float interaction;
  std::uint16_t i;
  std::uint16_t j;
  std::uint16_t a;
  std::uint16_t b;
};

using ExcitationList = std::vector<DoubleExcitation>;

// An excitation out of an orbital that the reference leaves vacant needs a particle there, and one
// into an orbital that it fills needs a hole. Each is listed under the first two that it needs, so
// a determinant walks few lists however many electrons it has, and most of what it meets applies.
//
// A list is built when first walked, and only as deep as asked: most pairs of a large basis never
// come together in a determinant that matters. Lists are kept up to `most_bytes` in all, and beyond
// that built anew for each walk. Safe for concurrent use.
class ExcitationLists {
 public:
  ExcitationLists(const Hamiltonian& hamiltonian, std::size_t most_bytes);

  // The numbers of the lists: those that need p < q, those that need only p = q, and those out of i
  // that need nothing.
  std::uint32_t needing(int p, int q) const { return q * (q + 1) / 2 + p; }
  std::uint32_t needing_nothing(int i) const { return needing(i, width_); }

  // All of a list that exceeds `cutoff`, and maybe more. A zero element ends it. A list that is not
  // kept is added to `unkept`.
  const DoubleExcitation* entries(std::uint32_t list, float cutoff,
                                  std::vector<ExcitationList>& unkept) const {
    const Slot& slot = slots_[list];
    if (cutoff < slot.depth.load(std::memory_order_acquire)) {
      return deepen(list, cutoff, unkept);
    }
    return slot.entries.load(std::memory_order_acquire);
  }

  // No element of the list exceeds this.
  float bound(std::uint32_t list) const { return bounds_[list].load(std::memory_order_relaxed); }

 private:
  struct Slot {
    std::atomic<const DoubleExcitation*> entries;
    std::atomic<float> depth;
  };

  const DoubleExcitation* deepen(std::uint32_t list, float cutoff,
                                 std::vector<ExcitationList>& unkept) const;
  ExcitationList build(std::uint32_t list, float depth) const;

  const Hamiltonian& hamiltonian_;
  int width_;
  mutable std::vector<Slot> slots_;
  mutable std::vector<std::atomic<float>> bounds_;
  mutable std::mutex mutex_;
  // A replaced list stays, since another thread may be walking it.
  mutable std::vector<ExcitationList> storage_;
  std::size_t most_bytes_;
  mutable std::atomic<std::size_t> bytes_{0};
};

}  // namespace mcdfci
