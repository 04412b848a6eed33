// The submodules of _core, each compiled by itself.
#pragma once

#include <pybind11/pybind11.h>

namespace mcdfci::bindings {

void bind_dense(pybind11::module_& module);
void bind_manybody(pybind11::module_& module);
void bind_orbitals(pybind11::module_& module);

}  // namespace mcdfci::bindings
