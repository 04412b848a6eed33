// The rows that one task of a search reads.
#pragma once

#include <algorithm>

#include "space/search_plan.hpp"
#include "support/prefetch.hpp"

namespace mcdfci {

// Rows are small and scattered, and a row of a family is four cache misses away. Each of those is
// taken for the whole task in a pass of its own, so that they overlap.
template <int Bits>
class TaskRows {
 public:
  using Entry = typename Row<Bits>::Entry;

  struct Item {
    const Row<Bits>* row;
    FamilyMember member;
  };
  struct Range {
    const Item* first;
    const Item* last;
  };

  void list(const VariationalSet<Bits>& set, const typename SearchPlan<Bits>::Task& task) {
    const StringTable<Bits>& alphas = set.strings(0);
    for (const auto* unit = task.begin; unit != task.end; ++unit) {
      if (unit->kind == kFamilyKind) {
        alphas.prefetch_extent(unit->key);
      }
    }
    for (const auto* unit = task.begin; unit != task.end; ++unit) {
      if (unit->kind == kFamilyKind) {
        prefetch_line(alphas.family(unit->key).first);
      }
    }
    items_.clear();
    ends_.assign(1, 0);
    const auto add = [&](const Row<Bits>& row, FamilyMember member) {
      prefetch_line(&row);
      items_.push_back({&row, member});
    };
    for (const auto* unit = task.begin; unit != task.end; ++unit) {
      if (unit->kind == kFamilyKind) {
        for (const FamilyMember member : alphas.family(unit->key)) {
          add(alphas.row(member.row), member);
        }
      } else {
        add(set.strings(1 - unit->kind).row(unit->key), {});
      }
      ends_.push_back(items_.size());
    }
    for (std::size_t at = 0; at < std::min(kAhead, items_.size()); ++at) {
      prefetch_start(items_[at]);
    }
  }

  // Of the task's unit with this number.
  Range of_unit(std::size_t unit) const {
    return {items_.data() + ends_[unit], items_.data() + ends_[unit + 1]};
  }

  // For the reader to call at each item.
  void prefetch_after(const Item* item) const {
    prefetch_start(*std::min<const Item*>(item + kAhead, items_.end() - 1));
  }
  // So many entries of a row are on their way by then.
  static constexpr std::size_t kPrefetched = 512 / sizeof(Entry);

 private:
  static constexpr std::size_t kAhead = 6;

  static void prefetch_start(const Item& item) {
    const auto* start = reinterpret_cast<const char*>(item.row->entries());
    const std::size_t last = item.row->size() * sizeof(Entry) - 1;
    for (std::size_t offset = 0; offset < kPrefetched * sizeof(Entry); offset += 64) {
      prefetch_line(start + std::min(offset, last));
    }
  }

  Buffer<Item> items_;
  Buffer<std::uint32_t> ends_;
};

}  // namespace mcdfci
