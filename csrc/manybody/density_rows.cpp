#include "manybody/density_rows.hpp"

#include <cmath>
#include <numeric>
#include <tuple>

#include "support/prefetch.hpp"

namespace mcdfci::manybody {
namespace {

using std::size_t;
using std::uint32_t;
using std::uint64_t;

// Pairs and terms are listed in batches of about this many, which stay in the nearest cache.
constexpr uint32_t kBatch = 2048;
constexpr uint64_t kOrbitalBits = (uint64_t{1} << kRankShift) - 1;
constexpr size_t kComparisonsPerPause = 1 << 20;

// -value for an odd count, without a branch.
double signed_by(uint64_t count, double value) {
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof(bits));
  bits ^= count << 63;
  std::memcpy(&value, &bits, sizeof(bits));
  return value;
}

}  // namespace

DensityRows::Families::Families(const StringPairs& vector) {
  // Sorting makes the sums independent of the order in which the determinants came.
  std::vector<uint32_t> order(vector.size);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](uint32_t a, uint32_t b) {
    return std::tie(vector.outer[a], vector.inner[a]) < std::tie(vector.outer[b], vector.inner[b]);
  });
  inner_strings.reserve(vector.size);
  members.reserve(vector.size);
  for (const uint32_t index : order) {
    if (outer_strings.empty() || outer_strings.back() != vector.outer[index]) {
      outer_strings.push_back(vector.outer[index]);
      starts.push_back(members.size());
    }
    inner_strings.push_back(vector.inner[index]);
    members.push_back({odd_below(vector.inner[index]), vector.values[index]});
  }
  starts.push_back(members.size());
}

DensityRows::DensityRows(const StringPairs& vector, int norb, int outer_rank, int inner_rank)
    : families_(vector),
      outer_(families_.outer_strings, norb, outer_rank),
      inner_rank_(inner_rank),
      line_width_((norb + kLanes - 1) / kLanes * kLanes),
      halved_(vector.spins_alike && outer_rank == inner_rank),
      inner_tuples_(all_tuples(norb, inner_rank)),
      parents_(outer_.remainders()) {
  if (inner_rank < kMostRank) {
    line_tuples_ = all_tuples(norb, inner_rank - 1).size();
  }
  for (int differing = 0; differing < inner_rank; ++differing) {
    unions_.push_back(union_codes(norb, differing, inner_rank - differing));
    spectator_tuples_.push_back(all_tuples(norb, inner_rank - differing).size());
  }
  for (uint32_t family = 0; family < families_.outer_strings.size(); ++family) {
    std::for_each(outer_.of(family), outer_.of(family + 1), [&](const Removal& removal) {
      parents_[removal.remainder].push_back({family, removal.code});
    });
  }
  if (outer_.per_string() > 0 && !inner_tuples_.empty()) {
    cut_into_pieces(norb);
  }
}

void DensityRows::cut_into_pieces(int norb) {
  const size_t outers = outer_tuples().size();
  const size_t inners = inner_tuples().size();
  std::vector<double> weights(outers);
  for (const std::vector<Parent>& parents : parents_) {
    double kets = 0;
    for (const Parent& parent : parents) {
      kets += families_[parent.family].size();
    }
    for (const Parent& parent : parents) {
      weights[parent.code / 2] += kets * families_[parent.family].size();
    }
  }
  // A piece takes at most half the memory of the three-body matrix. It is cut no finer, since each
  // part compares the same strings again.
  const auto fitting = static_cast<size_t>(std::pow(norb, 6) / 2) / (outers * inners);
  const size_t parts = (inners - 1) / std::max<size_t>(fitting, 1) + 1;
  const size_t count = (inners - 1) / parts + 1;
  for (uint32_t outer = 0; outer < outers; ++outer) {
    for (uint32_t first = 0; weights[outer] > 0 && first < inners; first += count) {
      const auto rows = static_cast<uint32_t>(std::min(count, inners - first));
      pieces_.push_back({outer, first, rows, weights[outer]});
    }
  }
  std::stable_sort(pieces_.begin(), pieces_.end(),
                   [](const Piece& a, const Piece& b) { return a.weight > b.weight; });
}

size_t DensityRows::bytes() const {
  const size_t removals = families_.outer_strings.size() * outer_.per_string();
  return (sizeof(Member) + sizeof(uint64_t)) * families_.members.size() +
         (sizeof(Removal) + 2 * sizeof(Parent)) * removals +
         sizeof(std::vector<Parent>) * parents_.size();
}

size_t DensityRows::worker_bytes() const {
  size_t rows = 0;
  for (const Piece& piece : pieces_) {
    rows = std::max<size_t>(rows, piece.inner_count);
  }
  // A family meets each removal at most once, as the ket.
  const size_t meetings = families_.outer_strings.size() * outer_.per_string();
  return sizeof(double) * (rows + 1) * outer_tuples().size() * inner_tuples().size() +
         sizeof(double) * line_tuples_ * line_tuples_ * line_width_ +
         sizeof(Worker::Meeting) * meetings;
}

void DensityRows::Worker::run(const Piece& piece, const Consumer& consume,
                              const std::function<void()>& pause) {
  const size_t inners = rows_.inner_tuples().size();
  const size_t outers = rows_.outer_tuples().size();
  const size_t slice_size = piece.inner_count * inners;
  slices_.assign(outers * slice_size, 0);
  list_meetings(piece.outer);
  terms_.clear();
  line_terms_.clear();
  lines_.assign(rows_.line_tuples_ * rows_.line_tuples_ * rows_.line_width_, 0);
  const Meeting* meeting = meetings_.begin();
  for (size_t outer = 0; outer < outers; ++outer) {
    const Slice slice{&slices_[outer * slice_size], piece.first_inner * inners, slice_size};
    const Meeting* const first = meeting;
    for (; meeting != meetings_.end() && meeting->ket_code / 2 == outer; ++meeting) {
      meet(*meeting, slice, pause);
    }
    if (meeting != first) {
      spread_lines(slice);
    }
  }
  row_.resize(outers * inners);
  for (size_t row = 0; row < piece.inner_count; ++row) {
    for (size_t outer = 0; outer < outers; ++outer) {
      std::copy_n(&slices_[outer * slice_size + row * inners], inners, &row_[outer * inners]);
    }
    if (std::any_of(row_.begin(), row_.end(), [](double value) { return value != 0; })) {
      pause();
      consume(rows_.outer_tuples()[piece.outer], rows_.inner_tuples()[piece.first_inner + row],
              row_.data());
    }
  }
}

void DensityRows::Worker::list_meetings(uint32_t outer_tuple) {
  meetings_.clear();
  for (const std::vector<Parent>& parents : rows_.parents_) {
    const auto bra = std::find_if(parents.begin(), parents.end(), [&](const Parent& parent) {
      return parent.code / 2 == outer_tuple;
    });
    if (bra == parents.end()) {
      continue;
    }
    for (const Parent& ket : parents) {
      meetings_.push_back({ket.code ^ (bra->code & 1), bra->family, ket.family});
    }
  }
  // One slice after the other, since only one fits in the cache.
  std::sort(meetings_.begin(), meetings_.end(), [](const Meeting& a, const Meeting& b) {
    return std::tie(a.ket_code, a.bra) < std::tie(b.ket_code, b.bra);
  });
}

void DensityRows::Worker::meet(const Meeting& meeting, Slice slice,
                               const std::function<void()>& pause) {
  using Add = void (Worker::*)(const NearPair*, Weights, Slice);
  static constexpr std::array<std::array<Add, 2>, kMostRank - 1> kAdds{
      {{&Worker::add_pairs<2, false>, &Worker::add_pairs<2, true>},
       {&Worker::add_pairs<3, false>, &Worker::add_pairs<3, true>},
       {&Worker::add_pairs<4, false>, &Worker::add_pairs<4, true>}}};
  const Families& families = rows_.families_;
  const double sign = signed_by(meeting.ket_code, 1);
  Weights weights{uint64_t(rows_.inner_rank_) << kRankShift | kOrbitalBits, sign, sign};
  if (rows_.halved_) {
    // Exchanging the spins exchanges the outer and the inner key.
    const std::vector<uint64_t>& outer = families.outer_strings;
    weights = {excitation_key(outer[meeting.bra], outer[meeting.ket]), sign, 2 * sign};
  }
  const bool bra_is_short = families[meeting.bra].size() < families[meeting.ket].size();
  const Range short_list = families[bra_is_short ? meeting.bra : meeting.ket];
  const Range long_list = families[bra_is_short ? meeting.ket : meeting.bra];
  const Add add = kAdds[rows_.inner_rank_ - 2][bra_is_short ? 1 : 0];
  const uint32_t step = kBatch / long_list.size() + 1;
  pairs_.reserve(size_t{step} * long_list.size() + kNearSlack);
  farthest_.reserve(size_t{step} * long_list.size());
  for (uint32_t first = short_list.begin; first < short_list.end; first += step) {
    const Range batch{first, std::min(first + step, short_list.end)};
    const NearPair* const end = list_near_pairs(families.inner_strings.data(), batch, long_list,
                                                bra_is_short, weights.most_key, pairs_.data());
    (this->*add)(end, weights, slice);
    unpaused_ += size_t{batch.size()} * long_list.size();
    if (unpaused_ > kComparisonsPerPause) {
      unpaused_ = 0;
      pause();
    }
  }
}

// Terms are listed first and added later. Added as they are found, each would wait for the cache.
template <int Rank, bool BraIsShort>
void DensityRows::Worker::add_pairs(const NearPair* end, Weights weights, Slice slice) {
  const uint64_t* const strings = rows_.families_.inner_strings.data();
  const Member* const members = rows_.families_.members.data();
  const uint64_t last_created = weights.most_key & kOrbitalBits;
  const std::array<double, 2> factors{weights.below, weights.at_most_key};
  const auto read = [&](NearPair pair) {
    const uint32_t bra = BraIsShort ? pair.in_short : pair.in_long;
    const uint32_t ket = BraIsShort ? pair.in_long : pair.in_short;
    const int crossings =
        __builtin_popcountll((strings[bra] & ~strings[ket] & members[bra].odd_below) |
                             (strings[ket] & ~strings[bra] & members[ket].odd_below));
    const double weight = factors[(strings[bra] & ~strings[ket]) == last_created ? 1 : 0];
    return std::tuple{strings[bra], strings[ket],
                      signed_by(crossings, weight * members[bra].value * members[ket].value)};
  };
  // Those that have spectators are set apart first, without a branch that could be mispredicted.
  NearPair* const closer = pairs_.data();
  NearPair* const farthest = farthest_.data();
  const size_t count = end - closer;
  size_t far = 0;
  for (size_t index = 0; index < count; ++index) {
    const NearPair pair = closer[index];
    farthest[far] = closer[index - far] = pair;
    far +=
        (__builtin_popcountll(strings[pair.in_short] ^ strings[pair.in_long]) + 8 - 2 * Rank) / 8;
  }
  const size_t columns = rows_.inner_tuples_.size();
  Term* term = terms_.extend(far);
  for (size_t index = 0; index < far; ++index) {
    const auto [bra, ket, value] = read(farthest[index]);
    *term++ = {tuple_number<Rank>(bra & ~ket) * columns + tuple_number<Rank>(ket & ~bra), value};
  }
  for (size_t index = 0; index < count - far; ++index) {
    const auto [bra, ket, value] = read(closer[index]);
    list_terms<Rank, Rank - 1>(bra, ket, value);
    if (terms_.size() > kBatch) {
      add_terms(slice);
    }
  }
  if (terms_.size() + line_terms_.size() > kBatch) {
    add_terms(slice);
  }
}

template <int Rank, int Differing>
[[gnu::always_inline]] inline void DensityRows::Worker::list_terms(uint64_t bra, uint64_t ket,
                                                                   double value) {
  if constexpr (Differing > 0) {
    if (__builtin_popcountll(bra & ~ket) < Differing) {
      list_terms<Rank, Differing - 1>(bra, ket, value);
      return;
    }
  }
  if constexpr (Rank - Differing == 1 && Rank < kMostRank) {
    const size_t line = tuple_number<Differing>(bra & ~ket) * rows_.line_tuples_ +
                        tuple_number<Differing>(ket & ~bra);
    line_terms_.push_back({line * rows_.line_width_, bra & ket, value});
    return;
  }
  const size_t columns = rows_.inner_tuples_.size();
  const size_t stride = rows_.spectator_tuples_[Differing];
  const uint32_t* const unions = rows_.unions_[Differing].data();
  const uint32_t* const created = unions + tuple_number<Differing>(bra & ~ket) * stride;
  const uint32_t* const removed = unions + tuple_number<Differing>(ket & ~bra) * stride;
  Term* term = terms_.extend(kBinomials[Rank - Differing][__builtin_popcountll(bra & ket)]);
  for_tuples_among<Rank - Differing>(bra & ket, [&](uint32_t spectators) {
    *term++ = {created[spectators] / 2 * columns + removed[spectators] / 2,
               signed_by(created[spectators] ^ removed[spectators], value)};
  });
}

void DensityRows::Worker::add_terms(Slice slice) {
  constexpr size_t kAhead = 32;
  const size_t count = terms_.size();
  std::fill_n(terms_.extend(kAhead), kAhead, Term{});
  const Term* const terms = terms_.data();
  for (size_t index = 0; index < count; ++index) {
    if (const size_t ahead = terms[index + kAhead].element - slice.first; ahead < slice.size) {
      prefetch_line(slice.elements + ahead);
    }
    if (const size_t place = terms[index].element - slice.first; place < slice.size) {
      slice.elements[place] += terms[index].value;
    }
  }
  terms_.clear();
  add_masked(line_terms_.data(), line_terms_.size(), lines_.data(), rows_.line_width_);
  line_terms_.clear();
}

// Finishes a slice, and leaves the lines zero.
void DensityRows::Worker::spread_lines(Slice slice) {
  add_terms(slice);
  const size_t columns = rows_.inner_tuples_.size();
  const size_t norb = rows_.spectator_tuples_.back();
  const uint32_t* const unions = rows_.unions_.back().data();
  double* line = lines_.data();
  for (size_t bra = 0; bra < rows_.line_tuples_; ++bra) {
    for (size_t ket = 0; ket < rows_.line_tuples_; ++ket, line += rows_.line_width_) {
      for (size_t spectator = 0; spectator < norb; ++spectator) {
        const uint32_t created = unions[bra * norb + spectator];
        const uint32_t removed = unions[ket * norb + spectator];
        // The code of an overlap may lie anywhere, but its value is zero.
        const size_t place = created / 2 * columns + removed / 2 - slice.first;
        if (line[spectator] != 0 && place < slice.size) {
          slice.elements[place] += signed_by(created ^ removed, line[spectator]);
        }
        line[spectator] = 0;
      }
    }
  }
}

}  // namespace mcdfci::manybody
