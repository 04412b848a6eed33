// Cuts the search for a block's connections into parts, and groups those that read the same rows.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "space/variational_set.hpp"

namespace mcdfci {

// Kinds 0 and 1 are the spin that is excited within one row.
constexpr int kFamilyKind = 2;

// The block's determinants are called probes. A probe's search has one part for each spin, which
// reads the row that shares its other string, and one for each alpha electron, which reads the rows
// of a family. The parts that read the same rows form units, and units form tasks.
template <int Bits>
class SearchPlan {
 public:
  using Det = Determinant<Bits>;
  using Table = StringTable<Bits>;

  struct Unit {
    int kind;
    std::uint32_t key;  // the id of a family or of a row
    const std::uint32_t* begin;
    const std::uint32_t* end;  // of the numbers of its parts
  };
  struct Task {
    const Unit* begin;
    const Unit* end;
    std::size_t parts;
  };
  struct Probe {
    Det determinant;
    Orientation orientation;  // how that relates to the determinant asked for
  };

  // For the set as it is now. Without `families` it finds no opposite-spin excitations.
  void make(const VariationalSet<Bits>& set, const Det* probes, std::size_t count, bool families,
            Team& team) {
    constexpr std::size_t kGrain = 256;
    set_ = &set;
    const int slots = 2 + (families && count > 0 ? probes[0].alpha.count() : 0);
    for (slot_bits_ = 1; 1 << slot_bits_ < slots;) {
      ++slot_bits_;
    }
    if (count << slot_bits_ >> 32 != 0) {
      throw std::length_error("a block this large cannot be searched: lower block_size");
    }
    probes_.resize(count);
    electrons_ = {count > 0 ? probes[0].alpha.count() : 0, count > 0 ? probes[0].beta.count() : 0};
    orbitals_.resize(count * (electrons_[0] + electrons_[1]) + 1);
    parts_.fill(count, kGrain, team, [&](std::size_t begin, std::size_t end, auto deal) {
      Families known;
      for (std::size_t probe = begin; probe < end; ++probe) {
        list_parts(probe, probes[probe], families ? &known : nullptr, deal);
      }
    });
    team.for_each(
        kShards, [&](std::size_t shard, int /*worker*/) { group(shard); }, count > kGrain);
    tasks_.clear();
    for (const Group& group : groups_) {
      tasks_.insert(tasks_.end(), group.tasks.begin(), group.tasks.end());
    }
    // Long tasks should not be the last to start.
    std::stable_partition(tasks_.begin(), tasks_.end(),
                          [](const Task& task) { return task.parts >= kLongestUnit; });
  }

  const VariationalSet<Bits>& set() const { return *set_; }
  const std::vector<Task>& tasks() const { return tasks_; }
  const Probe& probe(std::size_t index) const { return probes_[index]; }
  int electrons(int spin) const { return electrons_[spin]; }
  // The occupied orbitals of one of a probe's strings, ascending.
  std::uint8_t* orbitals(std::size_t probe, int spin) const {
    return &orbitals_[probe * (electrons_[0] + electrons_[1]) + spin * electrons_[0]];
  }

  // A part's number is its probe's, followed by this many bits: its kind, or for a family
  // kFamilyKind + the place of the electron that leaves. Some numbers stay unused.
  unsigned slot_bits() const { return slot_bits_; }
  std::size_t part_count() const { return probes_.size() << slot_bits_; }

  static constexpr std::uint32_t kLongestUnit = 512;  // in parts

 private:
  static constexpr std::size_t kPartsPerTask = 256;

  struct Part {
    std::uint32_t key;  // 4 * the row's or family's number in its shard + the kind
    std::uint32_t number;
  };
  struct alignas(64) Group {
    Buffer<std::uint32_t> counts;  // by key, and zero between plans
    Buffer<std::uint32_t> keys;
    Buffer<std::uint32_t> numbers;
    Buffer<Unit> units;
    std::vector<Task> tasks;
  };

  // Those of one alpha string that hold other strings too. Neighbours in a block often share it.
  struct Families {
    BitString<Bits> string{};
    std::array<std::uint32_t, Bits> ids;
  };

  void find_families(const BitString<Bits>& string, const std::uint8_t* orbitals,
                     Families& found) const {
    const Table& alphas = set_->strings(0);
    const int count = electrons_[0];
    found.string = string;
    for (int at = 0; at < count; ++at) {
      alphas.prefetch_family(string.flipped(orbitals[at]));
    }
    for (int at = 0; at < count; ++at) {
      found.ids[at] = alphas.find_family(string.flipped(orbitals[at]));
      if (found.ids[at] != Table::kAbsent) {
        alphas.prefetch_extent(found.ids[at]);
      }
    }
    // If the string has a row, it is in each of its families.
    const std::ptrdiff_t itself = alphas.find_row(string) == Table::kAbsent ? 0 : 1;
    for (int at = 0; at < count; ++at) {
      if (found.ids[at] != Table::kAbsent) {
        const Family family = alphas.family(found.ids[at]);
        found.ids[at] = family.last - family.first > itself ? found.ids[at] : Table::kAbsent;
      }
    }
  }

  template <class Deal>
  void list_parts(std::size_t probe, Det determinant, Families* families, Deal& deal) {
    const Table& alphas = set_->strings(0);
    std::array<std::uint32_t, 2> rows{alphas.find_row(determinant.alpha),
                                      set_->strings(1).find_row(determinant.beta)};
    Orientation orientation = kAsNamed;
    if (set_->basis().parity != 0) {
      // Either determinant of a pair will do. A string with a short row has small families.
      const auto length = [&](std::uint32_t id) {
        return id == Table::kAbsent ? 0 : alphas.row(id).size();
      };
      if (determinant.closed_shell()) {
        orientation = kClosedShell;
      } else if (length(rows[1]) < length(rows[0])) {
        orientation = kSpinFlipped;
        determinant = determinant.spin_flipped();
        std::swap(rows[0], rows[1]);
      }
    }
    probes_[probe] = {determinant, orientation};
    std::uint8_t* orbital = orbitals(probe, 0);
    for (int spin = 0; spin < 2; ++spin) {
      determinant.string(spin).for_each([&](int p) { *orbital++ = p; });
    }
    auto number = static_cast<std::uint32_t>(probe << slot_bits_);
    const auto list = [&](std::uint32_t id, int kind) {
      if (id != Table::kAbsent) {
        deal(id % kShards, {static_cast<std::uint32_t>(id / kShards * 4 + kind), number});
      }
      ++number;
    };
    list(rows[1], 0);
    list(rows[0], 1);
    if (families != nullptr) {
      if (!(families->string == determinant.alpha)) {
        find_families(determinant.alpha, orbitals(probe, 0), *families);
      }
      for (int at = 0; at < electrons_[0]; ++at) {
        list(families->ids[at], kFamilyKind);
      }
    }
  }

  void group(std::size_t shard) {
    Group& group = groups_[shard];
    group.tasks.clear();
    group.numbers.resize(parts_.size(shard));
    if (group.numbers.empty()) {
      return;
    }
    const Table& alphas = set_->strings(0);
    Buffer<std::uint32_t>& counts = group.counts;
    counts.resize(4 * std::max({alphas.family_count(shard), alphas.row_count(shard),
                                set_->strings(1).row_count(shard)}),
                  0);
    group.keys.clear();
    group.units.clear();
    parts_.for_each(shard, [&](const Part& part) {
      if (counts[part.key]++ == 0) {
        group.keys.push_back(part.key);
      }
    });
    std::uint32_t next = 0;
    for (const std::uint32_t key : group.keys) {
      const std::uint32_t end = next + std::exchange(counts[key], next);
      for (; next < end; next = std::min(end, next + kLongestUnit)) {
        group.units.push_back(
            {static_cast<int>(key % 4), static_cast<std::uint32_t>(key / 4 * kShards + shard),
             &group.numbers[next], group.numbers.data() + std::min(end, next + kLongestUnit)});
      }
    }
    parts_.for_each(shard,
                    [&](const Part& part) { group.numbers[counts[part.key]++] = part.number; });
    for (const std::uint32_t key : group.keys) {
      counts[key] = 0;
    }
    for (const Unit& unit : group.units) {
      if (group.tasks.empty() || group.tasks.back().parts >= kPartsPerTask) {
        group.tasks.push_back({&unit, &unit, 0});
      }
      ++group.tasks.back().end;
      group.tasks.back().parts += unit.end - unit.begin + 1;
    }
  }

  const VariationalSet<Bits>* set_ = nullptr;
  unsigned slot_bits_ = 1;
  Buffer<Probe> probes_;
  std::array<int, 2> electrons_{};
  Buffer<std::uint8_t> orbitals_;
  Partition<Part> parts_;
  std::array<Group, kShards> groups_;
  std::vector<Task> tasks_;
};

}  // namespace mcdfci
