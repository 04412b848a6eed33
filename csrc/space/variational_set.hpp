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

// The string ids of a determinant, alpha first.
using StringIds = std::array<std::uint32_t, 2>;

// In a spin-flip basis both spins share one table, whose rows hold both members of each pair.
template <int Bits>
class VariationalSet {
 public:
  using Det = Determinant<Bits>;
  static constexpr std::size_t kMaxSize = std::size_t{1} << 30;

  VariationalSet(int nalpha, int nbeta, SpinFlip basis) : basis_(basis) {
    tables_[0] = std::make_shared<StringTable<Bits>>(nalpha);
    tables_[1] = basis.parity != 0 ? tables_[0] : std::make_shared<StringTable<Bits>>(nbeta);
  }

  SpinFlip basis() const { return basis_; }
  std::size_t size() const { return determinants_.size(); }
  const Det& operator[](std::size_t index) const { return determinants_[index]; }
  const StringTable<Bits>& strings(int spin) const { return *tables_[spin]; }

  // The ids of the determinants' strings. Strings that are new get an id and an empty row.
  void identify(const Det* determinants, std::size_t count, Buffer<StringIds>& ids, Team& team) {
    ids.resize(count);
    team.for_ranges(count, 2048, [&](std::size_t begin, std::size_t end) {
      for (std::size_t index = begin; index < end; ++index) {
        ids[index] = {tables_[0]->find(determinants[index].alpha),
                      tables_[1]->find(determinants[index].beta)};
      }
    });
    for (std::size_t index = 0; index < count; ++index) {
      for (int spin = 0; spin < 2; ++spin) {
        if (ids[index][spin] == IndexMap<Det>::kAbsent) {
          ids[index][spin] = tables_[spin]->intern(determinants[index].string(spin));
        }
      }
    }
  }

  // Adds identified determinants that the set does not hold yet.
  void append(const Det* determinants, const StringIds* ids, std::size_t count, Team& team) {
    const std::size_t first = size();
    if (first + count > kMaxSize) {
      throw std::length_error("one process holds at most 2^30 determinants or spin-flip pairs");
    }
    determinants_.append(determinants, count);
    // Each thread fills the rows that it owns, in the same order.
    const std::size_t owners = count > 1024 ? team.threads() : 1;
    team.for_each(owners, [&](std::size_t owner, int /*worker*/) {
      for (std::size_t index = 0; index < count; ++index) {
        const bool closed = basis_.parity != 0 && ids[index][0] == ids[index][1];
        for (int spin = 0; spin < (closed ? 1 : 2); ++spin) {
          const std::uint32_t id = ids[index][spin];
          if (static_cast<std::uint16_t>(id / 4 * 40503) * owners >> 16 == owner) {
            const bool flipped = basis_.parity != 0 && spin == 1;
            const Orientation paired = flipped ? kSpinFlipped : kAsNamed;
            tables_[spin]->row(id).append(determinants[index].string(1 - spin).signature(),
                                          ids[index][1 - spin],
                                          4 * (first + index) + (closed ? kClosedShell : paired));
          }
        }
      }
    });
  }

 private:
  SpinFlip basis_;
  std::array<std::shared_ptr<StringTable<Bits>>, 2> tables_;
  Buffer<Det> determinants_;
};

}  // namespace mcdfci
