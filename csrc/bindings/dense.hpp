// What the two files of the submodule _core.dense share.
#pragma once

#include "bindings/teams.hpp"
#include "dense/entries.hpp"

namespace mcdfci::bindings {

inline const dense::Simd& simd_named(const std::string& name) {
  for (const dense::Simd& simd : dense::available_simd()) {
    if (name == simd.name) {
      return simd;
    }
  }
  throw std::invalid_argument("this processor lacks the instructions " + name);
}

inline dense::Space dense_space(py::ssize_t norb, std::array<int, 2> electrons) {
  require(norb >= 1 && norb <= dense::kMostOrbitals, "norb is out of range for a dense vector");
  require(std::min(electrons[0], electrons[1]) >= 0 && std::max(electrons[0], electrons[1]) <= norb,
          "the electrons do not fit");
  return {static_cast<int>(norb), electrons};
}

void bind_dense_vectors(py::module_& module);

}  // namespace mcdfci::bindings
