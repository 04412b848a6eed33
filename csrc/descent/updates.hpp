// The updates of b outside the variational set, on their way from the columns that make them to the
// rank and the shard that own them.
#pragma once

#include <atomic>
#include <cmath>
#include <limits>
#include <vector>

#include "descent/engine.hpp"
#include "descent/scoring.hpp"
#include "model/column.hpp"
#include "support/cuckoo_map.hpp"

namespace mcdfci {

// The diagonal that marks a member of the variational set. Members keep an entry, so that updates
// need not ask who is one; the infinite gap makes it worthless to every sweep.
constexpr float kMemberMark = std::numeric_limits<float>::infinity();

struct Compression {
  // Updates up to this size are dropped. It refers to the normalised vector.
  double tau = 0;
  // The paper's rule: a determinant that has an entry takes every update, however small.
  bool exact_once_stored = false;
  // Under that rule, an updated entry is noted if its score may be this or more.
  double noted_score = 0;
  // Larger updates are in the table already. The others then go only to the entries that it has.
  double stored_above = std::numeric_limits<double>::infinity();
  Slice slice{};

  bool opens_entries() const { return std::isinf(stored_above); }
};

// An update is stride() floats: the bits of its key, the key's diagonal, and S values.
template <int Bits>
class UpdateLists {
 public:
  using Det = Determinant<Bits>;
  static constexpr std::size_t kKeyWords = sizeof(Det) / sizeof(float);

  UpdateLists(const Hamiltonian& hamiltonian, SpinFlip basis, int roots, const Team& team)
      : roots_(roots), list_count_(kShards + (team.ranks().alone() ? 0 : team.ranks().size())) {
    workers_.reserve(team.threads());
    for (int worker = 0; worker < team.threads(); ++worker) {
      workers_.push_back({ColumnWalker<Bits>(hamiltonian, basis), {}});
      workers_.back().lists.resize(list_count_);
    }
  }

  std::size_t stride() const { return kKeyWords + 1 + roots_; }
  std::size_t size() const { return size_; }
  static Det key_of(const float* update) {
    Det key;
    std::memcpy(&key, update, sizeof(key));
    return key;
  }

  // Replaces the lists by the updates from as many of the sources as fit the cache, and returns how
  // many those were. All ranks call it together.
  std::size_t list(const Det* sources, const double* change, std::size_t count,
                   const Scorer& scorer, const Compression& rule, Team& team) {
    // A task should be a small part of a wave, whose size is known only from the last one.
    const std::size_t budget = kFloatsPerWorker / stride() * workers_.size();
    const std::size_t grain = std::clamp<std::size_t>(
        std::min(sources_per_task_, count / (8 * workers_.size())), 1, kMostSourcesPerTask);
    const std::size_t most_tasks = std::min(Team::pieces(count, grain), kTasksPerWave);
    for (Worker& worker : workers_) {
      for (Buffer<float>& list : worker.lists) {
        list.clear();
      }
    }
    tasks_.resize(most_tasks);
    spans_.resize(most_tasks * list_count_);
    std::atomic<std::size_t> next{0};
    std::atomic<std::size_t> listed{0};
    // Tasks are claimed in order whichever call gets them, so those done are always the first.
    const auto walk_next = [&](std::size_t /*call*/, int worker) {
      if (listed < budget) {
        const std::size_t task = next++;
        listed += run_task(task, worker, [&](Worker& own) {
          for (std::size_t at = task * grain; at < std::min(count, (task + 1) * grain); ++at) {
            walk(sources[at], change + at * roots_, scorer, rule, team.ranks(), own);
          }
        });
      }
    };
    team.for_each(most_tasks, walk_next, count > 1);
    tasks_.resize(next);
    size_ = listed;
    const std::size_t done = std::min(count, next * grain);
    sources_per_task_ = std::min(4 * grain, 1 + kUpdatesPerTask * done / (size_ + 1));
    if (!team.ranks().alone()) {
      send_to_owners(team);
    }
    return done;
  }

  void release() {
    for (Worker& worker : workers_) {
      worker.lists = std::vector<Buffer<float>>(list_count_);
    }
    outgoing_ = {};
    incoming_ = {};
  }

  // One list's updates, in the order of their sources.
  void collect(std::size_t list, Buffer<float>& queue, bool append = false) const {
    queue.resize(append ? queue.size() : 0);
    for (std::size_t task = 0; task < tasks_.size(); ++task) {
      const Span span = spans_[task * list_count_ + list];
      queue.append(workers_[tasks_[task]].lists[list].data() + span.begin, span.end - span.begin);
    }
  }

 private:
  static constexpr std::size_t kMostSourcesPerTask = 512;
  static constexpr std::size_t kTasksPerWave = 4096;
  static constexpr std::size_t kFloatsPerWorker = 400000;
  static constexpr std::size_t kUpdatesPerTask = 4000;

  // One list for each of this rank's shards, then one for each rank.
  struct alignas(64) Worker {
    ColumnWalker<Bits> walker;
    std::vector<Buffer<float>> lists;
  };
  struct Span {
    std::uint32_t begin;
    std::uint32_t end;
  };

  // Notes what `work` adds to a worker's lists, and returns how many updates that is.
  template <class Work>
  std::size_t run_task(std::size_t task, int worker, Work&& work) {
    const std::vector<Buffer<float>>& lists = workers_[worker].lists;
    Span* const spans = &spans_[task * list_count_];
    for (std::size_t list = 0; list < list_count_; ++list) {
      spans[list].begin = lists[list].size();
    }
    work(workers_[worker]);
    std::size_t floats = 0;
    for (std::size_t list = 0; list < list_count_; ++list) {
      spans[list].end = lists[list].size();
      floats += spans[list].end - spans[list].begin;
    }
    tasks_[task] = worker;
    return floats / stride();
  }

  void walk(const Det& source, const double* change, const Scorer& scorer, const Compression& rule,
            const Ranks& ranks, Worker& worker) const {
    if (roots_ == 1) {
      ranks.alone() ? walk<true, true>(source, change, scorer, rule, ranks, worker)
                    : walk<true, false>(source, change, scorer, rule, ranks, worker);
    } else {
      walk<false, false>(source, change, scorer, rule, ranks, worker);
    }
  }

  // Simple says that there is one root, and Alone that there is one rank.
  template <bool Simple, bool Alone>
  void walk(const Det& source, const double* change, const Scorer& scorer, const Compression& rule,
            const Ranks& ranks, Worker& worker) const {
    const double size = scorer.largest(change);
    const bool has_updates = (size > 0 || rule.exact_once_stored) && std::isfinite(rule.tau);
    // Values are rounded to a grid far finer than tau, by adding and taking away a large number.
    // Their sums are then exact, so they do not depend on the order, nor on the number of ranks.
    const bool rounds = has_updates && rule.tau > 0 && !rule.exact_once_stored;
    const double large = rounds ? std::ldexp(1.5, std::ilogb(rule.tau) - 4 + 52) : 0;
    const std::size_t roots = Simple ? 1 : roots_;
    const auto list = [lists = worker.lists.data(), change, roots, large, rank = ranks.rank(),
                       rank_count = ranks.size()](const Det& key, float element, float diagonal) {
      std::size_t place = CuckooMap<Det>::shard_of(key);
      if (!Alone && (Simple || rank_count > 1)) {
        const std::size_t owner = Ranks::owner(key, rank_count);
        place ^= (place ^ (kShards + owner)) & -static_cast<std::size_t>(owner != rank);
      }
      float* update = lists[place].extend(kKeyWords + 1 + roots);
      std::memcpy(update, &key, sizeof(key));
      update[kKeyWords] = diagonal;
      for (std::size_t root = 0; root < roots; ++root) {
        update[kKeyWords + 1 + root] = static_cast<float>(element * change[root] + large - large);
      }
    };
    const Slice slice = rule.slice;
    if (rule.opens_entries() && slice.holds(source.hash())) {
      list(source, 0, kMemberMark);
    }
    if (has_updates) {
      const double cutoff = rule.exact_once_stored ? 0 : std::min(rule.tau / size, 1e30);
      const double most = std::min(rule.stored_above / size, 1e30);
      worker.walker.walk(source, {static_cast<float>(cutoff), static_cast<float>(most)},
                         [list, slice](const Det& key, float element, float diagonal) {
                           if (element != 0 && slice.holds(key.hash())) {
                             list(key, element, diagonal);
                           }
                         });
    }
  }

  // What arrives is dealt to the shards by further tasks.
  void send_to_owners(Team& team) {
    std::vector<std::size_t> counts(team.ranks().size());
    outgoing_.clear();
    for (std::size_t rank = 0; rank < counts.size(); ++rank) {
      const std::size_t before = outgoing_.size();
      collect(kShards + rank, outgoing_, true);
      counts[rank] = outgoing_.size() - before;
    }
    team.ranks().exchange(outgoing_, counts, incoming_);
    const std::size_t arrived = incoming_.size() / stride();
    const std::size_t first = tasks_.size();
    tasks_.resize(first + Team::pieces(arrived, kUpdatesPerTask));
    spans_.resize(tasks_.size() * list_count_);
    team.for_each(tasks_.size() - first, [&](std::size_t piece, int worker) {
      run_task(first + piece, worker, [&](Worker& own) {
        const std::size_t end = std::min(arrived, (piece + 1) * kUpdatesPerTask);
        for (std::size_t at = piece * kUpdatesPerTask; at < end; ++at) {
          const float* update = &incoming_[at * stride()];
          float* copy = own.lists[CuckooMap<Det>::shard_of(key_of(update))].extend(stride());
          std::memcpy(copy, update, (kKeyWords + 2) * sizeof(float));
          if (roots_ > 1) {
            std::copy_n(update + kKeyWords + 2, roots_ - 1, copy + kKeyWords + 2);
          }
        }
      });
    });
    size_ += arrived;
  }

  std::size_t roots_;
  std::size_t list_count_;
  std::vector<Worker> workers_;
  Buffer<int> tasks_;   // the worker of each
  Buffer<Span> spans_;  // for each task and list
  Buffer<float> outgoing_;
  Buffer<float> incoming_;
  std::size_t size_ = 0;
  std::size_t sources_per_task_ = 1;
};

}  // namespace mcdfci
