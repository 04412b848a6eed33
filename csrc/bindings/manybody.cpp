// The submodule _core.manybody: many-body densities, and elements between two spaces.
#include <optional>

#include "bindings/submodules.hpp"
#include "bindings/teams.hpp"
#include "manybody/line_sums.hpp"
#include "manybody/spin_sums.hpp"
#include "manybody/transitions.hpp"

namespace mcdfci::bindings {
namespace {

using manybody::SpinSums;
// Changed in place, so never a converted copy.
using Target = py::array_t<double, py::array::c_style>;

bool is_cube(const py::array& array, py::ssize_t norb) {
  return std::all_of(array.shape(), array.shape() + array.ndim(),
                     [&](py::ssize_t extent) { return extent == norb; });
}

bool fit_together(const Words& strings, int norb) {
  return std::all_of(strings.data(), strings.data() + strings.size(), [&](std::uint64_t string) {
    return string >> (norb - 1) <= 1 &&
           __builtin_popcountll(string) == __builtin_popcountll(*strings.data());
  });
}

std::unique_ptr<SpinSums> make_sums(int norb, const Words& outer, const Words& inner,
                                    const Reals& values, bool spins_alike, int outer_rank,
                                    int inner_rank, const std::optional<Reals>& eri,
                                    double weight) {
  require(norb >= 1 && norb <= manybody::kRankShift, "norb is out of range");
  require(outer.size() == values.size() && inner.size() == values.size(),
          "each value needs an outer and an inner string");
  require(fit_together(outer, norb) && fit_together(inner, norb), "the strings are not of a space");
  require(outer_rank >= 0 && inner_rank >= 2 && outer_rank + inner_rank == (eri ? 4 : 3),
          "the ranks must add up to 3, or to 4 with integrals, and the inner be at least 2");
  require(!eri || (eri->ndim() == 4 && is_cube(*eri, norb)), "eri must hold norb^4 numbers");
  const manybody::StringPairs vector{static_cast<std::size_t>(values.size()), outer.data(),
                                     inner.data(), values.data(), spins_alike};
  const double* integrals = eri ? eri->data() : nullptr;
  return unlocked([&] {
    return std::make_unique<SpinSums>(vector, norb, outer_rank, inner_rank, integrals, weight);
  });
}

}  // namespace

void bind_manybody(py::module_& module) {
  py::class_<SpinSums>(module, "SpinSums")
      .def(py::init(&make_sums), py::arg("norb"), py::arg("outer"), py::arg("inner"),
           py::arg("values"), py::kw_only(), py::arg("spins_alike"), py::arg("outer_rank"),
           py::arg("inner_rank"), py::arg("eri"), py::arg("weight"))
      .def("bytes", &SpinSums::bytes, py::kw_only(), py::arg("threads"))
      .def_property_readonly("weights",
                             [](const SpinSums& self) {
                               std::vector<double> weights;
                               for (const auto& piece : self.rows().pieces()) {
                                 weights.push_back(piece.weight);
                               }
                               return weights;
                             })
      .def(
          "add",
          [](const SpinSums& self, const std::vector<std::size_t>& pieces, Target& sums,
             int threads) {
            require(sums.ndim() == 6 && is_cube(sums, self.norb()), "sums must be norb^6 numbers");
            double* data = sums.mutable_data();
            Team team = make_team(threads);
            unlocked([&] { self.add(pieces, data, team); });
          },
          py::arg("pieces"), py::arg("sums").noconvert(), py::kw_only(), py::arg("threads"));
  module.def(
      "transform_axes",
      [](Target& tensor, const Reals& matrix, int threads) {
        require(matrix.ndim() == 2 && matrix.size() > 0 && is_cube(matrix, matrix.shape(0)) &&
                    is_cube(tensor, matrix.shape(0)),
                "every axis must have the length of the square matrix");
        double* data = tensor.mutable_data();
        const auto axes = static_cast<int>(tensor.ndim());
        const std::size_t norb = matrix.shape(0);
        Team team = make_team(threads);
        unlocked([&] { manybody::transform_axes(data, axes, norb, matrix.data(), team); });
      },
      py::arg("tensor").noconvert(), py::arg("matrix"), py::kw_only(), py::arg("threads"));
  module.def(
      "transition_amplitudes",
      [](int norb, const Words& bra, const Words& ket, bool from_beta, bool flip, int threads) {
        const RecordsView left = records_view(norb, bra);
        const RecordsView right = records_view(norb, ket);
        Team team = make_team(threads);
        return unlocked([&] {
          return manybody::transition_amplitudes(left, right, norb, from_beta ? 1 : 0, flip, team);
        });
      },
      py::arg("norb"), py::arg("bra"), py::arg("ket"), py::kw_only(), py::arg("from_beta"),
      py::arg("flip"), py::arg("threads"));
}

}  // namespace mcdfci::bindings
