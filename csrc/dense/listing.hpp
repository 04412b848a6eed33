// Between packed vectors and lists of determinants, as the sparse engine has them.
#pragma once

#include "dense/entries.hpp"
#include "dense/layout.hpp"
#include "dense/spectrum.hpp"
#include "model/expansion_view.hpp"

namespace mcdfci::dense {

// A row for each basis function. A spin-flipped pair is named by its member with beta < alpha.
struct Listing {
  Buffer<Bits> determinants;
  Buffer<double> values;
  Buffer<double> products;
};

// Writes the first `count` columns into packed vectors. Rows of other sectors are left out.
void scatter(const Layout& layout, const ExpansionView& expansion, double* const* vectors,
             std::size_t count, Team& team);

// The `most` heaviest basis functions, heavy ones first: sorted to within an eighth of their
// weight. `products` may be empty.
Listing list_by_weight(const Layout& layout, const Rows& vectors, const Rows& products,
                       std::size_t most);

// The determinants of PySCF's array that are not zero, in such an order. Its norm does not matter.
Listing list_by_weight(const ArrayEntries& entries);

}  // namespace mcdfci::dense
