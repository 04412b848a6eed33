// The submodule _core.dense: functions of dense vectors.
#include "bindings/dense.hpp"
#include "dense/densities.hpp"
#include "dense/listing.hpp"
#include "dense/rotation.hpp"

namespace mcdfci::bindings {
namespace {

using Electrons = std::array<int, 2>;

Reals zeros(const std::vector<py::ssize_t>& shape) {
  return py::module_::import("numpy").attr("zeros")(shape);
}

Reals zero_vector(const dense::Space& space) {
  return zeros(
      {static_cast<py::ssize_t>(space.strings(0)), static_cast<py::ssize_t>(space.strings(1))});
}

dense::ArrayEntries array_entries(const dense::Space& space, const Reals& vector) {
  require(vector.ndim() == 2 && static_cast<std::size_t>(vector.shape(0)) == space.strings(0) &&
              static_cast<std::size_t>(vector.shape(1)) == space.strings(1),
          "the vector must have the shape (alpha strings, beta strings)");
  return {space, vector.data()};
}

dense::ListedEntries listed_entries(const dense::Space& space, const Words& determinants,
                                    const Reals& values, int parity, py::ssize_t column) {
  const ExpansionView view = expansion_view(space.norb, determinants, values, parity);
  require(column >= 0 && column < view.columns, "there is no such column");
  require(parity == 0 || space.electrons[0] == space.electrons[1], "spin flip is no symmetry");
  return {space, view, static_cast<int>(column)};
}

template <class Entries>
py::tuple densities_of(const std::vector<Entries>& vectors, py::ssize_t blocks,
                       const std::string& instructions, int threads) {
  require(blocks == 0 || blocks == 1 || blocks == 3, "there are 0, 1 or 3 two-body blocks");
  const py::ssize_t norb = vectors.front().space.norb;
  Reals one = zeros({2, norb, norb});
  Reals two = zeros({blocks, norb, norb, norb, norb});
  const dense::DensityArrays out{one.mutable_data(), blocks > 0 ? two.mutable_data() : nullptr,
                                 blocks == 3};
  Team team = make_team(threads);
  unlocked([&] { dense::density_matrices(vectors, out, simd_named(instructions), team); });
  return py::make_tuple(one, two);
}

py::tuple array_densities(int norb, Electrons electrons, const std::vector<Reals>& vectors,
                          py::ssize_t blocks, const std::string& instructions, int threads) {
  require(vectors.size() == 1 || vectors.size() == 2, "give one vector, or a bra and a ket");
  std::vector<dense::ArrayEntries> entries;
  entries.reserve(vectors.size());
  for (const Reals& vector : vectors) {
    entries.push_back(array_entries(dense_space(norb, electrons), vector));
  }
  return densities_of(entries, blocks, instructions, threads);
}

py::tuple listed_densities(int norb, Electrons electrons, const Words& determinants,
                           const Reals& values, int parity, py::ssize_t blocks,
                           const std::string& instructions, int threads) {
  std::vector entries{
      listed_entries(dense_space(norb, electrons), determinants, values, parity, 0)};
  if (values.shape(1) > 1) {
    entries.push_back(entries.front());
    entries.back().column = entries.back().expansion.columns - 1;
  }
  return densities_of(entries, blocks, instructions, threads);
}

Reals as_array(int norb, Electrons electrons, const Words& determinants, const Reals& values,
               int parity, py::ssize_t column) {
  const dense::Space space = dense_space(norb, electrons);
  const dense::ListedEntries entries = listed_entries(space, determinants, values, parity, column);
  Reals vector = zero_vector(space);
  unlocked([&, numbers = vector.mutable_data(), length = space.strings(1)] {
    entries.for_each([&](std::size_t alpha, std::size_t beta, double value) {
      numbers[alpha * length + beta] += value;
    });
  });
  return vector;
}

py::tuple as_listing(int norb, Electrons electrons, const Reals& vector) {
  const dense::ArrayEntries entries = array_entries(dense_space(norb, electrons), vector);
  dense::Listing listing = unlocked([&] { return dense::list_by_weight(entries); });
  return py::make_tuple(to_array(std::move(listing.determinants), {2, 1}),
                        to_array(std::move(listing.values), {1}));
}

Reals rotated(int norb, Electrons electrons, const Reals& vector,
              const std::array<Reals, 2>& matrices, const std::string& instructions, int threads) {
  const dense::Space space = dense_space(norb, electrons);
  const dense::ArrayEntries entries = array_entries(space, vector);
  for (const Reals& u : matrices) {
    require(u.ndim() == 2 && u.shape(0) == norb && u.shape(1) == norb, "u must be norb x norb");
  }
  Reals result = zero_vector(space);
  Team team = make_team(threads);
  unlocked([&, numbers = result.mutable_data()] {
    std::copy_n(entries.values, space.strings(0) * space.strings(1), numbers);
    for (int spin = 0; spin < 2; ++spin) {
      dense::rotate_orbitals(space, spin, matrices[spin].data(), numbers, simd_named(instructions),
                             team);
    }
  });
  return result;
}

}  // namespace

void bind_dense_vectors(py::module_& module) {
  using py::arg;
  module.def("array_densities", &array_densities, py::kw_only(), arg("norb"), arg("electrons"),
             arg("vectors"), arg("two_body_blocks"), arg("instructions"), arg("threads"));
  module.def("listed_densities", &listed_densities, py::kw_only(), arg("norb"), arg("electrons"),
             arg("determinants"), arg("values"), arg("parity"), arg("two_body_blocks"),
             arg("instructions"), arg("threads"));
  module.def("as_array", &as_array, py::kw_only(), arg("norb"), arg("electrons"),
             arg("determinants"), arg("values"), arg("parity"), arg("column"));
  module.def("as_listing", &as_listing, py::kw_only(), arg("norb"), arg("electrons"),
             arg("vector"));
  module.def("rotated", &rotated, py::kw_only(), arg("norb"), arg("electrons"), arg("vector"),
             arg("matrices"), arg("instructions"), arg("threads"));
}

}  // namespace mcdfci::bindings
