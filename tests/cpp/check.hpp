// Just enough of a test runner: the build may fetch nothing, and must also run under emulation.
#pragma once

#include <cstdio>
#include <exception>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <utility>

#define CHECK(condition)                                                                         \
  if (!(condition)) {                                                                            \
    throw std::runtime_error(std::string("line ") + std::to_string(__LINE__) + ": " #condition); \
  }

inline int run_tests(std::initializer_list<std::pair<const char*, void (*)()>> tests) {
  int failed = 0;
  for (const auto& [name, test] : tests) {
    try {
      test();
    } catch (const std::exception& error) {
      std::printf("FAILED %s: %s\n", name, error.what());
      ++failed;
    }
  }
  std::printf("%d passed, %d failed\n", static_cast<int>(tests.size()) - failed, failed);
  return failed;
}
