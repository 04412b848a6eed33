#include "dense/listing.hpp"

#include <numeric>

namespace mcdfci::dense {
namespace {

constexpr std::size_t kScatterTask = 1 << 14;
// A weight's class is its exponent and three more bits, counted down from 1. The last class takes
// all weights below 2^-128.
constexpr std::size_t kClasses = 1024;

std::uint16_t weight_class(double weight) {
  constexpr int kDroppedBits = 49;
  constexpr std::int64_t kOne = 0x3ff0000000000000 >> kDroppedBits;
  std::int64_t bits = 0;
  std::memcpy(&bits, &weight, sizeof(bits));
  return std::clamp<std::int64_t>(kOne - (bits >> kDroppedBits), 0, kClasses - 1);
}

}  // namespace

void scatter(const Layout& layout, const ExpansionView& expansion, double* const* vectors,
             std::size_t count, Team& team) {
  team.for_ranges(expansion.size, kScatterTask, [&](std::size_t begin, std::size_t end) {
    for (std::size_t row = begin; row < end; ++row) {
      const Bits* strings = expansion.determinants + 2 * row;
      if (const auto found = layout.find({strings[0], strings[1]})) {
        for (std::size_t k = 0; k < count; ++k) {
          vectors[k][found->first] = found->second * expansion.values[row * expansion.columns + k];
        }
      }
    }
  });
}

Listing list_by_weight(const Layout& layout, const Rows& vectors, const Rows& products,
                       std::size_t most) {
  const std::size_t roots = vectors.size();
  Buffer<std::uint16_t> classes;
  classes.resize(layout.size());
  std::array<std::size_t, kClasses + 1> next{};
  for (std::size_t function = 0; function < layout.size(); ++function) {
    double weight = 0;
    for (std::size_t k = 0; k < roots; ++k) {
      weight += vectors[k][function] * vectors[k][function];
    }
    classes[function] = weight_class(weight / static_cast<double>(roots));
    ++next[classes[function] + 1];
  }
  std::partial_sum(next.begin(), next.end(), next.begin());
  const std::size_t count = std::min(most, layout.size());
  Listing listing;
  listing.determinants.resize(2 * count);
  listing.values.resize(count * roots);
  listing.products.resize(count * products.size());
  for (const Block& block : layout.blocks()) {
    for (std::size_t row = 0; row < block.rows; ++row) {
      const std::size_t start = layout.row_start(block, row);
      for (std::size_t column = 0; column < layout.row_length(block, row); ++column) {
        const std::size_t place = next[classes[start + column]]++;
        if (place >= count) {
          continue;
        }
        const StringPair name = layout.determinant(block, row, column);
        const bool swapped = layout.parity() != 0 && name[0] < name[1];
        const double sign = swapped ? layout.parity() : 1;
        listing.determinants[2 * place] = name[swapped ? 1 : 0];
        listing.determinants[2 * place + 1] = name[swapped ? 0 : 1];
        for (std::size_t k = 0; k < roots; ++k) {
          listing.values[place * roots + k] = sign * vectors[k][start + column];
        }
        for (std::size_t k = 0; k < products.size(); ++k) {
          listing.products[place * roots + k] = sign * products[k][start + column];
        }
      }
    }
  }
  return listing;
}

Listing list_by_weight(const ArrayEntries& entries) {
  double largest = 0;
  entries.for_each([&](std::size_t /*alpha*/, std::size_t /*beta*/, double value) {
    largest = std::max(largest, std::abs(value));
  });
  const auto class_of = [scale = 1 / largest](double value) {
    return weight_class((value * scale) * (value * scale));
  };
  std::array<std::size_t, kClasses + 1> next{};
  entries.for_each([&](std::size_t /*alpha*/, std::size_t /*beta*/, double value) {
    ++next[class_of(value) + 1];
  });
  std::partial_sum(next.begin(), next.end(), next.begin());
  Listing listing;
  listing.determinants.resize(2 * next.back());
  listing.values.resize(next.back());
  const Space& space = entries.space;
  const std::vector<Bits> alphas = ascending_strings(space.norb, space.electrons[0]);
  const std::vector<Bits> betas = ascending_strings(space.norb, space.electrons[1]);
  entries.for_each([&](std::size_t alpha, std::size_t beta, double value) {
    const std::size_t place = next[class_of(value)]++;
    listing.determinants[2 * place] = alphas[alpha];
    listing.determinants[2 * place + 1] = betas[beta];
    listing.values[place] = value;
  });
  return listing;
}

}  // namespace mcdfci::dense
