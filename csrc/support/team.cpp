#include "support/team.hpp"

#include <atomic>
#include <exception>
#include <mutex>

#ifdef _OPENMP
#include <omp.h>
#endif

namespace mcdfci {
namespace {

#ifdef _OPENMP
template <class Work>
void run_workers(int threads, const Work& work) {
#pragma omp parallel num_threads(threads)
  work(omp_get_thread_num());
}
#else
template <class Work>
void run_workers(int /*threads*/, const Work& work) {
  work(0);
}
#endif

}  // namespace

Team::Team(int threads, Poll poll, Ranks ranks)
    : threads_(std::max(threads, 1)), poll_(std::move(poll)), ranks_(std::move(ranks)) {}

void Team::poll() {
  constexpr std::chrono::milliseconds kInterval{50};
  if (poll_ && shields_ == 0 && Clock::now() - last_poll_ > kInterval) {
    last_poll_ = Clock::now();
    poll_();
  }
}

void Team::for_each(std::size_t count, const Task& task, bool worthwhile) {
  if (count < 2 || !worthwhile) {
    for (std::size_t index = 0; index < count; ++index) {
      task(index, 0);
    }
    return;
  }
  if (record == nullptr) {
    run_parallel(count, task);
    return;
  }
  std::vector<float> seconds(count);
  for (std::size_t index = 0; index < count; ++index) {
    const Clock::time_point start = Clock::now();
    task(index, static_cast<int>(index % threads_));
    seconds[index] = std::chrono::duration<float>(Clock::now() - start).count();
  }
  record->push_back(std::move(seconds));
}

void Team::run_parallel(std::size_t count, const Task& task) {
  std::atomic<std::size_t> next{0};
  std::exception_ptr failure;
  std::mutex failure_mutex;
  run_workers(threads_, [&](int worker) {
    try {
      for (std::size_t index = next++; index < count; index = next++) {
        task(index, worker);
        if (worker == 0) {
          poll();
        }
      }
    } catch (...) {
      next = count;
      const std::scoped_lock lock(failure_mutex);
      if (!failure) {
        failure = std::current_exception();
      }
    }
  });
  if (failure) {
    std::rethrow_exception(failure);
  }
}

}  // namespace mcdfci
