// NumPy arrays to the core's views and back. Python has checked the values; shapes are checked
// here, because a wrong one would read out of bounds.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "kernels.hpp"

namespace mcdfci::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Words = Array<std::uint64_t>;
using Reals = Array<double>;

inline void require(bool condition, const char* message) {
  if (!condition) {
    throw std::invalid_argument(message);
  }
}

inline py::ssize_t words_for(int norb) {
  require(norb >= 1 && norb <= kMaxOrbitals, "norb is out of range");
  return (norb + 63) / 64;
}

// Hands a buffer's memory to NumPy; the first axis takes what the others leave.
template <class T>
Array<T> to_array(Buffer<T> buffer, std::vector<py::ssize_t> shape) {
  auto rows = static_cast<py::ssize_t>(buffer.size());
  for (const py::ssize_t extent : shape) {
    rows /= extent;
  }
  shape.insert(shape.begin(), rows);
  auto owner = std::make_unique<Buffer<T>>(std::move(buffer));
  const py::capsule base(owner.get(), [](void* held) { delete static_cast<Buffer<T>*>(held); });
  return Array<T>(shape, owner.release()->data(), base);
}

inline py::tuple to_arrays(Expansion expansion, int norb, py::ssize_t columns) {
  return py::make_tuple(to_array(std::move(expansion.determinants), {2, words_for(norb)}),
                        to_array(std::move(expansion.values), {columns}));
}

inline ExpansionView expansion_view(int norb, const Words& determinants, const Reals& values,
                                    int parity) {
  require(determinants.ndim() == 3 && determinants.shape(1) == 2 &&
              determinants.shape(2) == words_for(norb),
          "determinants must have the shape (n, 2, words)");
  require(values.ndim() == 2 && values.shape(0) == determinants.shape(0) && values.shape(1) > 0,
          "values must have the shape (n, columns)");
  return {static_cast<std::size_t>(values.shape(0)),
          static_cast<int>(values.shape(1)),
          static_cast<unsigned>(words_for(norb)),
          parity,
          determinants.data(),
          values.data()};
}

inline RecordsView records_view(int norb, const Words& records) {
  require(records.ndim() == 2 && records.shape(1) == 2 * words_for(norb) + 1,
          "records must have the shape (n, 2 * words + 1)");
  return {static_cast<std::size_t>(records.shape(0)), static_cast<unsigned>(words_for(norb)),
          records.data()};
}

}  // namespace mcdfci::bindings
