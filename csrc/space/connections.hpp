// Finds the members of the variational set that H connects to a block of determinants, without
// generating the block's columns.
#pragma once

#include <array>
#include <numeric>
#include <vector>

#include "space/variational_set.hpp"
#include "support/prefetch.hpp"
#include "support/scan.hpp"

namespace mcdfci {

// The block's determinants are called probes. A probe's search has one part for each alpha
// electron and one for each spin:
//  - Opposite-spin doubles: for a family of alpha strings, the beta single excitations of all
//    probes in the family are marked in a table, and the family's rows are streamed past it.
//  - Same-spin singles and doubles: the row that shares the other string is scanned.
// Parts that read the same rows are done together. Each part belongs to one task, so a visitor
// may keep a sum for each part without a lock.
//
// A visitor is cheap to copy and has these members. `index` is that of the member found, and
// `weight` is the fermionic sign times SpinFlip's source_weight(probe) and fold(member).
//   prefetch(index)
//   opposite_spin(part, probe, index, alpha move_code, beta move_code, weight)
//   single(part, probe, index, spin, excitation, weight)
//   same_spin(part, probe, index, spin, excitation, weight)
// Excitations lead from oriented(probe) to the member. A probe is not reported as its own
// neighbour, though its spin-flipped partner is.
template <int Bits>
class ConnectionSearch {
 public:
  using Det = Determinant<Bits>;

  explicit ConnectionSearch(int threads) : scratch_(threads) {}

  // Plans the search for determinants with these string ids, against the set as it is now.
  void plan(const VariationalSet<Bits>& set, const Buffer<StringIds>& ids, Team& team) {
    set_ = &set;
    parts_per_probe_ = set.strings(0).electrons() + 2;
    orient(ids);
    list_beta_singles(team);
    group_parts(team);
    cut_tasks();
  }

  std::size_t task_count() const { return task_ends_.size(); }
  std::size_t part_count() const { return parts_.size(); }
  int parts_per_probe() const { return parts_per_probe_; }
  // The numbers of one probe's parts.
  const std::uint32_t* parts_of(std::size_t probe) const {
    return &parts_of_[probe * parts_per_probe_];
  }
  // In a spin-flip basis the search starts from whichever member of the pair is cheaper.
  Det oriented(std::size_t probe) const {
    return {set_->strings(0)[probes_[probe][0]], set_->strings(1)[probes_[probe][1]]};
  }

  SpinFlip basis() const { return set_->basis(); }

  template <class Visitor>
  void run(std::size_t task, int worker, const Visitor& visitor) {
    for (std::size_t index = task == 0 ? 0 : task_ends_[task - 1]; index < task_ends_[task];
         ++index) {
      const Unit& unit = units_[index];
      if (unit.kind == kFamily) {
        prefetch_rows(unit);
        mark_beta_singles(unit, scratch_[worker]);
        stream_family(unit, scratch_[worker], visitor);
      } else {
        scan_row(unit, scratch_[worker], visitor);
      }
    }
  }

 private:
  // Kinds 0 and 1 are the spin that a row scan excites.
  static constexpr int kFamily = 2;
  static constexpr std::uint32_t kChunk = 2048;

  // A weight's place in weights_ is the XOR of a sign, 2 * the member's Orientation and 8 * the
  // probe's.
  struct Part {
    std::uint32_t probe;
    std::uint8_t orbital;  // for a family: the alpha electron that leaves
    std::uint8_t weight;
  };
  struct Unit {
    int kind;
    std::uint32_t key;  // a family, or the string whose row is scanned
    std::uint32_t begin;
    std::uint32_t end;
  };
  // A move is 2 * move_code + its sign bit. In a mark, the part's place in its unit stands above.
  static constexpr unsigned kMoveBits = 18;
  struct Single {
    std::uint32_t string;
    std::uint32_t move;
  };
  struct List {
    const Single* begin;
    const Single* end;
  };
  // Marks on one beta string form a chain. Their numbers run on from unit to unit, so that the
  // table never needs clearing: marks up to `floor` are stale.
  struct Mark {
    std::uint32_t previous;
    std::uint32_t move;
  };
  struct Match {
    std::uint32_t index;
    std::uint32_t mark;
    std::uint16_t orbital;
    std::uint16_t weight;
  };
  struct alignas(64) Scratch {
    Buffer<std::uint32_t> last_mark;
    Buffer<Mark> marks;
    std::uint32_t floor = 0;
    std::array<std::uint32_t, kChunk + kScanSlack> positions;
    std::array<std::uint32_t, kChunk + 1> singles;
    std::array<Match, 2 * kChunk> matches;
  };
  // The parts of one kind, sorted by key with counts that are kept zeroed between plans.
  struct Grouping {
    Buffer<std::uint32_t> counts;
    Buffer<std::uint32_t> keys;
    std::vector<Unit> units;
  };

  void orient(const Buffer<StringIds>& ids) {
    const int parity = basis().parity;
    probes_.clear();
    orientations_.clear();
    for (const StringIds& pair : ids) {
      const bool swap = parity != 0 && pair[0] > pair[1];
      const Orientation upright = parity != 0 && pair[0] == pair[1] ? kClosedShell : kAsNamed;
      orientations_.push_back(swap ? kSpinFlipped : upright);
      probes_.push_back({pair[swap ? 1 : 0], pair[swap ? 0 : 1]});
    }
    const std::array<double, 4> of_member{1, static_cast<double>(parity), SpinFlip::kRootTwo, 0};
    const std::array<double, 3> of_probe{1, static_cast<double>(parity), 1 / SpinFlip::kRootTwo};
    for (std::size_t place = 0; place < weights_.size(); ++place) {
      weights_[place] = parity_sign(place % 2) * of_member[place / 2 % 4] * of_probe[place / 8];
    }
  }

  void list_beta_singles(Team& team) {
    const StringTable<Bits>& table = set_->strings(1);
    for (const std::uint32_t string : listed_) {
      list_of_[string] = 0;
    }
    listed_.clear();
    list_of_.resize(table.size(), 0);
    for (const StringIds& probe : probes_) {
      if (list_of_[probe[1]] == 0) {
        listed_.push_back(probe[1]);
        list_of_[probe[1]] = listed_.size();
      }
    }
    list_ends_.assign(listed_.size() + 1, 0);
    team.for_ranges(listed_.size(), 1024, [&](std::size_t begin, std::size_t end) {
      for (std::size_t list = begin; list < end; ++list) {
        for (int electron = 0; electron < table.electrons(); ++electron) {
          list_ends_[list + 1] +=
              table.family(table.families_of(listed_[list])[electron]).size() - 1;
        }
      }
    });
    std::partial_sum(list_ends_.begin(), list_ends_.end(), list_ends_.begin());
    singles_.resize(list_ends_[listed_.size()]);
    lists_.resize(probes_.size());
    team.for_ranges(probes_.size(), 4096, [&](std::size_t begin, std::size_t end) {
      for (std::size_t probe = begin; probe < end; ++probe) {
        const std::size_t list = list_of_[probes_[probe][1]];
        lists_[probe] = {singles_.data() + list_ends_[list - 1],
                         singles_.data() + list_ends_[list]};
      }
    });
    team.for_ranges(listed_.size(), 256, [&](std::size_t begin, std::size_t end) {
      for (std::size_t list = begin; list < end; ++list) {
        if (list + 1 < end) {
          for (int electron = 0; electron < table.electrons(); ++electron) {
            prefetch_line(table.family(table.families_of(listed_[list + 1])[electron]).data());
          }
        }
        fill_singles(listed_[list], singles_.data() + list_ends_[list]);
      }
    });
  }

  void fill_singles(std::uint32_t string, Single* out) const {
    const StringTable<Bits>& table = set_->strings(1);
    const std::uint32_t* family = table.families_of(string);
    unsigned odd = 0;
    table[string].for_each([&](int from) {
      for (const FamilyMember& member : table.family(*family++)) {
        if (member.string != string) {
          *out++ = {member.string, 2 * move_code(from, member.orbital) + (odd ^ member.odd)};
        }
      }
      odd ^= 1;
    });
  }

  // Calls visit(key, slot among the probe's parts, part) for all parts of one kind.
  template <class Visit>
  void for_each_part(int kind, Visit&& visit) const {
    const StringTable<Bits>& alphas = set_->strings(0);
    for (std::uint32_t probe = 0; probe < probes_.size(); ++probe) {
      if (kind != kFamily) {
        visit(probes_[probe][1 - kind], kind,
              Part{probe, 0, static_cast<std::uint8_t>(8 * orientations_[probe])});
        continue;
      }
      const std::uint32_t* families = alphas.families_of(probes_[probe][0]);
      int electron = 0;
      alphas[probes_[probe][0]].for_each([&](int orbital) {
        visit(families[electron], 2 + electron,
              Part{probe, static_cast<std::uint8_t>(orbital),
                   static_cast<std::uint8_t>(8 * orientations_[probe] + electron % 2)});
        ++electron;
      });
    }
  }

  void group_kind(int kind) {
    // Longer units would push the marks out of the cache, and unbalance the threads.
    const std::uint32_t longest = kind == kFamily ? 768 : 256;
    Grouping& grouping = groupings_[kind];
    Buffer<std::uint32_t>& counts = grouping.counts;
    counts.resize(
        kind == kFamily ? set_->strings(0).family_count() : set_->strings(1 - kind).size(), 0);
    grouping.keys.clear();
    grouping.units.clear();
    for_each_part(kind, [&](std::uint32_t key, int /*slot*/, const Part& /*part*/) {
      if (counts[key]++ == 0) {
        grouping.keys.push_back(key);
      }
    });
    std::uint32_t next = kind * probes_.size();
    for (const std::uint32_t key : grouping.keys) {
      const std::uint32_t end = next + std::exchange(counts[key], next);
      if (kind != kFamily || set_->strings(0).family(key).size() > 1) {
        for (; next < end; next += longest) {
          grouping.units.push_back({kind, key, next, std::min(end, next + longest)});
        }
      }
      next = end;
    }
    for_each_part(kind, [&](std::uint32_t key, int slot, const Part& part) {
      parts_of_[std::size_t{part.probe} * parts_per_probe_ + slot] = counts[key];
      parts_[counts[key]++] = part;
    });
    for (const std::uint32_t key : grouping.keys) {
      counts[key] = 0;
    }
  }

  void group_parts(Team& team) {
    parts_.resize(probes_.size() * parts_per_probe_);
    parts_of_.resize(parts_.size());
    team.for_each(
        3, [&](std::size_t task, int /*worker*/) { group_kind(kFamily - static_cast<int>(task)); },
        probes_.size() > 2048);
  }

  // Families come first: they hold the longest tasks, which should not be the last to start.
  void cut_tasks() {
    constexpr std::size_t kPartsPerTask = 256;
    units_.clear();
    task_ends_.clear();
    std::size_t parts = 0;
    for (int kind = kFamily; kind >= 0; --kind) {
      for (const Unit& unit : groupings_[kind].units) {
        units_.push_back(unit);
        parts += unit.end - unit.begin + 1;
        if (parts >= kPartsPerTask) {
          task_ends_.push_back(units_.size());
          parts = 0;
        }
      }
    }
    if (parts > 0) {
      task_ends_.push_back(units_.size());
    }
  }

  void mark_beta_singles(const Unit& unit, Scratch& scratch) const {
    scratch.floor += scratch.marks.size();
    if (scratch.floor > 1U << 31) {
      scratch.last_mark.clear();
      scratch.floor = 0;
    }
    scratch.last_mark.resize(set_->strings(1).size(), 0);
    scratch.marks.clear();
    std::uint32_t* last_mark = scratch.last_mark.data();
    for (std::uint32_t part = unit.begin; part < unit.end; ++part) {
      constexpr std::size_t kAhead = 2;
      const std::size_t last = parts_.size() - 1;
      prefetch_line(&lists_[parts_[std::min(part + 3 * kAhead, last)].probe]);
      const List ahead = lists_[parts_[std::min(part + kAhead, last)].probe];
      for (const Single* line = ahead.begin; line < ahead.end; line += 64 / sizeof(Single)) {
        prefetch_line(line);
      }
      const Single* single = lists_[parts_[part].probe].begin;
      const Single* const end = lists_[parts_[part].probe].end;
      std::uint32_t number = scratch.floor + scratch.marks.size();
      const std::uint32_t place = (part - unit.begin) << kMoveBits;
      scratch.marks.resize(scratch.marks.size() + (end - single));
      for (Mark* mark = scratch.marks.end() - (end - single); single != end; ++single, ++mark) {
        const Single entry = *single;
        *mark = {std::exchange(last_mark[entry.string], ++number), entry.move | place};
      }
    }
  }

  template <class Visitor>
  void stream_family(const Unit& unit, Scratch& scratch, const Visitor& visitor) const {
    const StringTable<Bits>& alphas = set_->strings(0);
    const std::vector<FamilyMember>& members = alphas.family(unit.key);
    const std::uint32_t* last_mark = scratch.last_mark.data();
    std::uint32_t pending = 0;
    for (const FamilyMember member : members) {
      const Row& row = alphas.row(member.string);
      for (std::uint32_t start = 0; start < row.size(); start += kChunk) {
        const std::uint32_t* partners = row.partners() + start;
        const std::uint32_t* tags = row.tags() + start;
        const std::uint32_t found =
            kernels_.marked(partners, std::min(kChunk, row.size() - start), last_mark,
                            scratch.floor, scratch.positions.data());
        for (std::uint32_t at = 0; at < found; ++at) {
          const std::uint32_t position = scratch.positions[at];
          const std::uint32_t tag = tags[position];
          const std::uint32_t mark = last_mark[partners[position]];
          visitor.prefetch(tag / 4);
          prefetch_line(&scratch.marks[mark - scratch.floor - 1]);
          scratch.matches[pending++] = {tag / 4, mark, member.orbital,
                                        static_cast<std::uint16_t>(tag % 4 * 2 + member.odd)};
        }
        if (pending >= 128) {
          follow_chains(unit, std::exchange(pending, 0), scratch, visitor);
        }
      }
    }
    follow_chains(unit, pending, scratch, visitor);
  }

  // Rows are small and scattered, so a family's are fetched while its marks are being made.
  void prefetch_rows(const Unit& unit) const {
    const StringTable<Bits>& alphas = set_->strings(0);
    for (const FamilyMember member : alphas.family(unit.key)) {
      const Row& row = alphas.row(member.string);
      prefetch_line(row.partners());
      prefetch_line(row.tags());
    }
  }

  // Takes one link of every chain in each pass, since the length of a chain cannot be predicted.
  // The visitor is a copy, which the compiler can keep in registers.
  template <class Visitor>
  [[gnu::noinline]] void follow_chains(const Unit& unit, std::uint32_t count, Scratch& scratch,
                                       const Visitor visitor) const {
    const std::uint32_t floor = scratch.floor;
    const std::uint32_t first_part = unit.begin;
    const Mark* const marks = scratch.marks.data();
    const Part* const parts = parts_.data();
    const std::array<double, 24> weights = weights_;
    Match* const matches = scratch.matches.data();
    for (const Match* end = matches + count; end != matches;) {
      Match* unfinished = matches;
      for (const Match* next = matches; next != end; ++next) {
        const Match match = *next;
        const Mark mark = marks[match.mark - floor - 1];
        const std::uint32_t number = first_part + (mark.move >> kMoveBits);
        const Part part = parts[number];
        *unfinished = match;
        unfinished->mark = mark.previous;
        unfinished += mark.previous > floor ? 1 : 0;
        if (part.orbital != match.orbital) {
          visitor.opposite_spin(number, part.probe, match.index,
                                move_code(part.orbital, match.orbital),
                                mark.move % (1U << kMoveBits) / 2,
                                weights[part.weight ^ match.weight ^ (mark.move % 2)]);
        }
      }
      end = unfinished;
    }
  }

  template <class Visitor>
  [[gnu::noinline]] void scan_row(const Unit& unit, Scratch& scratch, const Visitor visitor) const {
    const int spin = unit.kind;
    const StringTable<Bits>& excited = set_->strings(spin);
    const Row& row = set_->strings(1 - spin).row(unit.key);
    // A shared table's tags take the row's string for alpha. Read as beta, pairs change sides.
    const std::uint32_t mirrored = basis().parity != 0 && spin == 0 ? kSpinFlipped : 0;
    std::uint32_t* const positions = scratch.positions.data();
    for (std::uint32_t start = 0; start < row.size(); start += kChunk) {
      const std::uint32_t* tags = row.tags() + start;
      for (std::uint32_t number = unit.begin; number < unit.end; ++number) {
        const Part part = parts_[number];
        const BitString<Bits> from = excited[probes_[part.probe][spin]];
        const auto weight = [&](std::uint32_t tag, const StringExcitation& move) {
          const std::uint32_t orientation = (tag ^ (mirrored & ~tag >> 1)) % 4;
          return weights_[part.weight + 2 * orientation + move.crossings % 2];
        };
        const std::uint32_t found =
            kernels_.within_two(row.signatures() + start, std::min(kChunk, row.size() - start),
                                ~from.signature(), positions);
        // Doubles and singles are sorted apart first, because their order cannot be predicted.
        std::uint32_t* singles = scratch.singles.data();
        std::uint32_t* doubles = positions;
        for (std::uint32_t at = 0; at < found; ++at) {
          const std::uint32_t position = positions[at];
          const int rank = partner_string(excited, row, start + position).without(from).count();
          visitor.prefetch(tags[position] / 4);
          *singles = *doubles = position;
          singles += rank == 1 ? 1 : 0;
          doubles += rank == 2 ? 1 : 0;
        }
        for (const std::uint32_t* at = positions; at != doubles; ++at) {
          const auto move = double_between(from, partner_string(excited, row, start + *at));
          visitor.same_spin(number, part.probe, tags[*at] / 4, spin, move, weight(tags[*at], move));
        }
        for (const std::uint32_t* at = scratch.singles.data(); at != singles; ++at) {
          const auto move = single_between(from, partner_string(excited, row, start + *at));
          visitor.single(number, part.probe, tags[*at] / 4, spin, move, weight(tags[*at], move));
        }
      }
    }
  }

  static BitString<Bits> partner_string(const StringTable<Bits>& table, const Row& row,
                                        std::uint32_t position) {
    if constexpr (Bits == 32) {
      return {{row.signatures()[position]}};
    } else {
      return table[row.partners()[position]];
    }
  }

  const ScanKernels kernels_ = available_scan_kernels().front();
  const VariationalSet<Bits>* set_ = nullptr;
  int parts_per_probe_ = 0;
  Buffer<StringIds> probes_;
  Buffer<Orientation> orientations_;
  std::array<double, 24> weights_{};
  Buffer<std::uint32_t> list_of_;  // beta string -> 1 + its place in listed_, or 0
  Buffer<std::uint32_t> listed_;
  Buffer<std::size_t> list_ends_;
  Buffer<Single> singles_;
  Buffer<List> lists_;  // for each probe
  std::array<Grouping, 3> groupings_;
  Buffer<Part> parts_;
  Buffer<std::uint32_t> parts_of_;
  Buffer<Unit> units_;
  Buffer<std::uint32_t> task_ends_;
  std::vector<Scratch> scratch_;
};

}  // namespace mcdfci
