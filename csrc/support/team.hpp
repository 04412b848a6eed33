// The threads and ranks of one calculation. Only team.cpp sees OpenMP.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <functional>
#include <utility>
#include <vector>

#include "support/ranks.hpp"

namespace mcdfci {

// Callers cut work into tasks whose bounds do not depend on the thread count, and combine the
// tasks' results in task order. That is why results have the same bits on any number of threads.
class Team {
 public:
  using Task = std::function<void(std::size_t task, int worker)>;
  // Called now and then on the calling thread; it throws to abandon the work (Ctrl-C).
  using Poll = std::function<void()>;

  explicit Team(int threads, Poll poll = {}, Ranks ranks = {});

  int threads() const { return threads_; }
  const Ranks& ranks() const { return ranks_; }

  // Runs tasks 0..count-1 and rethrows the first exception. Work that is too small to repay
  // waking the threads should pass worthwhile = false.
  void for_each(std::size_t count, const Task& task, bool worthwhile = true);

  // Runs body(begin, end) over [0, size), in pieces of `grain`.
  template <class Body>
  void for_ranges(std::size_t size, std::size_t grain, Body&& body) {
    for_each(pieces(size, grain), [&](std::size_t piece, int /*worker*/) {
      body(piece * grain, std::min(size, (piece + 1) * grain));
    });
  }

  static std::size_t pieces(std::size_t size, std::size_t grain) {
    return (size + grain - 1) / grain;
  }

  void poll();
  // Polls on all ranks together, so that either all throw or none does. Returns whether any rank
  // has set the flag.
  bool poll_together(bool flag = false) {
    poll();
    return ranks_.any(flag, shields_ == 0);
  }

  // While one of these lives nothing is polled, so that an update is made whole or not at all.
  class Shield {
   public:
    explicit Shield(Team& team) : team_(team) { ++team_.shields_; }
    Shield(const Shield&) = delete;
    Shield& operator=(const Shield&) = delete;
    ~Shield() { --team_.shields_; }

   private:
    Team& team_;
  };

  // While `record` is set, regions of any team run on one thread and append each task's seconds.
  // Those tell how a run would fare on more cores than there are.
  static inline std::vector<std::vector<float>>* record = nullptr;

 private:
  using Clock = std::chrono::steady_clock;

  void run_parallel(std::size_t count, const Task& task);

  int threads_;
  Poll poll_;
  Ranks ranks_;
  Clock::time_point last_poll_ = Clock::now();
  int shields_ = 0;
};

}  // namespace mcdfci
