// Finds the members of the variational set that H connects to a block of determinants, without
// generating the block's columns.
#pragma once

#include <array>
#include <numeric>
#include <vector>

#include "space/variational_set.hpp"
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
// A visitor has these members; `tag` is the row's tag of the determinant found.
//   prefetch(tag)
//   opposite_spin(part, probe, tag, i, a, j, b, sign)   alpha i -> a with beta j -> b
//   single(part, probe, tag, spin, excitation)
//   same_spin(part, probe, tag, spin, excitation)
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

  // For each probe, SpinFlip::source_weight, times the parity if the search starts from its
  // partner.
  const double* weights() const { return weights_.data(); }
  SpinFlip basis() const { return set_->basis(); }

  template <class Visitor>
  void run(std::size_t task, int worker, Visitor& visitor) {
    for (std::size_t index = task == 0 ? 0 : task_ends_[task - 1]; index < task_ends_[task];
         ++index) {
      const Unit& unit = units_[index];
      if (unit.kind == kFamily) {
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

  struct Part {
    std::uint32_t probe;
    std::uint8_t orbital;  // for a family: the alpha electron that leaves, and the sign of that
    std::int8_t sign;
  };
  struct Unit {
    int kind;
    std::uint32_t key;  // a family, or the string whose row is scanned
    std::uint32_t begin;
    std::uint32_t end;
  };
  struct Move {
    std::uint8_t from;
    std::uint8_t to;
    std::int8_t sign;
    std::uint8_t unused;
  };
  struct Single {
    std::uint32_t string;
    Move move;
  };
  // Marks on one beta string form a chain. Their numbers run on from unit to unit, so that the
  // table never needs clearing: marks up to `floor` are stale.
  struct Mark {
    std::uint32_t previous;
    std::uint32_t part;
    Move move;
  };
  struct Match {
    std::uint32_t tag;
    std::uint32_t mark;
    std::uint8_t orbital;
    std::int8_t sign;
  };
  struct alignas(64) Scratch {
    Buffer<std::uint32_t> last_mark;
    Buffer<Mark> marks;
    std::uint32_t floor = 0;
    std::array<std::uint32_t, kChunk + kScanSlack> positions;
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
    weights_.clear();
    for (const StringIds& pair : ids) {
      const bool swap = parity != 0 && pair[0] > pair[1];
      const double weight = parity != 0 && pair[0] == pair[1] ? 1 / SpinFlip::kRootTwo : 1;
      weights_.push_back(swap ? parity : weight);
      probes_.push_back({pair[swap ? 1 : 0], pair[swap ? 0 : 1]});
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
    team.for_ranges(listed_.size(), 256, [&](std::size_t begin, std::size_t end) {
      for (std::size_t list = begin; list < end; ++list) {
        if (list + 1 < end) {
          for (int electron = 0; electron < table.electrons(); ++electron) {
            __builtin_prefetch(table.family(table.families_of(listed_[list + 1])[electron]).data());
          }
        }
        fill_singles(listed_[list], singles_.data() + list_ends_[list]);
      }
    });
  }

  void fill_singles(std::uint32_t string, Single* out) const {
    const StringTable<Bits>& table = set_->strings(1);
    const std::uint32_t* family = table.families_of(string);
    int sign = 1;
    table[string].for_each([&](int from) {
      for (const FamilyMember& member : table.family(*family++)) {
        if (member.string != string) {
          *out++ = {member.string,
                    {static_cast<std::uint8_t>(from), member.orbital,
                     static_cast<std::int8_t>(sign * member.sign), 0}};
        }
      }
      sign = -sign;
    });
  }

  // Calls visit(key, slot among the probe's parts, part) for all parts of one kind.
  template <class Visit>
  void for_each_part(int kind, Visit&& visit) const {
    const StringTable<Bits>& alphas = set_->strings(0);
    for (std::uint32_t probe = 0; probe < probes_.size(); ++probe) {
      if (kind != kFamily) {
        visit(probes_[probe][1 - kind], kind, Part{probe, 0, 0});
        continue;
      }
      const std::uint32_t* families = alphas.families_of(probes_[probe][0]);
      int electron = 0;
      alphas[probes_[probe][0]].for_each([&](int orbital) {
        visit(families[electron], 2 + electron,
              Part{probe, static_cast<std::uint8_t>(orbital),
                   static_cast<std::int8_t>(1 - 2 * (electron & 1))});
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
      if (part + 2 < parts_.size()) {
        const std::size_t ahead = list_of_[probes_[parts_[part + 2].probe][1]];
        for (std::size_t at = list_ends_[ahead - 1]; at < list_ends_[ahead]; at += 8) {
          __builtin_prefetch(&singles_[at]);
        }
      }
      const std::size_t list = list_of_[probes_[parts_[part].probe][1]];
      const Single* single = singles_.data() + list_ends_[list - 1];
      const Single* const end = singles_.data() + list_ends_[list];
      std::uint32_t number = scratch.floor + scratch.marks.size();
      scratch.marks.resize(scratch.marks.size() + (end - single));
      for (Mark* mark = scratch.marks.end() - (end - single); single != end; ++single, ++mark) {
        *mark = {std::exchange(last_mark[single->string], ++number), part, single->move};
      }
    }
  }

  template <class Visitor>
  void stream_family(const Unit& unit, Scratch& scratch, Visitor& visitor) const {
    const StringTable<Bits>& alphas = set_->strings(0);
    const std::vector<FamilyMember>& members = alphas.family(unit.key);
    const std::uint32_t* last_mark = scratch.last_mark.data();
    for (const FamilyMember& member : members) {
      __builtin_prefetch(alphas.row(member.string).partners());
    }
    std::uint32_t pending = 0;
    for (const FamilyMember& member : members) {
      const Row& row = alphas.row(member.string);
      for (std::uint32_t start = 0; start < row.size(); start += kChunk) {
        const std::uint32_t* partners = row.partners() + start;
        const std::uint32_t* tags = row.tags() + start;
        const std::uint32_t found =
            kernels_.marked(partners, std::min(kChunk, row.size() - start), last_mark,
                            scratch.floor, scratch.positions.data());
        for (std::uint32_t index = 0; index < found; ++index) {
          const std::uint32_t position = scratch.positions[index];
          visitor.prefetch(tags[position]);
          scratch.matches[pending++] = {tags[position], last_mark[partners[position]],
                                        member.orbital, member.sign};
        }
        if (pending >= kChunk / 4) {
          follow_chains(std::exchange(pending, 0), scratch, visitor);
        }
      }
    }
    follow_chains(pending, scratch, visitor);
  }

  // Takes one link of every chain in each pass, since the length of a chain cannot be predicted.
  template <class Visitor>
  void follow_chains(std::uint32_t count, Scratch& scratch, Visitor& visitor) const {
    const std::uint32_t floor = scratch.floor;
    const Mark* marks = scratch.marks.data();
    const Part* parts = parts_.data();
    Match* matches = scratch.matches.data();
    while (count > 0) {
      std::uint32_t unfinished = 0;
      for (std::uint32_t index = 0; index < count; ++index) {
        const Match match = matches[index];
        const Mark mark = marks[match.mark - floor - 1];
        const Part part = parts[mark.part];
        matches[unfinished] = {match.tag, mark.previous, match.orbital, match.sign};
        unfinished += mark.previous > floor ? 1 : 0;
        if (part.orbital != match.orbital) {
          visitor.opposite_spin(mark.part, part.probe, match.tag, part.orbital, match.orbital,
                                mark.move.from, mark.move.to,
                                part.sign * match.sign * mark.move.sign);
        }
      }
      count = unfinished;
    }
  }

  template <class Visitor>
  void scan_row(const Unit& unit, Scratch& scratch, Visitor& visitor) const {
    const int spin = unit.kind;
    const StringTable<Bits>& excited = set_->strings(spin);
    const Row& row = set_->strings(1 - spin).row(unit.key);
    // A shared table's tags take the row's string for alpha. Read as beta, pairs change sides.
    const std::uint32_t mirrored = basis().parity != 0 && spin == 0 ? kSpinFlipped : 0;
    for (std::uint32_t start = 0; start < row.size(); start += kChunk) {
      const std::uint32_t* tags = row.tags() + start;
      for (std::uint32_t part = unit.begin; part < unit.end; ++part) {
        const std::uint32_t probe = parts_[part].probe;
        const BitString<Bits> from = excited[probes_[probe][spin]];
        const std::uint32_t found =
            kernels_.within_two(row.signatures() + start, std::min(kChunk, row.size() - start),
                                ~from.signature(), scratch.positions.data());
        for (std::uint32_t index = 0; index < found; ++index) {
          visitor.prefetch(tags[scratch.positions[index]]);
        }
        for (std::uint32_t index = 0; index < found; ++index) {
          const std::uint32_t position = scratch.positions[index];
          const BitString<Bits> to = partner_string(excited, row, start + position);
          const int rank = to.without(from).count();
          const std::uint32_t tag = tags[position] ^ (mirrored & ~tags[position] >> 1);
          if (rank == 2) {
            visitor.same_spin(part, probe, tag, spin, double_between(from, to));
          } else if (rank == 1) {
            visitor.single(part, probe, tag, spin, single_between(from, to));
          }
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
  Buffer<double> weights_;
  Buffer<std::uint32_t> list_of_;  // beta string -> 1 + its place in listed_, or 0
  Buffer<std::uint32_t> listed_;
  Buffer<std::size_t> list_ends_;
  Buffer<Single> singles_;
  std::array<Grouping, 3> groupings_;
  Buffer<Part> parts_;
  Buffer<std::uint32_t> parts_of_;
  Buffer<Unit> units_;
  Buffer<std::uint32_t> task_ends_;
  std::vector<Scratch> scratch_;
};

}  // namespace mcdfci
