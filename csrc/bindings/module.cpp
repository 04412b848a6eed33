// The private module pyscf_mcdfci._core. Only this folder sees pybind11.
#include "bindings/engine.hpp"
#include "bindings/properties.hpp"
#include "bindings/submodules.hpp"

namespace mcdfci::bindings {
namespace {

// For benchmarks: runs `work` on one thread, and returns the seconds of each region's tasks.
std::vector<std::vector<float>> record_regions(const py::function& work) {
  std::vector<std::vector<float>> regions;
  const std::shared_ptr<void> stop(nullptr, [](void* /*none*/) { Team::record = nullptr; });
  Team::record = &regions;
  work();
  return regions;
}

}  // namespace
}  // namespace mcdfci::bindings

PYBIND11_MODULE(_core, module) {  // NOLINT
  using namespace mcdfci::bindings;
  module.def("record_regions", &record_regions);
  module.def("trim_heap", &mcdfci::trim_heap);
  bind_results(module);
  bind_costs(module);
  bind_hamiltonian(module);
  bind_engine(module);
  bind_properties(module);
  py::module_ dense = module.def_submodule("dense");
  bind_dense(dense);
  py::module_ manybody = module.def_submodule("manybody");
  bind_manybody(manybody);
  py::module_ orbitals = module.def_submodule("orbitals");
  bind_orbitals(orbitals);
}
