// Orders coordinates by their scores, over threads and over ranks.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "model/determinant.hpp"
#include "support/partition.hpp"

namespace mcdfci {

template <int Bits>
struct Candidate {
  static constexpr std::uint32_t kNew = ~std::uint32_t{0};

  Determinant<Bits> determinant;
  float score;
  std::uint32_t index;  // in its owner's variational set, or kNew

  // Better candidates first. The order is total, so no result depends on who found what first.
  friend bool operator<(const Candidate& a, const Candidate& b) {
    return a.score != b.score ? a.score > b.score : a.determinant < b.determinant;
  }
};

// A stretch of another's array.
template <int Bits>
struct Candidates {
  const Candidate<Bits>* first;
  std::size_t count;

  std::size_t size() const { return count; }
  const Candidate<Bits>& operator[](std::size_t at) const { return first[at]; }
};

// The best `quota` of the candidates offered, and up to as many again.
template <int Bits>
class alignas(64) Shortlist {
 public:
  Shortlist(std::size_t quota, float floor)
      : quota_(quota), floor_(quota == 0 ? std::numeric_limits<float>::infinity() : floor) {}

  void offer(const Determinant<Bits>& determinant, float score, std::uint32_t index) {
    if (score > floor_) {
      entries_.push_back({determinant, score, index});
      if (entries_.size() >= 2 * quota_) {
        std::nth_element(entries_.begin(), entries_.begin() + quota_, entries_.end());
        floor_ = std::max(floor_, std::nextafter(entries_[quota_].score, -1.0F));
        entries_.resize(quota_);
      }
    }
  }
  // Nothing up to this score can still enter.
  float floor() const { return floor_; }
  const Buffer<Candidate<Bits>>& entries() const { return entries_; }

 private:
  std::size_t quota_;
  float floor_;
  Buffer<Candidate<Bits>> entries_;
};

// The best candidates of all ranks, in order. Each rank keeps only its own.
template <int Bits>
class Queue {
 public:
  using Item = Candidate<Bits>;

  // Over all ranks.
  std::size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  void clear() { size_ = 0; }
  // This rank's, with a few beyond the last.
  const Buffer<Item>& own() const { return own_; }
  // The score of the last one, to 3%.
  float last_score() const { return last_score_; }

  // Takes the best `count` from lists of scores that are not negative.
  void assign(const std::vector<Shortlist<Bits>>& lists, std::size_t count, Team& team) {
    std::size_t offered = 0;
    for (const Shortlist<Bits>& list : lists) {
      offered += list.entries().size();
    }
    const bool many = offered > 4096;
    // A histogram finds the last score, and ranges of equal size that can be sorted apart.
    std::vector<double> counts(kBins, 0);
    for (const Shortlist<Bits>& list : lists) {
      for (const Item& item : list.entries()) {
        ++counts[bin_of(item.score)];
      }
    }
    team.ranks().sum(counts);
    std::vector<std::uint8_t> ranges(kBins, kShards);
    std::size_t seen = 0;
    last_score_ = 0;
    for (std::uint32_t bin = kBins; bin-- > 0 && seen < count;) {
      if (counts[bin] > 0) {
        ranges[bin] = seen * kShards / count;
        seen += static_cast<std::size_t>(counts[bin]);
        const std::uint32_t bits = bin << kDroppedBits;
        std::memcpy(&last_score_, &bits, sizeof(bits));
      }
    }
    size_ = std::min(seen, count);
    next_ = 0;

    Partition<Item> dealt;
    const auto deal_lists = [&](std::size_t begin, std::size_t end, auto deal) {
      for (; begin < end; ++begin) {
        for (const Item& item : lists[begin].entries()) {
          if (const std::size_t range = ranges[bin_of(item.score)]; range < kShards) {
            deal(range, item);
          }
        }
      }
    };
    dealt.fill(lists.size(), many ? lists.size() / kShards + 1 : lists.size(), team, deal_lists);
    std::array<std::size_t, kShards + 1> starts{};
    for (std::size_t range = 0; range < kShards; ++range) {
      starts[range + 1] = starts[range] + dealt.size(range);
    }
    own_.clear();
    own_.resize(starts.back());
    const auto sort_range = [&](std::size_t range, int /*worker*/) {
      Item* out = own_.data() + starts[range];
      dealt.for_each(range, [&](const Item& item) { *out++ = item; });
      std::sort(own_.data() + starts[range], out);
    };
    team.for_each(kShards, sort_range, many);
  }

  // The same from one short list that is in order.
  void assign(const std::vector<Item>& sorted, std::size_t count, const Ranks& ranks) {
    own_.clear();
    own_.append(sorted.data(), sorted.size());
    size_ = std::min(count, ranks.total(sorted.size()));
    next_ = 0;
  }

  // Removes the best `count`, or all that are left, and returns them on every rank. They last until
  // the queue next changes.
  Candidates<Bits> take(std::size_t count, const Ranks& ranks) {
    count = std::min(count, size_);
    if (ranks.alone()) {
      size_ -= count;
      return {own_.data() + std::exchange(next_, next_ + count), count};
    }
    // The hash deals candidates out evenly, so each rank offers little more than its share.
    const double share = static_cast<double>(count) / ranks.size();
    auto quota = static_cast<std::size_t>(share + 8 * std::sqrt(share) + 32);
    for (;; quota *= 2) {
      Buffer<Item>& offers = offers_;
      offers.clear();
      offers.append(own_.data() + next_, std::min({quota, count, own_.size() - next_}));
      const std::vector<std::size_t> sizes = ranks.gather(offers);
      std::vector<Item> cut_short;  // the last offer of each rank that may have more
      std::vector<Item*> ends{offers.data()};
      for (const std::size_t size : sizes) {
        ends.push_back(ends.back() + size);
        if (size == quota && quota < count) {
          cut_short.push_back(ends.back()[-1]);
        }
      }
      for (std::size_t width = 1; width < sizes.size(); width *= 2) {
        for (std::size_t run = 0; run + width < sizes.size(); run += 2 * width) {
          std::inplace_merge(ends[run], ends[run + width],
                             ends[std::min(run + 2 * width, sizes.size())]);
        }
      }
      const auto may_hide = [&](const Item& last) { return last < offers[count - 1]; };
      if (offers.size() >= count && std::none_of(cut_short.begin(), cut_short.end(), may_hide)) {
        offers.resize(count);
        next_ += std::count_if(offers.begin(), offers.end(),
                               [&](const Item& item) { return ranks.owns(item.determinant); });
        size_ -= count;
        return {offers.data(), count};
      }
    }
  }

 private:
  static constexpr unsigned kDroppedBits = 18;
  static constexpr std::uint32_t kBins = 1U << (31 - kDroppedBits);

  static std::uint32_t bin_of(float score) {
    std::uint32_t bits = 0;
    std::memcpy(&bits, &score, sizeof(bits));
    return bits >> kDroppedBits & (kBins - 1);
  }

  Buffer<Item> own_;
  Buffer<Item> offers_;  // of all ranks
  std::size_t next_ = 0;
  std::size_t size_ = 0;
  float last_score_ = 0;
};

}  // namespace mcdfci
