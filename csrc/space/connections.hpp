// Finds the members of the variational set that H connects to a block of determinants, without
// generating the block's columns.
#pragma once

#include <array>
#include <memory>
#include <vector>

#include "space/search_plan.hpp"
#include "space/task_rows.hpp"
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
//   opposite_spin(part, index, alpha move_code, beta move_code, weight)
//   single(part, index, spin, excitation, weight)
//   same_spin(part, index, spin, excitation, weight)
//   prefetch_part(part), some time before those
//   flush(), after at most kVisitsPerFlush of one of those; the visitor is not used again
// The alpha move may be from an orbital to itself: that is no double, and the visitor must skip it.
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
    for (std::size_t place = 0; place < weights_.size(); ++place) {
      weights_[place] = of_member[place % 4] * parity_sign(place / 4) * of_probe[place / 16];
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
    const auto& units = plan_.tasks()[task];
    scratch.weights = weights_;
    scratch.rows.list(plan_.set(), units);
    for (const Unit* unit = units.begin; unit != units.end; ++unit) {
      if (unit + 1 != units.end) {
        prefetch_probes(unit[1]);
      }
      const int own_row = describe_parts(*unit, scratch);
      const auto rows = scratch.rows.of_unit(unit - units.begin);
      std::uint32_t filled = 0;
      for (const auto* item = rows.first; item != rows.last; ++item) {
        scratch.rows.prefetch_after(item);
        const Row<Bits>& row = *item->row;
        const std::uint32_t size = item->member.orbital == own_row ? 0 : row.size();
        for (std::uint32_t start = 0; start < size;) {
          const std::uint32_t count = std::min(size - start, (kTile - filled) / kGroup * kGroup);
          copy_to_tile(row.entries() + start, count, item->member, filled, scratch);
          start += count;
          filled += count;
          if (filled > kTile - kGroup) {
            search_tile(*unit, std::exchange(filled, 0), scratch, visitor);
          }
        }
      }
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
  static constexpr std::size_t kMostWords = kWordsPerBatch + kTile / 32;
  // A hit is its part's place in the unit, followed by this many bits for its place in the tile.
  static constexpr unsigned kPlaceBits = 16;

  // A weight's place is the member's Orientation + 4 * (up to three signs) + 16 * the probe's.
  using Weights = std::array<double, 48>;
  struct Part {
    String string;  // the one that is compared
    std::uint32_t number;
    std::uint32_t moves;   // for a family: the move_code from the alpha electron that leaves to 0
    std::uint32_t weight;  // its share of the weight's place
  };
  struct Source {
    std::uint8_t orbital;
    std::uint8_t odd;
  };
  struct Scratch {
    std::array<Plane, kTile / kChunk * Bits> planes;
    std::array<Entry, kTile + kGroup> entries;
    std::array<Source, kTile + kGroup> sources;
    std::array<std::uint32_t, kMostWords + kLanes> word_bits;
    std::array<std::uint32_t, kMostWords + kLanes> word_origins;
    std::array<std::uint32_t, 32 * kMostWords + kLanes> hits;
    std::array<Part, SearchPlan<Bits>::kLongestUnit> parts;
    Weights weights;
    TaskRows<Bits> rows;
  };

  void prefetch_probes(const Unit& unit) const {
    for (const std::uint32_t* part = unit.begin; part < std::min(unit.end, unit.begin + 8);
         ++part) {
      prefetch_line(&plan_.probe(*part >> slot_bits()));
      prefetch_line(plan_.orbitals(*part >> slot_bits(), 0));
    }
  }

  // If the parts of a family all come from one string, its own row holds only singles. Returns the
  // orbital that names that row, or -1.
  int describe_parts(const Unit& unit, Scratch& scratch) const {
    const int spin = std::min(unit.kind, 1);
    const bool family = unit.kind == kFamilyKind;
    Part* part = scratch.parts.data();
    bool one_string = family;
    for (const std::uint32_t* number = unit.begin; number != unit.end; ++number, ++part) {
      const std::size_t index = *number >> slot_bits();
      const auto& probe = plan_.probe(index);
      const unsigned electron = family ? *number % (1U << slot_bits()) - kFamilyKind : 0;
      *part = {probe.determinant.string(spin), *number,
               move_code(plan_.orbitals(index, 0)[electron], 0),
               16 * probe.orientation + electron % 2 * 4};
      one_string &= part->moves == scratch.parts[0].moves;
    }
    return one_string ? static_cast<int>(move_source(scratch.parts[0].moves)) : -1;
  }

  // In whole groups, past the end if need be, which vectorises and leaves no remainder to predict.
  static void copy_to_tile(const Entry* entries, std::size_t count, FamilyMember member,
                           std::size_t first, Scratch& scratch) {
    std::array<Source, kGroup> sources;
    sources.fill({member.orbital, member.odd});
    for (std::size_t at = 0; at < count; at += kGroup) {
      const Entry* ahead = entries + std::min(at + TaskRows<Bits>::kPrefetched, count);
      for (std::size_t offset = 0; offset < kGroup * sizeof(Entry); offset += 64) {
        prefetch_line(reinterpret_cast<const char*>(ahead) + offset);
      }
      std::memcpy(&scratch.entries[first + at], entries + at, kGroup * sizeof(Entry));
      std::memcpy(&scratch.sources[first + at], sources.data(), sizeof(sources));
    }
  }

  struct Hits {
    const std::uint32_t* begin;
    const std::uint32_t* end;
  };
  struct Tile {
    const Unit& unit;
    std::uint32_t count;
    bool transposed;
  };

  template <class Visitor>
  void search_tile(const Unit& unit, std::uint32_t count, Scratch& scratch,
                   const Visitor& visitor) const {
    // In instructions: a comparison of two strings, against the planes and their use by each part.
    const std::size_t parts = unit.end - unit.begin;
    const Tile tile{unit, count,
                    parts * count * (4 + 3 * String::kWords) >
                        500 * kWords + parts * (30 + 3 * plan_.electrons(0))};
    if (tile.transposed) {
      kernels_.transpose(scratch.entries.data(), kWords, count, scratch.planes.data());
    }
    if (unit.kind == kFamilyKind) {
      compare(1, tile, scratch, visitor,
              [&](Hits hits) { visit_opposite_spin(hits, scratch, visitor); });
      return;
    }
    compare(1, tile, scratch, visitor,
            [&](Hits hits) { visit_same_spin<1>(hits, unit.kind, scratch, visitor); });
    if (reach_ == Reach::kDoubles) {
      compare(2, tile, scratch, visitor,
              [&](Hits hits) { visit_same_spin<2>(hits, unit.kind, scratch, visitor); });
    }
  }

  // Hands on the strings of the tile that differ from a part's by `electrons`.
  template <class Visitor, class Visit>
  void compare(int electrons, const Tile& tile, Scratch& scratch, const Visitor& visitor,
               Visit&& visit) const {
    const auto lacking = kernels_.lacking[electrons - 1];
    const std::size_t parts = tile.unit.end - tile.unit.begin;
    const int spin = std::min(tile.unit.kind, 1);
    std::uint32_t* const hits = scratch.hits.data();
    const HitWords words{scratch.word_bits.data(), scratch.word_origins.data()};
    std::size_t listed = 0;  // words, or without planes hits
    for (std::uint32_t at = 0; at < parts; ++at) {
      const Part& part = scratch.parts[at];
      visitor.prefetch_part(part.number);
      if (tile.transposed) {
        listed += lacking({scratch.planes.data(), kWords, tile.count},
                          plan_.orbitals(part.number >> slot_bits(), spin), plan_.electrons(spin),
                          at << kPlaceBits, {words.bits + listed, words.origins + listed});
      } else {
        const String string = part.string;
        for (std::uint32_t place = 0; place < tile.count; ++place) {
          hits[listed] = at << kPlaceBits | place;
          listed += (string ^ scratch.entries[place].partner()).count() == 2 * electrons ? 1 : 0;
        }
      }
      if (listed >= kWordsPerBatch || (at + 1 == parts && listed > 0)) {
        const std::uint32_t* end =
            tile.transposed ? kernels_.expand(words, listed, hits) : hits + listed;
        listed = 0;
        for (const std::uint32_t* hit = hits; hit < end; hit += kVisitsPerFlush) {
          visit(Hits{hit, hit + std::min<std::size_t>(end - hit, kVisitsPerFlush)});
        }
      }
    }
  }

  // The visitor is a copy, which the compiler can keep in registers.
  template <class Visitor>
  [[gnu::noinline]] static void visit_opposite_spin(Hits hits, const Scratch& scratch,
                                                    const Visitor& original) {
    Visitor visitor(original);
    for (const std::uint32_t* hit = hits.begin; hit != hits.end; ++hit) {
      const Part& part = scratch.parts[*hit >> kPlaceBits];
      const std::size_t place = *hit % (1U << kPlaceBits);
      const Entry& entry = scratch.entries[place];
      const Source& source = scratch.sources[place];
      const StringExcitation beta = single_between(part.string, entry.partner());
      const unsigned weight = (beta.crossings + source.odd) % 2 * 4 + entry.tag % 4 + part.weight;
      visitor.opposite_spin(part.number, entry.tag / 4, part.moves + source.orbital,
                            move_code(beta.i, beta.a), scratch.weights[weight]);
    }
    visitor.flush();
  }

  template <int Electrons, class Visitor>
  [[gnu::noinline]] void visit_same_spin(Hits hits, int spin, const Scratch& scratch,
                                         const Visitor& original) const {
    Visitor visitor(original);
    // A shared table's tags take the row's string for alpha. Read as beta, pairs change sides.
    const std::uint32_t mirrored = plan_.set().basis().parity != 0 && spin == 0 ? kSpinFlipped : 0;
    for (const std::uint32_t* hit = hits.begin; hit != hits.end; ++hit) {
      const Part& part = scratch.parts[*hit >> kPlaceBits];
      const Entry& entry = scratch.entries[*hit % (1U << kPlaceBits)];
      const std::uint32_t tag = entry.tag;
      const double* weights = &scratch.weights[part.weight + (tag ^ (mirrored & ~tag >> 1)) % 4];
      if constexpr (Electrons == 1) {
        const StringExcitation move = single_between(part.string, entry.partner());
        visitor.single(part.number, tag / 4, spin, move, weights[move.crossings % 2 * 4]);
      } else {
        const StringExcitation move = double_between(part.string, entry.partner());
        visitor.same_spin(part.number, tag / 4, spin, move, weights[move.crossings % 2 * 4]);
      }
    }
    visitor.flush();
  }

  const ScanKernels kernels_ = available_scan_kernels().front();
  Reach reach_;
  SearchPlan<Bits> plan_;
  Weights weights_{};
  std::vector<std::unique_ptr<Scratch>> scratch_;
};

}  // namespace mcdfci
