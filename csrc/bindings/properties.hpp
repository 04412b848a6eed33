// The functions that read a given vector.
#pragma once

#include "bindings/teams.hpp"
#include "properties/costs.hpp"
#include "properties/ladder.hpp"
#include "properties/records.hpp"

namespace mcdfci::bindings {

inline py::tuple density_matrices(int norb, const Words& determinants, const Reals& values,
                                  int parity, int two_body_blocks, int threads,
                                  const py::object& group) {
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

inline py::tuple ladder_image(int norb, const Words& determinants, const Reals& values, int steps,
                              int parity, double most_rows, const py::object& group) {
  const ExpansionView vectors = expansion_view(norb, determinants, values, 0);
  const LadderRequest request{steps, parity, most_rows};
  Team team = make_team(1, group);
  LadderImage image = unlocked([&] { return spin_ladder(vectors, request, team); });
  const py::tuple rows = to_arrays(std::move(image.rows), norb, vectors.columns);
  return py::make_tuple(rows[0], rows[1], Reals(vectors.columns, image.kept.data()), image.cut);
}

inline void bind_records(py::module_& module) {
  module.def(
      "unfolded_size",
      [](int norb, const Words& determinants, const Reals& values, int parity, int threads) {
        const ExpansionView vectors = expansion_view(norb, determinants, values, parity);
        Team team(threads);
        return unlocked([&] { return unfolded_size(vectors, team); });
      },
      py::arg("norb"), py::arg("determinants"), py::arg("values"), py::kw_only(), py::arg("parity"),
      py::arg("threads"));
  module.def(
      "unfold",
      [](int norb, const Words& determinants, const Reals& values, int parity, int column,
         Words& records, int threads) {
        const ExpansionView vectors = expansion_view(norb, determinants, values, parity);
        const std::size_t room = records_view(norb, records).size;
        std::uint64_t* target = records.mutable_data();
        Team team(threads);
        unlocked([&] {
          require(column >= 0 && column < vectors.columns && unfolded_size(vectors, team) <= room,
                  "the column must exist, and the records have room for it");
          unfold(vectors, column, target, team);
        });
      },
      py::arg("norb"), py::arg("determinants"), py::arg("values"), py::kw_only(), py::arg("parity"),
      py::arg("column"), py::arg("records").noconvert(), py::arg("threads"));
  module.def(
      "checksum",
      [](const Array<unsigned char>& bytes, int threads) {
        Team team(threads);
        return unlocked([&] { return checksum(bytes.data(), bytes.size(), team); });
      },
      py::arg("data"), py::kw_only(), py::arg("threads"));
}

inline void bind_properties(py::module_& module) {
  bind_records(module);
  py::class_<ReadingCosts>(module, "ReadingCosts")
      .def_readonly("merged_row", &ReadingCosts::merged_row)
      .def_readonly("member", &ReadingCosts::member)
      .def_readonly("string", &ReadingCosts::string)
      .def_readonly("string_family", &ReadingCosts::string_family)
      .def_readonly("probe", &ReadingCosts::probe)
      .def_readonly("thread_copies", &ReadingCosts::thread_copies);
  module.def("reading_costs", &reading_costs, py::kw_only(), py::arg("norb"), py::arg("electrons"));
  module.def("spin_ladder", &ladder_image, py::arg("norb"), py::arg("determinants"),
             py::arg("values"), py::kw_only(), py::arg("steps"), py::arg("parity"),
             py::arg("most_rows"), py::arg("group"));
  module.def("density_matrices", &density_matrices, py::arg("norb"), py::arg("determinants"),
             py::arg("values"), py::kw_only(), py::arg("parity"), py::arg("two_body_blocks"),
             py::arg("threads"), py::arg("group"));
  module.def(
      "owners",
      [](int norb, const Words& rows, unsigned ranks) {
        require(rows.ndim() == 2 && rows.shape(1) >= 2 * words_for(norb),
                "each row must begin with a determinant");
        Array<std::uint32_t> owners(rows.shape(0));
        kernels_for(norb).owners(rows.data(), rows.shape(0), rows.shape(1), words_for(norb), ranks,
                                 owners.mutable_data());
        return owners;
      },
      py::arg("norb"), py::arg("rows"), py::kw_only(), py::arg("ranks"));
  module.def(
      "merge_records",
      [](int norb, const std::vector<Words>& vectors, bool paired) {
        require(!vectors.empty(), "there is nothing to merge");
        std::vector<RecordsView> views;
        views.reserve(vectors.size());
        for (const Words& records : vectors) {
          views.push_back(records_view(norb, records));
        }
        Team team = make_team(1);
        return to_arrays(
            unlocked([&] { return kernels_for(norb).merge_records(views, paired, team); }), norb,
            static_cast<py::ssize_t>(views.size()) * (paired ? 2 : 1));
      },
      py::arg("norb"), py::arg("vectors"), py::kw_only(), py::arg("paired"));
  module.def(
      "apply_one_body",
      [](int norb, const Words& records, const Reals& matrix, bool to_beta, bool from_beta) {
        const RecordsView vector = records_view(norb, records);
        require(matrix.ndim() == 2 && matrix.shape(0) == norb && matrix.shape(1) == norb,
                "the matrix must be norb x norb");
        const auto elements =
            Matrix<double>::generate(norb, norb, [&](int p, int q) { return matrix.at(p, q); });
        Team team = make_team(1);
        return to_arrays(unlocked([&] {
                           return kernels_for(norb).apply_one_body(
                               vector, elements, to_beta ? 1 : 0, from_beta ? 1 : 0, team);
                         }),
                         norb, 1);
      },
      py::arg("norb"), py::arg("records"), py::arg("matrix"), py::kw_only(), py::arg("to_beta"),
      py::arg("from_beta"));
  module.def(
      "spin_exchange_matrix",
      [](int norb, const Words& determinants, const Reals& values, int parity, int threads) {
        const ExpansionView vectors = expansion_view(norb, determinants, values, parity);
        Team team = make_team(threads);
        const Matrix<double> matrix =
            unlocked([&] { return kernels_for(norb).spin_exchange_matrix(vectors, team); });
        return Reals({vectors.columns, vectors.columns}, &matrix(0, 0));
      },
      py::arg("norb"), py::arg("determinants"), py::arg("values"), py::kw_only(), py::arg("parity"),
      py::arg("threads"));
}

}  // namespace mcdfci::bindings
