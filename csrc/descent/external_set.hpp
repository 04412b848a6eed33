// The compressed part of b: determinants outside the variational set.
#pragma once

#include <atomic>
#include <limits>
#include <vector>

#include "descent/scoring.hpp"
#include "model/column.hpp"
#include "support/cuckoo_map.hpp"
#include "support/team.hpp"

namespace mcdfci {

// The diagonal that marks a member of the variational set. Members keep an entry, so that updates
// need not ask who is one; the infinite gap makes it worthless to every sweep.
constexpr float kMemberMark = std::numeric_limits<float>::infinity();

struct Compression {
  // Updates up to this size are dropped. It refers to the normalised vector.
  double tau = 0;
  // The paper's rule: a determinant that has an entry takes every update, however small.
  bool exact_once_stored = false;
  // Only determinants in this one of `classes` hash classes are kept.
  std::uint32_t classes = 1;
  std::uint32_t kept_class = 0;
};

// An entry is its diagonal element, followed by the S stored values of b.
template <int Bits>
class ExternalSet {
 public:
  using Det = Determinant<Bits>;
  using Map = CuckooMap<Det>;
  using Shard = typename Map::Shard;
  static constexpr std::size_t kShards = Map::kShards;

  ExternalSet(const Hamiltonian& hamiltonian, SpinFlip basis, int roots, int threads)
      : roots_(roots), map_(roots + 1) {
    workers_.reserve(threads);
    for (int worker = 0; worker < threads; ++worker) {
      workers_.push_back({ColumnWalker<Bits>(hamiltonian, basis), {}, {}});
    }
  }

  const Map& map() const { return map_; }
  const Shard& shard_with(const Det& key) const { return map_.shard(Map::shard_of(key)); }
  std::size_t updates() const { return updates_; }
  std::size_t evictions() const { return evictions_; }

  // b += H change for `count` sources (change is count x S, stored units), which become members.
  // Threads walk columns into lists by shard; then each shard takes its lists in source order.
  void spread(const Det* sources, const double* change, std::size_t count, const Scorer& scorer,
              const Compression& rule, Team& team) {
    const std::size_t batch = rule.exact_once_stored ? 1 : kSourcesPerTask;
    const std::size_t tasks = Team::pieces(count, batch);
    sizes_.resize(count);
    for (std::vector<Det>& keys : touched_) {
      keys.clear();
    }
    for (std::size_t first = 0; first < tasks;) {
      std::atomic<std::size_t> next{first};
      ends_.resize(std::min(tasks - first, kTasksPerWave) * kShards);
      task_workers_.resize(std::min(tasks - first, kTasksPerWave));
      const std::size_t limit = first + task_workers_.size();
      std::atomic<std::size_t> updates{0};
      for (Worker& worker : workers_) {
        for (Buffer<Update>& list : worker.lists) {
          list.clear();
        }
      }
      const auto walk_columns = [&](std::size_t /*seat*/, int worker) {
        while (updates < kUpdatesPerWorker * workers_.size()) {
          const std::size_t task = next++;
          if (task >= limit) {
            break;
          }
          task_workers_[task - first] = worker;
          updates += walk(sources, change, task * batch, std::min(count, (task + 1) * batch),
                          scorer, rule, workers_[worker], &ends_[(task - first) * kShards]);
        }
      };
      team.for_each(std::max<std::size_t>(workers_.size(), 2), walk_columns, tasks > 1);
      const std::size_t done = std::min<std::size_t>(next, limit) - first;
      const auto apply_shard = [&](std::size_t shard, int worker) {
        apply(shard, done, change, scorer, rule, workers_[worker].queue);
      };
      team.for_each(kShards, apply_shard, updates > 2000);
      updates_ += updates;
      first += done;
      team.poll();
    }
  }

  // Under the paper's rule: the entries that the last spread updated, with repeats.
  const std::vector<Det>& touched(std::size_t shard) const { return touched_[shard]; }

  void transform(const Matrix<double>& matrix, Team& team) {
    for_each_shard(team, [&](Shard& shard) {
      std::vector<float> row(roots_);
      shard.for_each([&](const Det& /*key*/, float* value) {
        std::copy_n(value + 1, roots_, row.data());
        matrix.apply(row.data(), value + 1);
      });
    });
  }

  void clear(Team& team) {
    for_each_shard(team, [](Shard& shard) { shard.clear(); });
  }

  // From now on the table makes room by eviction instead of growing past `bytes`.
  void limit_memory(std::size_t bytes, const Scorer& scorer, Team& team) {
    shard_limit_ = bytes / kShards;
    if (map_.bytes() <= bytes) {
      return;
    }
    for_each_shard(team, [&](Shard& shard) {
      if (shard.bytes() > shard_limit_) {
        const double share = static_cast<double>(shard_limit_) / static_cast<double>(shard.bytes());
        evict(shard, static_cast<std::size_t>(0.7 * share * static_cast<double>(shard.capacity())),
              scorer);
        shard.resize(shard_limit_);
      }
    });
  }

 private:
  static constexpr std::size_t kSourcesPerTask = 32;
  static constexpr std::size_t kTasksPerWave = 4096;
  static constexpr std::size_t kUpdatesPerWorker = 100000;

  struct Update {
    Det key;
    float element;
    float diagonal;
    std::uint32_t source;
  };
  struct alignas(64) Worker {
    ColumnWalker<Bits> walker;
    std::array<Buffer<Update>, kShards> lists;
    Buffer<Update> queue;
  };

  template <class Work>
  void for_each_shard(Team& team, Work&& work) {
    team.for_each(
        kShards, [&](std::size_t shard, int /*worker*/) { map_.with_shard(shard, work); },
        map_.bytes() > 200000);
  }

  // Returns how many updates it listed, and notes where they end in each list.
  std::size_t walk(const Det* sources, const double* change, std::size_t begin, std::size_t end,
                   const Scorer& scorer, const Compression& rule, Worker& worker,
                   std::uint32_t* ends) {
    std::size_t listed = 0;
    Buffer<Update>* const lists = worker.lists.data();
    const std::uint32_t classes = rule.classes;
    const std::uint32_t kept_class = rule.kept_class;
    for (auto source = static_cast<std::uint32_t>(begin); source < end; ++source) {
      const auto list = [&listed, lists, classes, kept_class, source](const Det& key, float element,
                                                                      float diagonal) {
        const std::uint64_t hash = key.hash();
        if (classes == 1 || (hash >> 10 & 0xFFFF) * classes >> 16 == kept_class) {
          lists[Map::shard_of_hash(hash)].push_back({key, element, diagonal, source});
          ++listed;
        }
      };
      list(sources[source], 0, kMemberMark);
      double size = 0;
      for (int root = 0; root < roots_; ++root) {
        size = std::max(size, std::abs(scorer.actual(change + std::size_t{source} * roots_, root)));
      }
      sizes_[source] = size;
      if (size > 0 && std::isfinite(rule.tau)) {
        const double cutoff = rule.exact_once_stored ? 0 : std::min(rule.tau / size, 1e30);
        worker.walker.walk(sources[source], static_cast<float>(cutoff),
                           [list](const Det& key, float element, float diagonal) {
                             if (element != 0) {
                               list(key, element, diagonal);
                             }
                           });
      }
    }
    for (std::size_t shard = 0; shard < kShards; ++shard) {
      ends[shard] = worker.lists[shard].size();
    }
    return listed;
  }

  void apply(std::size_t index, std::size_t tasks, const double* change, const Scorer& scorer,
             const Compression& rule, Buffer<Update>& queue) {
    queue.clear();
    std::vector<std::uint32_t> taken(workers_.size(), 0);
    for (std::size_t task = 0; task < tasks; ++task) {
      const int worker = task_workers_[task];
      const std::uint32_t end = ends_[task * kShards + index];
      queue.append(workers_[worker].lists[index].data() + taken[worker], end - taken[worker]);
      taken[worker] = end;
    }
    map_.with_shard(index, [&](Shard& shard) {
      if (shard.size() > 0 && roots_ == 1 && !rule.exact_once_stored) {
        apply_in_first_buckets(shard, change, queue);
      }
      apply_each(shard, change, scorer, rule, queue, touched_[index]);
    });
  }

  // Most updates find their entry in its first bucket. This pass makes those, without a branch,
  // and leaves the others in the queue. All of one key's updates go the same way, so in order.
  static void apply_in_first_buckets(const Shard& shard, const double* change,
                                     Buffer<Update>& queue) {
    constexpr std::size_t kAhead = 16;
    const std::size_t count = queue.size();
    Update* const updates = queue.data();
    std::array<std::size_t, kAhead> buckets{};
    const auto look_ahead = [&](std::size_t at) {
      buckets[at % kAhead] = shard.first_bucket(updates[at].key);
      shard.prefetch_bucket(buckets[at % kAhead]);
    };
    for (std::size_t at = 0; at < std::min(kAhead, count); ++at) {
      look_ahead(at);
    }
    std::array<float, 2> nowhere{};
    std::size_t left = 0;
    for (std::size_t at = 0; at < count; ++at) {
      const std::size_t bucket = buckets[at % kAhead];
      if (at + kAhead < count) {
        look_ahead(at + kAhead);
      }
      const Update update = updates[at];
      const int slot = shard.slot_in(bucket, update.key);
      const std::size_t missed = slot / Shard::kSlots;
      const std::array<float*, 2> places{shard.values(bucket, slot % Shard::kSlots),
                                         nowhere.data()};
      float* value = places[missed];
      value[0] = update.diagonal == kMemberMark ? kMemberMark : value[0];
      value[1] += static_cast<float>(update.element * change[update.source]);
      updates[left] = update;
      left += missed;
    }
    queue.resize(left);
  }

  void apply_each(Shard& shard, const double* change, const Scorer& scorer, const Compression& rule,
                  const Buffer<Update>& queue, std::vector<Det>& touched) {
    constexpr std::size_t kAhead = 12;
    const std::size_t count = queue.size();
    const std::size_t roots = roots_;
    for (std::size_t at = 0; at < count; ++at) {
      shard.prefetch(queue[std::min(at + kAhead, count - 1)].key);
      const Update update = queue[at];
      if (shard.full()) {
        make_room(shard, scorer);
      }
      const bool may_insert = !rule.exact_once_stored || update.diagonal == kMemberMark ||
                              std::abs(update.element) * sizes_[update.source] > rule.tau;
      const std::size_t before = shard.size();
      float* value = may_insert ? shard.upsert(update.key) : shard.find(update.key);
      if (value == nullptr) {
        continue;
      }
      value[0] =
          shard.size() > before || update.diagonal == kMemberMark ? update.diagonal : value[0];
      for (std::size_t root = 0; root < roots; ++root) {
        value[root + 1] +=
            static_cast<float>(update.element * change[update.source * roots + root]);
      }
      if (rule.exact_once_stored) {
        touched.push_back(update.key);
      }
    }
  }

  // Leaves the shard full only if it may double.
  [[gnu::noinline]] void make_room(Shard& shard, const Scorer& scorer) {
    if (2 * shard.bytes() <= shard_limit_ || shard.capacity() == 0) {
      return;
    }
    if (shard.bytes() + shard.bytes() / 8 <= shard_limit_) {
      shard.resize(shard_limit_);
      return;
    }
    evict(shard, shard.size() * 3 / 4, scorer);
    if (shard.size() * 100 > shard.capacity() * 85) {  // the members alone fill it
      shard.resize(shard.bytes() + shard.bytes() / 4);
    }
  }

  // Drops the least useful entries until at most `kept` are left, or only members.
  void evict(Shard& shard, std::size_t kept, const Scorer& scorer) {
    if (shard.size() <= kept) {
      return;
    }
    const auto worth = [&](const float* value) {
      return value[0] == kMemberMark ? kMemberMark : scorer.score(value + 1, nullptr, value[0]);
    };
    Buffer<float> scores;
    shard.for_each([&](const Det& /*key*/, const float* value) { scores.push_back(worth(value)); });
    float* last_dropped = scores.end() - kept - 1;
    std::nth_element(scores.begin(), last_dropped, scores.end());
    shard.erase_if([&](const Det& /*key*/, const float* value) {
      return value[0] != kMemberMark && worth(value) <= *last_dropped;
    });
    evictions_ += scores.size() - shard.size();
  }

  int roots_;
  Map map_;
  std::size_t shard_limit_ = std::numeric_limits<std::size_t>::max() / 4;
  std::size_t updates_ = 0;
  std::atomic<std::size_t> evictions_{0};
  std::vector<Worker> workers_;
  Buffer<double> sizes_;  // of each source's change, in the normalised vector
  Buffer<int> task_workers_;
  Buffer<std::uint32_t> ends_;
  std::array<std::vector<Det>, kShards> touched_;
};

}  // namespace mcdfci
