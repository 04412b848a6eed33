#include "bindings/submodules.hpp"

namespace mcdfci::bindings {

void bind_dense(pybind11::module_& /*module*/) {}

}  // namespace mcdfci::bindings
