// The strings of one spin that the variational set uses, each with its row of determinants.
#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <vector>

#include "model/determinant.hpp"
#include "support/index_map.hpp"
#include "support/partition.hpp"

namespace mcdfci {

// The determinants that share one string: each one's other string, and a tag that names it.
template <int Bits>
class Row {
 public:
  struct Entry {
    std::array<std::uint32_t, Bits / 32> words;  // a BitString would leave padding
    std::uint32_t tag;

    BitString<Bits> partner() const {
      BitString<Bits> string;
      std::memcpy(&string, words.data(), sizeof(string));
      return string;
    }
  };
  // The entries may be read up to the next multiple of this.
  static constexpr std::uint32_t kGroup = 8;

  std::uint32_t size() const { return size_; }
  const Entry* entries() const { return entries_.get(); }

  void append(const BitString<Bits>& partner, std::uint32_t tag) {
    if (size_ == capacity_) {
      grow();
    }
    std::memcpy(entries_[size_].words.data(), &partner, sizeof(partner));
    entries_[size_++].tag = tag;
  }

 private:
  using Entries = std::unique_ptr<Entry[]>;  // NOLINT(*-avoid-c-arrays)

  void grow() {
    const std::uint32_t capacity = (capacity_ + capacity_ / 2 + kGroup) / kGroup * kGroup;
    Entries grown(new Entry[capacity]);  // NOLINT(modernize-make-unique): that would zero them
    std::copy_n(entries_.get(), size_, grown.get());
    entries_ = std::move(grown);
    capacity_ = capacity;
  }

  Entries entries_;
  std::uint32_t size_ = 0;
  std::uint32_t capacity_ = 0;
};

// A family is the strings that become equal when each loses one electron. Two strings differ by a
// single excitation exactly if they share a family, and then they share only one.
struct FamilyMember {
  std::uint32_t row;
  std::uint8_t orbital;  // the electron it loses
  std::uint8_t odd;      // 1 if removing it gives a minus sign
};

struct Family {
  const FamilyMember* first;
  const FamilyMember* last;

  const FamilyMember* begin() const { return first; }
  const FamilyMember* end() const { return last; }
};

// Rows and families are spread over shards by a hash, so that threads can add to them at once. The
// id of either is kShards * its number in its shard + the shard.
template <int Bits>
class StringTable {
 public:
  using String = BitString<Bits>;
  static constexpr std::uint32_t kAbsent = IndexMap<String>::kAbsent;

  struct Addition {
    String string;
    String partner;
    std::uint32_t tag;
  };

  explicit StringTable(bool with_families) : with_families_(with_families) {}

  static std::size_t shard_of(const String& string) { return string.hash() >> 58; }

  std::uint32_t find_row(const String& string) const { return find(&Shard::strings, string); }
  std::uint32_t find_family(const String& remainder) const {
    return find(&Shard::remainders, remainder);
  }
  void prefetch_family(const String& remainder) const {
    shards_[shard_of(remainder)].remainders.prefetch(remainder);
  }
  void prefetch_extent(std::uint32_t family) const {
    prefetch_line(&shards_[family % kShards].families[family / kShards]);
  }
  std::size_t row_count(std::size_t shard) const { return shards_[shard].rows.size(); }
  std::size_t family_count(std::size_t shard) const { return shards_[shard].families.size(); }

  const Row<Bits>& row(std::uint32_t id) const { return shards_[id % kShards].rows[id / kShards]; }
  Family family(std::uint32_t id) const {
    const Shard& shard = shards_[id % kShards];
    const Extent extent = shard.families[id / kShards];
    return {&shard.members[extent.start], shard.members.data() + extent.start + extent.size};
  }

  // The additions must have been dealt by shard_of(string).
  void add(const Partition<Addition>& additions, bool many, Team& team) {
    std::array<std::uint32_t, kShards> known{};
    const auto add_to_rows = [&](std::size_t index, int /*worker*/) {
      Shard& shard = shards_[index];
      known[index] = shard.rows.size();
      additions.for_each(index, [&](const Addition& addition) {
        const std::uint32_t number = shard.strings.insert(addition.string);
        shard.rows.resize(shard.strings.size());
        shard.rows[number].append(addition.partner, addition.tag);
      });
    };
    team.for_each(kShards, add_to_rows, many);
    if (with_families_) {
      add_to_families(known, many, team);
    }
  }

 private:
  struct Extent {
    std::uint32_t start;
    std::uint32_t size;
  };
  struct alignas(64) Shard {
    IndexMap<String> strings;
    std::vector<Row<Bits>> rows;
    IndexMap<String> remainders;
    Buffer<Extent> families;
    Buffer<FamilyMember> members;
  };
  struct Kin {
    String remainder;
    FamilyMember member;
  };

  std::uint32_t find(IndexMap<String> Shard::* keys, const String& key) const {
    const std::size_t shard = shard_of(key);
    const std::uint32_t number = (shards_[shard].*keys).find(key);
    return number == kAbsent ? kAbsent : number * kShards + shard;
  }

  void add_to_families(const std::array<std::uint32_t, kShards>& known, bool many, Team& team) {
    kin_.fill(kShards, many ? 1 : kShards, team,
              [&](std::size_t begin, std::size_t end, auto deal) {
                for (std::size_t index = begin; index < end; ++index) {
                  for (std::size_t number = known[index]; number < row_count(index); ++number) {
                    const String string = shards_[index].strings[number];
                    std::uint8_t odd = 0;
                    string.for_each([&](int orbital) {
                      const auto id = static_cast<std::uint32_t>(number * kShards + index);
                      const String remainder = string.flipped(orbital);
                      deal(shard_of(remainder),
                           {remainder, {id, static_cast<std::uint8_t>(orbital), odd}});
                      odd ^= 1;
                    });
                  }
                }
              });
    const auto join_families = [&](std::size_t index, int /*worker*/) {
      kin_.for_each(index, [&](const Kin& kin) { join(shards_[index], kin); });
    };
    team.for_each(kShards, join_families, many);
  }

  // A family has room for a power of two, and moves to the end of the array when that is full.
  static void join(Shard& shard, const Kin& kin) {
    const std::uint32_t number = shard.remainders.insert(kin.remainder);
    shard.families.resize(shard.remainders.size(), {0, 0});
    Extent& extent = shard.families[number];
    if ((extent.size & (extent.size - 1)) == 0) {
      const std::size_t start = shard.members.size();
      shard.members.resize(start + std::max(2 * extent.size, 1U));
      std::copy_n(&shard.members[extent.start], extent.size, &shard.members[start]);
      extent.start = start;
    }
    shard.members[extent.start + extent.size++] = kin.member;
  }

  bool with_families_;
  std::array<Shard, kShards> shards_;
  Partition<Kin> kin_;
};

}  // namespace mcdfci
