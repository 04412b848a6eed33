// The submodule _core.dense: the solver.
#include "bindings/dense.hpp"

#include "bindings/integrals.hpp"
#include "bindings/submodules.hpp"
#include "dense/solver.hpp"

namespace mcdfci::bindings {
namespace {

using Labels = Array<std::uint8_t>;

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const dense::Simd& simd : dense::available_simd()) {
    names.emplace_back(simd.name);
  }
  return names;
}

// The operators read the arrays for as long as they live.
struct BoundOperators {
  std::vector<Reals> one_body;
  std::vector<Reals> two_body;
  std::unique_ptr<dense::Operators> operators;
};

std::shared_ptr<BoundOperators> make_operators(const std::vector<Reals>& one_body,
                                               const std::vector<Reals>& two_body,
                                               const Labels& labels, std::array<int, 2> electrons,
                                               double spin_penalty, const std::string& instructions,
                                               std::size_t batch_entries) {
  dense_space(labels.size(), electrons);
  const Integrals integrals = integrals_view(one_body, two_body, labels, electrons, spin_penalty);
  auto operators = unlocked([&] {
    return std::make_unique<dense::Operators>(integrals, simd_named(instructions), batch_entries);
  });
  return std::make_shared<BoundOperators>(BoundOperators{one_body, two_body, std::move(operators)});
}

struct BoundSolver {
  std::shared_ptr<BoundOperators> shared;
  Deadline deadline;
  std::unique_ptr<dense::Solver> solver;

  void require_roots(std::size_t roots) const {
    require(roots >= 1 && roots <= solver->hamiltonian().size(),
            "the sector does not have that many roots");
  }
};

BoundSolver start_solver(const std::shared_ptr<BoundOperators>& shared, int label, int parity,
                         std::size_t roots, const std::optional<Words>& determinants,
                         const std::optional<Reals>& values, std::size_t trusted, int threads,
                         const py::object& group) {
  const dense::Elements& elements = shared->operators->elements();
  require(label >= 0 && label < dense::kLabels, "the label is out of range");
  require(parity == 0 || (std::abs(parity) == 1 && elements.paired()), "spin flip is no symmetry");
  std::optional<ExpansionView> start;
  if (determinants && values) {
    start = expansion_view(elements.norb(), *determinants, *values, parity);
  }
  BoundSolver bound{shared, std::make_shared<Clock::time_point>(Clock::time_point::max()), nullptr};
  const Team team = make_team(threads, group, bound.deadline);
  unlocked([&] {
    bound.solver = std::make_unique<dense::Solver>(*shared->operators, label, parity, team);
    bound.require_roots(roots);
    bound.solver->start(roots, start ? &*start : nullptr, trusted);
  });
  return bound;
}

bool take_step(BoundSolver& self, const std::vector<std::size_t>& moving, double most_seconds) {
  require(
      !moving.empty() && moving.back() < self.solver->status().energies.size() &&
          std::adjacent_find(moving.begin(), moving.end(), std::greater_equal<>()) == moving.end(),
      "the moving roots must ascend");
  const std::shared_ptr<void> lift(
      nullptr, [&](void* /*none*/) { *self.deadline = Clock::time_point::max(); });
  constexpr double kForever = 1e9;
  *self.deadline =
      Clock::now() + std::chrono::duration_cast<Clock::duration>(
                         std::chrono::duration<double>(std::min(most_seconds, kForever)));
  return self.solver->step(moving);
}

py::tuple list_roots(BoundSolver& self, std::size_t most, bool with_products) {
  dense::Listing listing = unlocked([&] { return self.solver->list(most, with_products); });
  const auto roots = static_cast<py::ssize_t>(self.solver->status().energies.size());
  return py::make_tuple(
      to_array(std::move(listing.determinants), {2, 1}),
      to_array(std::move(listing.values), {roots}),
      with_products ? py::object(to_array(std::move(listing.products), {roots})) : py::none());
}

void bind_solver(py::module_& module) {
  using py::arg;
  py::class_<BoundOperators, std::shared_ptr<BoundOperators>>(module, "Operators")
      .def(py::init(&make_operators), py::kw_only(), arg("one_body"), arg("two_body"),
           arg("labels"), arg("electrons"), arg("spin_penalty"), arg("instructions"),
           arg("batch_entries"));
  py::class_<BoundSolver>(module, "Solver")
      .def(py::init(&start_solver), arg("operators"), py::kw_only(), arg("label"), arg("parity"),
           arg("roots"), arg("determinants"), arg("values"), arg("trusted"), arg("threads"),
           arg("group"))
      .def_property_readonly("whole", [](const BoundSolver& self) { return self.solver->whole(); })
      .def("sizes",
           [](const BoundSolver& self) {
             const dense::Layout& layout = self.solver->hamiltonian().layout();
             return std::pair(layout.size(), layout.determinants());
           })
      .def("work", [](const BoundSolver& self) { return self.solver->hamiltonian().work(); })
      .def("status",
           [](const BoundSolver& self) {
             const dense::Status& status = self.solver->status();
             return std::tuple(status.energies, status.residuals, status.gains);
           })
      .def(
          "resize",
          [](BoundSolver& self, std::size_t roots) {
            self.require_roots(roots);
            self.solver->resize(roots);
          },
          py::kw_only(), arg("roots"), Unlocked())
      .def("step", &take_step, py::kw_only(), arg("moving"), arg("most_seconds"), Unlocked())
      .def("store", &list_roots, py::kw_only(), arg("most"), arg("with_products"))
      .def(
          "spin_exchange", [](BoundSolver& self) { return self.solver->spin_exchange(); },
          Unlocked())
      .def("release", [](BoundSolver& self) { self.solver->release(); }, Unlocked());
  module.def("is_whole", &dense::Solver::is_whole, py::kw_only(), arg("size"), arg("roots"));
  module.def("vectors_held", &dense::Solver::vectors_held, py::kw_only(), arg("roots"));
}

}  // namespace

void bind_dense(py::module_& module) {
  module.attr("MOST_ORBITALS") = dense::kMostOrbitals;
  module.def("instruction_sets", &instruction_sets);
  bind_solver(module);
  bind_dense_vectors(module);
}

}  // namespace mcdfci::bindings
