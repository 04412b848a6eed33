// The classes Hamiltonian and Engine.
#pragma once

#include <optional>

#include "bindings/integrals.hpp"
#include "bindings/teams.hpp"

namespace mcdfci::bindings {

inline std::shared_ptr<Hamiltonian> make_hamiltonian(const std::vector<Reals>& one_body,
                                                     const std::vector<Reals>& two_body,
                                                     const Array<std::uint8_t>& labels,
                                                     std::array<int, 2> electrons,
                                                     double spin_penalty, std::size_t list_bytes,
                                                     int threads) {
  const Integrals integrals = integrals_view(one_body, two_body, labels, electrons, spin_penalty);
  Team team = make_team(threads);
  return unlocked([&] { return std::make_shared<Hamiltonian>(integrals, list_bytes, team); });
}

// An engine with what is needed to check its arguments.
struct BoundEngine {
  std::unique_ptr<Engine> engine;
  int norb;
  std::size_t roots;
  Deadline deadline;
};

inline BoundEngine start_engine(const std::shared_ptr<Hamiltonian>& hamiltonian,
                                const Words& determinants, const Reals& values, int parity,
                                const std::optional<Reals>& products,
                                const std::optional<std::vector<double>>& energies, StepRules rules,
                                std::size_t block_size, int threads, const py::object& group) {
  const ExpansionView start = expansion_view(hamiltonian->norb(), determinants, values, parity);
  const auto roots = static_cast<std::size_t>(start.columns);
  require(!products || products->size() == values.size(), "products must match the values");
  require(!energies || energies->size() == roots, "each root needs one energy");
  require(block_size > 0, "block_size must be positive");
  const double* known = products ? products->data() : nullptr;
  const auto deadline = std::make_shared<Clock::time_point>(Clock::time_point::max());
  Team team = make_team(threads, group, deadline);
  return unlocked([&] {
    auto engine = kernels_for(hamiltonian->norb()).make_engine(hamiltonian, rules, std::move(team));
    energies ? engine->inspect(start, *energies) : engine->load(start, known, block_size);
    return BoundEngine{std::move(engine), hamiltonian->norb(), roots, deadline};
  });
}

inline py::tuple store_vectors(const BoundEngine& self, std::size_t most, bool with_products) {
  const auto size = static_cast<py::ssize_t>(std::min(most, self.engine->status().own_size));
  const auto roots = static_cast<py::ssize_t>(self.roots);
  Words determinants({size, py::ssize_t{2}, words_for(self.norb)});
  Reals values({size, roots});
  Reals products({with_products ? size : 0, roots});
  std::uint64_t* words = determinants.mutable_data();
  double* c = values.mutable_data();
  double* b = with_products ? products.mutable_data() : nullptr;
  unlocked([&] {
    std::fill_n(words, 2 * size * words_for(self.norb), 0);
    self.engine->store(size, words, c, b);
  });
  return py::make_tuple(determinants, values, with_products ? py::object(products) : py::none());
}

inline void bind_results(py::module_& module) {
  py::class_<Survey>(module, "Survey")
      .def_readonly("inner_gains", &Survey::inner_gains)
      .def_readonly("outer_gains", &Survey::outer_gains)
      .def_readonly("queued", &Survey::queued)
      .def_readonly("last_score", &Survey::last_score)
      .def_readonly("mean_gap", &Survey::mean_gap);
  py::class_<SampledGains>(module, "SampledGains")
      .def_readonly("inner", &SampledGains::inner)
      .def_readonly("missed", &SampledGains::missed)
      .def_readonly("missed_second_order", &SampledGains::missed_second_order)
      .def_readonly("missed_variance", &SampledGains::missed_variance)
      .def_readonly("second_order_variance", &SampledGains::second_order_variance);
  py::class_<StoredTerms>(module, "StoredTerms")
      .def_readonly("sum", &StoredTerms::sum)
      .def_readonly("sum_of_squares", &StoredTerms::sum_of_squares);
  py::class_<EngineStatus>(module, "EngineStatus")
      .def_readonly("energies", &EngineStatus::energies)
      .def_readonly("size", &EngineStatus::size)
      .def_readonly("determinants", &EngineStatus::determinants)
      .def_readonly("steps", &EngineStatus::steps)
      .def_readonly("columns", &EngineStatus::columns)
      .def_readonly("queued", &EngineStatus::queued)
      .def_readonly("links", &EngineStatus::links)
      .def_readonly("own_size", &EngineStatus::own_size)
      .def_readonly("own_strings", &EngineStatus::own_strings)
      .def_readonly("table_entries", &EngineStatus::table_entries)
      .def_readonly("own_table_bytes", &EngineStatus::own_table_bytes)
      .def_readonly("evictions", &EngineStatus::evictions)
      .def_readonly("mean_step", &EngineStatus::mean_step);
}

inline void bind_costs(py::module_& module) {
  py::class_<MemoryCosts>(module, "MemoryCosts")
      .def_readonly("member", &MemoryCosts::member)
      .def_readonly("member_index", &MemoryCosts::member_index)
      .def_readonly("table_entry", &MemoryCosts::table_entry)
      .def_readonly("link", &MemoryCosts::link)
      .def_readonly("stored_determinant", &MemoryCosts::stored_determinant);
  module.def(
      "memory_costs",
      [](int norb, int electrons, int roots) {
        words_for(norb);
        return kernels_for(norb).memory_costs(norb, electrons, roots);
      },
      py::kw_only(), py::arg("norb"), py::arg("electrons"), py::arg("roots"));
  module.def(
      "hamiltonian_bytes",
      [](const std::vector<int>& labels, const std::vector<std::size_t>& nonzeros) {
        return Hamiltonian::bytes(labels, nonzeros);
      },
      py::kw_only(), py::arg("labels"), py::arg("nonzeros"));
}

inline void bind_hamiltonian(py::module_& module) {
  py::class_<Hamiltonian, std::shared_ptr<Hamiltonian>>(module, "Hamiltonian")
      .def(py::init(&make_hamiltonian), py::kw_only(), py::arg("one_body"), py::arg("two_body"),
           py::arg("labels"), py::arg("electrons"), py::arg("spin_penalty"), py::arg("list_bytes"),
           py::arg("threads"))
      .def_property_readonly("energy_scale", &Hamiltonian::energy_scale)
      .def(
          "low_determinants",
          [](const Hamiltonian& self, bool paired, std::size_t quota) {
            require(quota > 0, "quota must be positive");
            return to_array(unlocked([&] {
                              return kernels_for(self.norb()).low_determinants(self, paired, quota);
                            }),
                            {2, words_for(self.norb())});
          },
          py::kw_only(), py::arg("paired"), py::arg("quota"));
}

inline void bind_engine(py::module_& module) {
  py::class_<StepRules>(module, "StepRules")
      .def(py::init<bool, bool, bool>(), py::kw_only(), py::arg("score_by_gradient"),
           py::arg("choose_nearby"), py::arg("exact_once_stored"));
  py::class_<BoundEngine>(module, "Engine")
      .def(py::init(&start_engine), py::arg("hamiltonian"), py::arg("determinants"),
           py::arg("values"), py::kw_only(), py::arg("parity"), py::arg("products") = py::none(),
           py::arg("energies") = py::none(), py::arg("rules") = StepRules{},
           py::arg("block_size") = 4096, py::arg("threads") = 1, py::arg("group") = py::none())
      .def(
          "compress",
          [](BoundEngine& self, double tau, std::uint32_t slice, std::uint32_t slices,
             std::size_t entries) {
            require(slice < slices && (slices & (slices - 1)) == 0,
                    "slices must be a power of two, and slice one of them");
            self.engine->compress(tau, {slice, slices}, entries);
          },
          py::arg("tau"), py::kw_only(), py::arg("slice") = 0, py::arg("slices") = 1,
          py::arg("entries") = 0, Unlocked())
      .def(
          "sharpen", [](BoundEngine& self, double least) { self.engine->sharpen(least); },
          py::arg("least"), Unlocked())
      .def(
          "limit_table",
          [](BoundEngine& self, std::size_t bytes) { self.engine->limit_table(bytes); },
          py::arg("size"), Unlocked())
      .def(
          "finish", [](BoundEngine& self) { self.engine->finish(); }, Unlocked())
      .def(
          "survey",
          [](BoundEngine& self, std::size_t count, std::vector<double> weights, double least_score,
             double revisit_weight, bool grow) {
            require(weights.size() == self.roots, "each root needs one weight");
            return self.engine->survey(
                {count, std::move(weights), least_score, revisit_weight, grow});
          },
          py::kw_only(), py::arg("count"), py::arg("weights"), py::arg("least_score"),
          py::arg("revisit_weight"), py::arg("grow"), Unlocked())
      .def(
          "advance",
          [](BoundEngine& self, std::size_t block_size, std::size_t steps, double tolerance,
             double step_tolerance) {
            require(block_size > 0, "block_size must be positive");
            self.engine->advance(block_size, steps, tolerance, step_tolerance);
          },
          py::kw_only(), py::arg("block_size"), py::arg("steps"), py::arg("tolerance"),
          py::arg("step_tolerance"), Unlocked())
      .def(
          "relax",
          [](BoundEngine& self, std::size_t count, bool heaviest, double tolerance) {
            require(count > 0 || !heaviest, "count must be positive");
            self.engine->relax(count, heaviest, tolerance);
          },
          py::kw_only(), py::arg("count"), py::arg("heaviest"), py::arg("tolerance"), Unlocked())
      .def(
          "set_deadline",
          [](BoundEngine& self, double seconds) {
            const std::chrono::duration<double> wait(std::min(seconds, 1e9));
            *self.deadline = Clock::now() + std::chrono::duration_cast<Clock::duration>(wait);
          },
          py::arg("seconds"))
      .def(
          "set_tau", [](BoundEngine& self, double tau) { self.engine->set_tau(tau); },
          py::arg("tau"))
      .def(
          "sample",
          [](BoundEngine& self, std::size_t columns, unsigned draws, double cutoff,
             std::uint64_t seed) { return self.engine->sample({columns, draws, cutoff, seed}); },
          py::kw_only(), py::arg("columns"), py::arg("draws"), py::arg("cutoff"), py::arg("seed"),
          Unlocked())
      .def(
          "stored_second_order",
          [](BoundEngine& self) { return self.engine->stored_second_order(); }, Unlocked())
      .def("status", [](const BoundEngine& self) { return self.engine->status(); })
      .def("store", &store_vectors, py::kw_only(), py::arg("most"), py::arg("with_products"));
}

}  // namespace mcdfci::bindings
