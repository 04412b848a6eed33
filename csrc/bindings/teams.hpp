// How long calls get along with Python: they release the GIL, let its signal handlers run, and
// reach other ranks through it.
#pragma once

#include <unistd.h>

#include <numeric>
#include <utility>

#include "bindings/arrays.hpp"

namespace mcdfci::bindings {

// When the interpreter is shutting down, Python before 3.14 ends a daemon thread that asks for the
// GIL by unwinding its stack, and C++ then aborts the process. Such a thread sleeps here instead.
[[gnu::noinline]] inline void take_gil(PyThreadState* state) {
  struct Sleeper {
    volatile bool unwinding = true;
    ~Sleeper() {
      while (unwinding) {
        pause();
      }
    }
  } sleeper;
  PyEval_RestoreThread(state);
  sleeper.unwinding = false;
}

// Set while a WithoutGil has released this thread's hold on the GIL.
inline thread_local PyThreadState* released_state = nullptr;

// These two replace py::gil_scoped_release and py::gil_scoped_acquire, and go through take_gil.
class WithoutGil {
 public:
  WithoutGil() { released_state = PyEval_SaveThread(); }
  WithoutGil(const WithoutGil&) = delete;
  WithoutGil& operator=(const WithoutGil&) = delete;
  ~WithoutGil() { take_gil(std::exchange(released_state, nullptr)); }
};

class WithGil {
 public:
  WithGil() : state_(std::exchange(released_state, nullptr)) {
    if (state_ != nullptr) {
      take_gil(state_);
    }
    held_ = PyGILState_Ensure();
  }
  WithGil(const WithGil&) = delete;
  WithGil& operator=(const WithGil&) = delete;
  ~WithGil() {
    PyGILState_Release(held_);
    if (state_ != nullptr) {
      released_state = PyEval_SaveThread();
    }
  }

 private:
  PyThreadState* state_;
  PyGILState_STATE held_;
};

using Unlocked = py::call_guard<WithoutGil>;
using Clock = std::chrono::steady_clock;
using Deadline = std::shared_ptr<Clock::time_point>;

inline bool has_passed(const Deadline& deadline) { return deadline && Clock::now() > *deadline; }

// Sends through a group of pyscf_mcdfci._runtime.ranks.
class GroupTransport final : public Transport {
 public:
  GroupTransport(py::object group, Deadline deadline)
      : group_(std::move(group)), deadline_(std::move(deadline)) {}
  GroupTransport(const GroupTransport&) = delete;
  GroupTransport& operator=(const GroupTransport&) = delete;
  ~GroupTransport() override {
    const WithGil lock;
    Py_XDECREF(group_.release().ptr());
  }

  void sum(double* values, std::size_t count) override {
    const WithGil lock;
    group_.attr("sum_bytes")(view(values, count * sizeof(double)));
  }
  Sizes gather(const void* data, std::size_t bytes, const Allocate& allocate) override {
    const WithGil lock;
    return group_.attr("gather_bytes")(view(data, bytes), allocator(allocate)).cast<Sizes>();
  }
  Sizes exchange(const void* data, const Sizes& sizes, const Allocate& allocate) override {
    const WithGil lock;
    const std::size_t bytes = std::accumulate(sizes.begin(), sizes.end(), std::size_t{0});
    return group_.attr("exchange_bytes")(view(data, bytes), sizes, allocator(allocate))
        .cast<Sizes>();
  }
  bool any(bool flag, bool may_stop) override {
    const WithGil lock;
    return (may_stop ? group_.attr("stop_point")(flag, has_passed(deadline_))
                     : group_.attr("any")(flag))
        .cast<bool>();
  }

 private:
  static py::memoryview view(const void* data, std::size_t bytes) {
    static double nothing = 0;
    return py::memoryview::from_memory(bytes == 0 ? &nothing : const_cast<void*>(data),  // NOLINT
                                       static_cast<py::ssize_t>(bytes));
  }
  static py::cpp_function allocator(const Allocate& allocate) {
    return {[&allocate](std::size_t bytes) { return view(allocate(bytes), bytes); }};
  }

  py::object group_;
  Deadline deadline_;
};

// A team that lets Python's signal handlers run. It stops if one raises, or at the deadline; in a
// group, at the next point where all ranks can. Needs the GIL.
inline Team make_team(int threads, const py::object& group = py::none(),
                      const Deadline& deadline = nullptr) {
  const unsigned size = group.is_none() ? 1 : group.attr("size").cast<unsigned>();
  const auto poll = [deadline = size == 1 ? deadline : nullptr] {
    const WithGil lock;
    if (PyErr_CheckSignals() != 0) {
      throw py::error_already_set();
    }
    if (has_passed(deadline)) {
      PyErr_SetString(PyExc_TimeoutError, "max_time ran out within a step");
      throw py::error_already_set();
    }
  };
  return Team(threads, poll,
              size == 1 ? Ranks()
                        : Ranks(group.attr("rank").cast<unsigned>(), size,
                                std::make_shared<GroupTransport>(group, deadline)));
}

template <class Work>
auto unlocked(Work&& work) {
  const WithoutGil release;
  return work();
}

}  // namespace mcdfci::bindings
