// The private module pyscf_mcdfci._core. Python has checked the values; shapes are checked here,
// because a wrong one would read out of bounds. Long calls release the GIL.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <optional>

#include "kernels.hpp"

namespace py = pybind11;

namespace mcdfci {
namespace {

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Words = Array<std::uint64_t>;
using Reals = Array<double>;
using Unlocked = py::call_guard<py::gil_scoped_release>;

void require(bool condition, const char* message) {
  if (!condition) {
    throw std::invalid_argument(message);
  }
}

using Clock = std::chrono::steady_clock;
using Deadline = std::shared_ptr<Clock::time_point>;

bool has_passed(const Deadline& deadline) { return deadline && Clock::now() > *deadline; }

// Sends through a group of pyscf_mcdfci._ranks.
class GroupTransport final : public Transport {
 public:
  GroupTransport(py::object group, Deadline deadline)
      : group_(std::move(group)), deadline_(std::move(deadline)) {}
  GroupTransport(const GroupTransport&) = delete;
  GroupTransport& operator=(const GroupTransport&) = delete;
  ~GroupTransport() override {
    const PyGILState_STATE state = PyGILState_Ensure();
    Py_XDECREF(group_.release().ptr());
    PyGILState_Release(state);
  }

  void sum(double* values, std::size_t count) override {
    const py::gil_scoped_acquire lock;
    group_.attr("sum_bytes")(view(values, count * sizeof(double)));
  }
  Sizes gather(const void* data, std::size_t bytes, const Allocate& allocate) override {
    const py::gil_scoped_acquire lock;
    return group_.attr("gather_bytes")(view(data, bytes), allocator(allocate)).cast<Sizes>();
  }
  Sizes exchange(const void* data, const Sizes& sizes, const Allocate& allocate) override {
    const py::gil_scoped_acquire lock;
    const std::size_t bytes = std::accumulate(sizes.begin(), sizes.end(), std::size_t{0});
    return group_.attr("exchange_bytes")(view(data, bytes), sizes, allocator(allocate))
        .cast<Sizes>();
  }
  bool any(bool flag, bool may_stop) override {
    const py::gil_scoped_acquire lock;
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
Team make_team(int threads, const py::object& group = py::none(),
               const Deadline& deadline = nullptr) {
  const unsigned size = group.is_none() ? 1 : group.attr("size").cast<unsigned>();
  const auto poll = [deadline = size == 1 ? deadline : nullptr] {
    const py::gil_scoped_acquire lock;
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
  const py::gil_scoped_release release;
  return work();
}

py::ssize_t words_for(int norb) {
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

py::tuple to_arrays(Expansion expansion, int norb, py::ssize_t columns) {
  return py::make_tuple(to_array(std::move(expansion.determinants), {2, words_for(norb)}),
                        to_array(std::move(expansion.values), {columns}));
}

ExpansionView expansion_view(int norb, const Words& determinants, const Reals& values, int parity) {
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

RecordsView records_view(int norb, const Words& records) {
  require(records.ndim() == 2 && records.shape(1) == 2 * words_for(norb) + 1,
          "records must have the shape (n, 2 * words + 1)");
  return {static_cast<std::size_t>(records.shape(0)), static_cast<unsigned>(words_for(norb)),
          records.data()};
}

std::shared_ptr<Hamiltonian> make_hamiltonian(const std::vector<Reals>& one_body,
                                              const std::vector<Reals>& two_body,
                                              const Array<std::uint8_t>& labels,
                                              std::array<int, 2> electrons, double spin_penalty,
                                              std::size_t list_bytes, int threads) {
  const py::ssize_t norb = labels.size();
  const py::ssize_t npair = norb * (norb + 1) / 2;
  const bool restricted = two_body.size() == 1;
  words_for(static_cast<int>(norb));
  require(one_body.size() == (restricted ? 1 : 2) && (restricted || two_body.size() == 3),
          "integrals must be (h,) and (eri,), or (a, b) and (aa, ab, bb)");
  require(one_body.front().size() == norb * norb && one_body.back().size() == norb * norb &&
              two_body.front().size() == npair * (npair + 1) / 2 &&
              two_body.back().size() == two_body.front().size() &&
              (restricted || two_body[1].size() == npair * npair),
          "the integrals have the wrong size");
  require(std::min(electrons[0], electrons[1]) >= 0 && std::max(electrons[0], electrons[1]) <= norb,
          "the electrons do not fit");
  const Integrals integrals{static_cast<int>(norb),
                            electrons,
                            labels.data(),
                            {one_body.front().data(), one_body.back().data()},
                            {two_body.front().data(), two_body.back().data()},
                            restricted ? nullptr : two_body[1].data(),
                            spin_penalty};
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

BoundEngine start_engine(const std::shared_ptr<Hamiltonian>& hamiltonian, const Words& determinants,
                         const Reals& values, int parity, const std::optional<Reals>& products,
                         const std::optional<std::vector<double>>& energies, bool paper_rules,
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
    auto engine =
        kernels_for(hamiltonian->norb()).make_engine(hamiltonian, paper_rules, std::move(team));
    energies ? engine->inspect(start, *energies) : engine->load(start, known, block_size);
    return BoundEngine{std::move(engine), hamiltonian->norb(), roots, deadline};
  });
}

py::tuple store_vectors(const BoundEngine& self, std::size_t most, bool with_products) {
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

void bind_results(py::module_& module) {
  py::class_<Survey>(module, "Survey")
      .def_readonly("inner_gains", &Survey::inner_gains)
      .def_readonly("outer_gains", &Survey::outer_gains)
      .def_readonly("queued", &Survey::queued)
      .def_readonly("last_score", &Survey::last_score)
      .def_readonly("mean_gap", &Survey::mean_gap);
  py::class_<SampledGains>(module, "SampledGains")
      .def_readonly("inner", &SampledGains::inner)
      .def_readonly("missed", &SampledGains::missed)
      .def_readonly("missed_second_order", &SampledGains::missed_second_order);
  py::class_<EngineStatus>(module, "EngineStatus")
      .def_readonly("energies", &EngineStatus::energies)
      .def_readonly("size", &EngineStatus::size)
      .def_readonly("determinants", &EngineStatus::determinants)
      .def_readonly("steps", &EngineStatus::steps)
      .def_readonly("columns", &EngineStatus::columns)
      .def_readonly("queued", &EngineStatus::queued)
      .def_readonly("links", &EngineStatus::links)
      .def_readonly("own_size", &EngineStatus::own_size)
      .def_readonly("table_entries", &EngineStatus::table_entries)
      .def_readonly("own_table_bytes", &EngineStatus::own_table_bytes)
      .def_readonly("evictions", &EngineStatus::evictions)
      .def_readonly("mean_step", &EngineStatus::mean_step);
}

void bind_hamiltonian(py::module_& module) {
  py::class_<Hamiltonian, std::shared_ptr<Hamiltonian>>(module, "Hamiltonian")
      .def(py::init(&make_hamiltonian))
      .def_property_readonly("energy_scale", &Hamiltonian::energy_scale)
      .def("low_determinants", [](const Hamiltonian& self, bool paired, std::size_t quota) {
        require(quota > 0, "quota must be positive");
        return to_array(unlocked([&] {
                          return kernels_for(self.norb()).low_determinants(self, paired, quota);
                        }),
                        {2, words_for(self.norb())});
      });
}

void bind_engine(py::module_& module) {
  py::class_<BoundEngine>(module, "Engine")
      .def(py::init(&start_engine), py::arg("hamiltonian"), py::arg("determinants"),
           py::arg("values"), py::arg("parity"), py::kw_only(), py::arg("products") = py::none(),
           py::arg("energies") = py::none(), py::arg("paper_rules") = false,
           py::arg("block_size") = 4096, py::arg("threads") = 1, py::arg("group") = py::none())
      .def(
          "compress", [](BoundEngine& self, double tau) { self.engine->compress(tau); }, Unlocked())
      .def(
          "limit_table",
          [](BoundEngine& self, std::size_t bytes) { self.engine->limit_table(bytes); }, Unlocked())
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
          Unlocked())
      .def(
          "advance",
          [](BoundEngine& self, std::size_t block_size, std::size_t steps, double tolerance,
             double step_tolerance) {
            require(block_size > 0, "block_size must be positive");
            self.engine->advance(block_size, steps, tolerance, step_tolerance);
          },
          Unlocked())
      .def(
          "relax",
          [](BoundEngine& self, std::size_t count, bool heaviest, double tolerance) {
            require(count > 0 || !heaviest, "count must be positive");
            self.engine->relax(count, heaviest, tolerance);
          },
          Unlocked())
      .def("set_deadline",
           [](BoundEngine& self, double seconds) {
             const std::chrono::duration<double> wait(std::min(seconds, 1e9));
             *self.deadline = Clock::now() + std::chrono::duration_cast<Clock::duration>(wait);
           })
      .def("set_tau", [](BoundEngine& self, double tau) { self.engine->set_tau(tau); })
      .def(
          "sample",
          [](BoundEngine& self, std::size_t columns, unsigned draws, double cutoff,
             std::uint64_t seed) { return self.engine->sample({columns, draws, cutoff, seed}); },
          Unlocked())
      .def(
          "stored_second_order",
          [](BoundEngine& self) { return self.engine->stored_second_order(); }, Unlocked())
      .def("status", [](const BoundEngine& self) { return self.engine->status(); })
      .def("store", &store_vectors);
}

py::tuple density_matrices(int norb, const Words& determinants, const Reals& values, int parity,
                           int two_body_blocks, int threads, const py::object& group) {
  const ExpansionView vectors = expansion_view(norb, determinants, values, parity);
  require(two_body_blocks == 0 || two_body_blocks == 1 || two_body_blocks == 3,
          "there are 0, 1 or 3 two-body blocks");
  Reals one({2, norb, norb});
  Reals two({two_body_blocks, norb, norb, norb, norb});
  double* one_data = one.mutable_data();
  double* two_data = two_body_blocks > 0 ? two.mutable_data() : nullptr;
  std::fill_n(one_data, one.size(), 0);
  std::fill_n(two_data, two.size(), 0);
  Team team = make_team(threads, group);
  unlocked([&] {
    kernels_for(norb).density_matrices(vectors, norb, one_data, two_data, two_body_blocks == 3,
                                       team);
  });
  return py::make_tuple(one, two);
}

void bind_properties(py::module_& module) {
  module.def("density_matrices", &density_matrices);
  module.def("owners", [](int norb, const Words& rows, unsigned ranks) {
    require(rows.ndim() == 2 && rows.shape(1) >= 2 * words_for(norb),
            "each row must begin with a determinant");
    Array<std::uint32_t> owners(rows.shape(0));
    kernels_for(norb).owners(rows.data(), rows.shape(0), rows.shape(1), words_for(norb), ranks,
                             owners.mutable_data());
    return owners;
  });
  module.def("merge_records", [](int norb, const std::vector<Words>& vectors, bool paired) {
    require(!vectors.empty(), "there is nothing to merge");
    std::vector<RecordsView> views;
    views.reserve(vectors.size());
    for (const Words& records : vectors) {
      views.push_back(records_view(norb, records));
    }
    Team team = make_team(1);
    return to_arrays(unlocked([&] { return kernels_for(norb).merge_records(views, paired, team); }),
                     norb, static_cast<py::ssize_t>(views.size()) * (paired ? 2 : 1));
  });
  module.def("apply_one_body",
             [](int norb, const Words& records, const Reals& matrix, bool to_beta, bool from_beta) {
               const RecordsView vector = records_view(norb, records);
               require(matrix.ndim() == 2 && matrix.shape(0) == norb && matrix.shape(1) == norb,
                       "the matrix must be norb x norb");
               const auto elements = Matrix<double>::generate(
                   norb, norb, [&](int p, int q) { return matrix.at(p, q); });
               Team team = make_team(1);
               return to_arrays(unlocked([&] {
                                  return kernels_for(norb).apply_one_body(
                                      vector, elements, to_beta ? 1 : 0, from_beta ? 1 : 0, team);
                                }),
                                norb, 1);
             });
  module.def("spin_exchange_matrix",
             [](int norb, const Words& determinants, const Reals& values, int parity, int threads) {
               const ExpansionView vectors = expansion_view(norb, determinants, values, parity);
               Team team = make_team(threads);
               const Matrix<double> matrix =
                   unlocked([&] { return kernels_for(norb).spin_exchange_matrix(vectors, team); });
               return Reals({vectors.columns, vectors.columns}, &matrix(0, 0));
             });
}

// For benchmarks: runs `work` on one thread, and returns the seconds of each region's tasks.
std::vector<std::vector<float>> record_regions(const py::function& work) {
  std::vector<std::vector<float>> regions;
  const std::shared_ptr<void> stop(nullptr, [](void* /*none*/) { Team::record = nullptr; });
  Team::record = &regions;
  work();
  return regions;
}

}  // namespace
}  // namespace mcdfci

PYBIND11_MODULE(_core, module) {  // NOLINT
  module.def("record_regions", &mcdfci::record_regions);
  module.def("trim_heap", &mcdfci::trim_heap);
  mcdfci::bind_results(module);
  mcdfci::bind_hamiltonian(module);
  mcdfci::bind_engine(module);
  mcdfci::bind_properties(module);
}
