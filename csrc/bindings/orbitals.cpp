#include "bindings/submodules.hpp"
#include "bindings/teams.hpp"
#include "linalg/matrix.hpp"
#include "orbitals/links.hpp"

namespace mcdfci::bindings {
namespace {

using Output = py::array_t<double, py::array::c_style>;

const double* sized(const Reals& array, std::size_t size) {
  require(static_cast<std::size_t>(array.size()) == size, "an array has the wrong size");
  return array.data();
}

Output zeros(const std::vector<std::size_t>& shape) {
  Output array(shape);
  std::fill_n(array.mutable_data(), array.size(), 0.0);
  return array;
}

std::unique_ptr<Links> make_links(int norb, const Words& determinants, const Reals& values,
                                  int parity, std::size_t most_links) {
  const ExpansionView view = expansion_view(norb, determinants, values, parity);
  require(view.size > 0, "the set is empty");
  Team team = make_team(1);
  return unlocked([&] { return std::make_unique<Links>(view, norb, most_links, team); });
}

py::tuple apply_links(const Links& links, const Reals& integrals, const Reals& c, Output& density) {
  Output product = zeros({links.size()});
  sized(density, links.integral_count());
  const double* const given = sized(integrals, links.integral_count());
  const double* const vector = sized(c, links.size());
  double* const image = product.mutable_data();
  double* const sums = density.mutable_data();
  Output diagonal = zeros({links.size()});
  double* const energies = diagonal.mutable_data();
  unlocked([&] { links.apply(given, vector, image, sums, energies); });
  return py::make_tuple(product, diagonal);
}

Output rotate(const Links& links, const Reals& generator, const Reals& c) {
  Output product = zeros({links.size()});
  links.rotate(sized(generator, links.norb() * links.norb()), sized(c, links.size()),
               product.mutable_data());
  return product;
}

Output transition(const Links& links, const Reals& bra, const Reals& ket) {
  Output matrix = zeros({links.norb(), links.norb()});
  links.transition(sized(bra, links.size()), sized(ket, links.size()), matrix.mutable_data());
  return matrix;
}

Output inner_moves(const Links& links, const Reals& weights) {
  Output matrix = zeros({links.norb(), links.norb()});
  links.inner_moves(sized(weights, links.size()), matrix.mutable_data());
  return matrix;
}

std::size_t order_of(const Reals& square) {
  require(square.ndim() == 2 && square.shape(0) == square.shape(1), "a matrix must be square");
  return square.shape(0);
}

void rotate_table(const Reals& packed, const Reals& u, Output& table, int threads) {
  const std::size_t norb = order_of(u);
  const std::size_t pairs = pair_index(norb, 0);
  const double* const given = sized(packed, pair_index(pairs, 0));
  sized(table, pairs * pairs);
  double* const rotated = table.mutable_data();
  Team team = make_team(threads);
  unlocked([&] { rotate_integrals(norb, given, u.data(), rotated, team); });
}

Output fock_of(const Reals& table, Output& density, const Array<std::int64_t>& classes,
               int threads) {
  const auto norb = static_cast<std::size_t>(classes.size());
  const std::size_t pairs = pair_index(norb, 0);
  const double* const given = sized(table, pairs * pairs);
  sized(density, pairs * pairs);
  double* const weights = density.mutable_data();
  Output fock = zeros({norb, norb});
  double* const result = fock.mutable_data();
  Team team = make_team(threads);
  unlocked([&] { generalised_fock(norb, given, weights, classes.data(), result, team); });
  return fock;
}

py::tuple eigenpairs(const Reals& symmetric) {
  const auto size = static_cast<int>(order_of(symmetric));
  Matrix<double> matrix(size, size);
  for (int at = 0; at < size * size; ++at) {
    matrix(at / size, at % size) = symmetric.data()[at];
  }
  const Eigenpairs found = symmetric_eigenpairs(std::move(matrix));
  Output vectors({size, size});
  for (int at = 0; at < size * size; ++at) {
    vectors.mutable_data()[at] = found.vectors(at / size, at % size);
  }
  return py::make_tuple(Output(size, found.values.data()), vectors);
}

}  // namespace

void bind_orbitals(py::module_& module) {
  using py::arg;
  py::class_<Links>(module, "Links", py::module_local())
      .def(py::init(&make_links), arg("norb"), arg("determinants"), arg("values"), py::kw_only(),
           arg("parity"), arg("most_links"))
      .def_property_readonly("size", &Links::size)
      .def_property_readonly("count", &Links::count)
      .def("apply", &apply_links, py::kw_only(), arg("integrals"), arg("c"),
           arg("density").noconvert())
      .def("rotate", &rotate, py::kw_only(), arg("generator"), arg("c"))
      .def("transition", &transition, py::kw_only(), arg("bra"), arg("ket"))
      .def("inner_moves", &inner_moves, py::kw_only(), arg("weights"));
  module.def("rotate_integrals", &rotate_table, py::kw_only(), arg("packed"), arg("u"),
             arg("table").noconvert(), arg("threads"));
  module.def("generalised_fock", &fock_of, py::kw_only(), arg("table"), arg("density").noconvert(),
             arg("classes"), arg("threads"));
  module.def("eigenpairs", &eigenpairs, py::kw_only(), arg("symmetric"));
}

}  // namespace mcdfci::bindings
