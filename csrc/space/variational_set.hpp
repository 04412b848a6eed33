// The determinants that have a coefficient, indexed by their alpha and by their beta strings.
#pragma once

#include <array>
#include <memory>
#include <stdexcept>

#include "space/string_table.hpp"
#include "support/team.hpp"

namespace mcdfci {

// A row's tag is 4 * index + one of these.
enum Orientation : std::uint8_t { kAsNamed = 0, kSpinFlipped = 1, kClosedShell = 2 };

// This rank's members. In a spin-flip basis both spins share one table, whose rows hold both
// determinants of each pair. Only alpha strings have families.
template <int Bits>
class VariationalSet {
 public:
  using Det = Determinant<Bits>;
  using Table = StringTable<Bits>;
  static constexpr std::size_t kMaxSize = std::size_t{1} << 30;

  explicit VariationalSet(SpinFlip basis, bool with_families = true) : basis_(basis) {
    tables_[0] = std::make_shared<Table>(with_families);
    tables_[1] = basis.parity != 0 ? tables_[0] : std::make_shared<Table>(false);
  }

  SpinFlip basis() const { return basis_; }
  std::size_t size() const { return determinants_.size(); }
  const Det* data() const { return determinants_.data(); }
  const Det& operator[](std::size_t index) const { return determinants_[index]; }
  const Table& strings(int spin) const { return *tables_[spin]; }
  std::size_t string_count() const {
    std::size_t count = 0;
    for (std::size_t shard = 0; shard < kShards; ++shard) {
      count +=
          tables_[0]->row_count(shard) + (basis_.parity != 0 ? 0 : tables_[1]->row_count(shard));
    }
    return count;
  }

  // Adds determinants that the set does not hold yet.
  void append(const Det* determinants, std::size_t count, Team& team) {
    constexpr std::size_t kGrain = 512;
    const std::size_t first = size();
    if (first + count > kMaxSize) {
      throw std::length_error("one process holds at most 2^30 determinants or spin-flip pairs");
    }
    determinants_.append(determinants, count);
    const bool paired = basis_.parity != 0;
    for (int spin = 0; spin < (paired ? 1 : 2) && count > 0; ++spin) {
      additions_.fill(count, kGrain, team, [&](std::size_t begin, std::size_t end, auto deal) {
        for (std::size_t at = begin; at < end; ++at) {
          const auto add = [&](int side, Orientation orientation) {
            const BitString<Bits>& string = determinants[at].string(side);
            deal(Table::shard_of(string),
                 {string, determinants[at].string(1 - side),
                  static_cast<std::uint32_t>(4 * (first + at) + orientation)});
          };
          const bool closed = paired && determinants[at].closed_shell();
          add(spin, closed ? kClosedShell : kAsNamed);
          if (paired && !closed) {
            add(1, kSpinFlipped);
          }
        }
      });
      tables_[spin]->add(additions_, count > kGrain, team);
    }
  }

 private:
  SpinFlip basis_;
  std::array<std::shared_ptr<Table>, 2> tables_;
  Buffer<Det> determinants_;
  Partition<typename Table::Addition> additions_;
};

}  // namespace mcdfci
