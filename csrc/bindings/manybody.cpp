#include "bindings/submodules.hpp"

namespace mcdfci::bindings {

void bind_manybody(pybind11::module_& /*module*/) {}

}  // namespace mcdfci::bindings
