// Finds the members of the variational set that H connects to a block of determinants, without
// generating the block's columns.
#pragma once

#include <array>
#include <memory>
#include <vector>

#include "space/search_plan.hpp"
#include "support/prefetch.hpp"
#include "support/scan.hpp"

namespace mcdfci {

enum class Reach : std::uint8_t { kSingles, kDoubles };

// A unit's rows are copied into a tile, turned into bit planes, and compared with the other string
// of each of its probes. In a family, one electron of difference is an opposite-spin double. In a
// single row, one is a single and two are a same-spin double.
//
// A visitor is cheap to copy and has the members below. `part` is numbered as in SearchPlan, and
// belongs to one task, so a sum can be kept for it without a lock. `index` is that of the member
// found, and `weight` is the fermionic sign times SpinFlip's source_weight(probe) and fold(member).
//   opposite_spin(part, index, alpha move_code, beta move_code, weight), where weight may be 0
//   single(part, index, spin, excitation, weight)
//   same_spin(part, index, spin, excitation, weight)
//   prefetch_part(part), some time before those
//   flush(), after at most kVisitsPerFlush of those; the visitor is not used again
// Excitations lead from oriented(probe) to the member. A probe is not reported as its own
// neighbour, though its spin-flipped partner is.
template <int Bits>
class ConnectionSearch {
 public:
  using Det = Determinant<Bits>;
  using String = BitString<Bits>;
  static constexpr std::size_t kVisitsPerFlush = 384;

  explicit ConnectionSearch(int threads, Reach reach = Reach::kDoubles)
      : reach_(reach), scratch_(threads) {}

  // Plans the search for these determinants, against the set as it is now.
  void plan(const VariationalSet<Bits>& set, const Det* probes, std::size_t count, Team& team) {
    plan_.make(set, probes, count, reach_ == Reach::kDoubles, team);
    const auto parity = static_cast<double>(set.basis().parity);
    const std::array<double, 4> of_member{1, parity, SpinFlip::kRootTwo, 0};
    const std::array<double, 4> of_probe{1, parity, 1 / SpinFlip::kRootTwo, 0};
    for (std::size_t place = 0; place < 32; ++place) {
      weights_[place] = parity_sign(place % 2) * of_member[place / 2 % 4] * of_probe[place / 8];
    }
  }

  std::size_t task_count() const { return plan_.tasks().size(); }
  std::size_t part_count() const { return plan_.part_count(); }
  unsigned slot_bits() const { return plan_.slot_bits(); }
  // In a spin-flip basis the search starts from whichever member of the pair is cheaper.
  const Det& oriented(std::size_t probe) const { return plan_.probe(probe).determinant; }

  // Adds up, for each probe, the `width` sums of each of its parts.
  void add_parts(const double* parts, std::size_t width, double* sums, Team& team) const {
    team.for_ranges(part_count() >> slot_bits(), 512, [&](std::size_t begin, std::size_t end) {
      for (std::size_t part = begin << slot_bits(); part < end << slot_bits(); ++part) {
        for (std::size_t column = 0; column < width; ++column) {
          sums[(part >> slot_bits()) * width + column] += parts[part * width + column];
        }
      }
    });
  }

  template <class Visitor>
  void run(std::size_t task, int worker, const Visitor& visitor) {
    if (!scratch_[worker]) {
      scratch_[worker].reset(new Scratch);  // NOLINT(modernize-make-unique): that would zero it
    }
    Scratch& scratch = *scratch_[worker];
    const Unit* const end = plan_.tasks()[task].end;
    for (const Unit* unit = plan_.tasks()[task].begin; unit != end; ++unit) {
      // Rows are small and scattered, and each is two cache misses away.
      if (unit + 2 < end) {
        for_each_row(unit[2], [](const Row<Bits>& row, FamilyMember) { prefetch_line(&row); });
      }
      if (unit + 1 < end) {
        prefetch_unit(unit[1]);
      }
      describe_parts(*unit, scratch);
      std::uint32_t filled = 0;
      for_each_row(*unit, [&](const Row<Bits>& row, FamilyMember member) {
        for (std::uint32_t start = 0; start < row.size();) {
          const std::uint32_t count =
              std::min(row.size() - start, (kTile - filled) / kGroup * kGroup);
          copy_to_tile(row.entries() + start, count, member, filled, scratch);
          start += count;
          filled += count;
          if (filled > kTile - kGroup) {
            search_tile(*unit, std::exchange(filled, 0), scratch, visitor);
          }
        }
      });
      search_tile(*unit, filled, scratch, visitor);
    }
  }

 private:
  using Unit = typename SearchPlan<Bits>::Unit;
  using Entry = typename Row<Bits>::Entry;
  static constexpr std::uint32_t kGroup = Row<Bits>::kGroup;
  static constexpr std::uint32_t kWords = Bits / 32;
  static constexpr std::uint32_t kTile = Bits <= 64 ? 8192 : 4096;
  static constexpr std::size_t kWordsPerBatch = 256;
  static constexpr std::size_t kMostWords = kWordsPerBatch + kTile / 64;
  // A hit is its part's place in the unit, followed by this many bits for its place in the tile.
  static constexpr unsigned kPlaceBits = 16;

  // A weight's place in weights_ is the XOR of a sign, 2 * the member's Orientation and 8 * the
  // probe's. From kNoWeight on they are zero.
  static constexpr unsigned kNoWeight = 32;
  struct Part {
    String string;  // the one that is compared
    std::uint32_t number;
    std::uint8_t orbital;  // for a family: the alpha electron that leaves
    std::uint8_t weight;
  };
  struct Source {
    std::uint8_t orbital;
    std::uint8_t odd;
  };
  struct Scratch {
    std::array<Plane, kTile / kChunk * Bits> planes;
    std::array<Entry, kTile + kGroup> entries;
    std::array<Source, kTile + kGroup> sources;
    std::array<HitWord, kMostWords> words;
    std::array<std::uint32_t, 64 * kMostWords> hits;
    Buffer<Part> parts;
    Buffer<std::uint8_t> orbitals;  // of each part's string
    int electrons;
  };

  template <class Visit>
  void for_each_row(const Unit& unit, Visit&& visit) const {
    if (unit.kind != kFamilyKind) {
      visit(plan_.set().strings(1 - unit.kind).row(unit.key), FamilyMember{});
      return;
    }
    const StringTable<Bits>& alphas = plan_.set().strings(0);
    for (const FamilyMember member : alphas.family(unit.key)) {
      visit(alphas.row(member.row), member);
    }
  }

  void prefetch_unit(const Unit& unit) const {
    for_each_row(unit, [](const Row<Bits>& row, FamilyMember) {
      for (std::size_t line = 0; line < 3; ++line) {
        prefetch_line(row.entries() +
                      std::min<std::size_t>(row.size(), line * 64 / sizeof(*row.entries())));
      }
    });
    for (const std::uint32_t* part = unit.begin; part < std::min(unit.end, unit.begin + 8);
         ++part) {
      prefetch_line(&plan_.probe(*part >> slot_bits()));
    }
  }

  void describe_parts(const Unit& unit, Scratch& scratch) const {
    const int spin = std::min(unit.kind, 1);
    scratch.electrons = oriented(0).string(spin).count();
    scratch.parts.resize(unit.end - unit.begin);
    scratch.orbitals.resize(scratch.parts.size() * scratch.electrons + 1);
    std::uint8_t* orbitals = scratch.orbitals.data();
    Part* part = scratch.parts.data();
    for (const std::uint32_t* number = unit.begin; number != unit.end; ++number, ++part) {
      const auto probe = plan_.probe(*number >> slot_bits());
      const int electron = static_cast<int>(*number % (1U << slot_bits())) - kFamilyKind;
      *part = {probe.determinant.string(spin), *number, 0,
               static_cast<std::uint8_t>(8 * probe.orientation)};
      if (electron >= 0) {
        int place = 0;
        int leaving = 0;
        probe.determinant.alpha.for_each([&](int p) { leaving |= place++ == electron ? p : 0; });
        part->orbital = leaving;
        part->weight += electron % 2;
      }
      probe.determinant.string(spin).for_each([&](int orbital) { *orbitals++ = orbital; });
    }
  }

  // In whole groups, past the end if need be, which vectorises and leaves no remainder to predict.
  static void copy_to_tile(const Entry* entries, std::size_t count, FamilyMember member,
                           std::size_t first, Scratch& scratch) {
    std::array<Source, kGroup> sources;
    sources.fill({member.orbital, member.odd});
    for (std::size_t at = 0; at < count; at += kGroup) {
      std::memcpy(&scratch.entries[first + at], entries + at, kGroup * sizeof(Entry));
      std::memcpy(&scratch.sources[first + at], sources.data(), sizeof(sources));
    }
  }

  template <class Visitor>
  void search_tile(const Unit& unit, std::uint32_t count, Scratch& scratch,
                   const Visitor& visitor) const {
    kernels_.transpose(scratch.entries.data(), kWords, count, scratch.planes.data());
    if (unit.kind == kFamilyKind) {
      compare(1, count, scratch, visitor,
              [&](Hits hits) { visit_opposite_spin(hits, scratch, visitor); });
      return;
    }
    compare(1, count, scratch, visitor,
            [&](Hits hits) { visit_same_spin<1>(hits, unit.kind, scratch, visitor); });
    if (reach_ == Reach::kDoubles) {
      compare(2, count, scratch, visitor,
              [&](Hits hits) { visit_same_spin<2>(hits, unit.kind, scratch, visitor); });
    }
  }

  struct Hits {
    const std::uint32_t* begin;
    const std::uint32_t* end;
  };

  // Hands on the strings of the tile that differ from a part's by `electrons`.
  template <class Visitor, class Visit>
  void compare(int electrons, std::uint32_t count, Scratch& scratch, const Visitor& visitor,
               Visit&& visit) const {
    const auto lacking = kernels_.lacking[electrons - 1];
    const std::size_t parts = scratch.parts.size();
    HitWord* const words = scratch.words.data();
    HitWord* listed = words;
    for (std::uint32_t part = 0; part < parts; ++part) {
      visitor.prefetch_part(scratch.parts[part].number);
      listed = lacking({scratch.planes.data(), kWords, count},
                       &scratch.orbitals[std::size_t{part} * scratch.electrons], scratch.electrons,
                       part << kPlaceBits, listed);
      if (listed >= words + kWordsPerBatch || part + 1 == parts) {
        const std::uint32_t* end =
            kernels_.expand(words, std::exchange(listed, words), scratch.hits.data());
        for (const std::uint32_t* hit = scratch.hits.data(); hit < end; hit += kVisitsPerFlush) {
          visit(Hits{hit, hit + std::min<std::size_t>(end - hit, kVisitsPerFlush)});
        }
      }
    }
  }

  // The visitor is a copy, which the compiler can keep in registers.
  template <class Visitor>
  [[gnu::noinline]] void visit_opposite_spin(Hits hits, const Scratch& scratch,
                                             Visitor visitor) const {
    const Part* const parts = scratch.parts.data();
    for (const std::uint32_t* hit = hits.begin; hit != hits.end; ++hit) {
      const Part& part = parts[*hit >> kPlaceBits];
      const std::uint32_t place = *hit % (1U << kPlaceBits);
      const std::uint32_t tag = scratch.entries[place].tag;
      const Source source = scratch.sources[place];
      const StringExcitation beta = single_between(part.string, scratch.entries[place].partner());
      // The probe's own row is in the family too, and holds singles.
      const unsigned weight = (part.weight ^ source.odd ^ (beta.crossings % 2)) + tag % 4 * 2 +
                              static_cast<unsigned>(part.orbital == source.orbital) * kNoWeight;
      visitor.opposite_spin(part.number, tag / 4, move_code(part.orbital, source.orbital),
                            move_code(beta.i, beta.a), weights_[weight]);
    }
    visitor.flush();
  }

  template <int Electrons, class Visitor>
  [[gnu::noinline]] void visit_same_spin(Hits hits, int spin, const Scratch& scratch,
                                         Visitor visitor) const {
    // A shared table's tags take the row's string for alpha. Read as beta, pairs change sides.
    const std::uint32_t mirrored = plan_.set().basis().parity != 0 && spin == 0 ? kSpinFlipped : 0;
    const Part* const parts = scratch.parts.data();
    for (const std::uint32_t* hit = hits.begin; hit != hits.end; ++hit) {
      const Part& part = parts[*hit >> kPlaceBits];
      const std::uint32_t place = *hit % (1U << kPlaceBits);
      const std::uint32_t tag = scratch.entries[place].tag;
      const std::uint32_t weight = part.weight + 2 * ((tag ^ (mirrored & ~tag >> 1)) % 4);
      if constexpr (Electrons == 1) {
        const StringExcitation move = single_between(part.string, scratch.entries[place].partner());
        visitor.single(part.number, tag / 4, spin, move, weights_[weight + move.crossings % 2]);
      } else {
        const StringExcitation move = double_between(part.string, scratch.entries[place].partner());
        visitor.same_spin(part.number, tag / 4, spin, move, weights_[weight + move.crossings % 2]);
      }
    }
    visitor.flush();
  }

  const ScanKernels kernels_ = available_scan_kernels().front();
  Reach reach_;
  SearchPlan<Bits> plan_;
  std::array<double, 2 * kNoWeight> weights_{};
  std::vector<std::unique_ptr<Scratch>> scratch_;
};

}  // namespace mcdfci
