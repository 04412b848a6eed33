#include "dense/blocked.hpp"

namespace mcdfci::dense {
namespace {

// More labels than 2^4 leave blocks too small for vector instructions.
constexpr int kMostReflections = 4;
// Of the largest coefficient, as when a vector is folded.
constexpr double kRounding = 1e-14;

}  // namespace

LabelSearch::LabelSearch(const Space& space) {
  for (int orbital = 0; orbital < space.norb; ++orbital) {
    orbital_signs_.push_back(bit(orbital));
  }
  for (int spin = 0; spin < 2; ++spin) {
    signs_[spin] = strings_[spin] = ascending_strings(space.norb, space.electrons[spin]);
  }
  // The last orbital's reflection follows from the others and the number of electrons.
  give_up(bit(space.norb - 1));
}

// One of the broken reflections goes. Its products with the other broken ones still hold.
void LabelSearch::give_up(Bits broken) {
  const Bits dropped = bit(lowest(broken));
  for (std::vector<Bits>* list : {&orbital_signs_, &signs_.front(), &signs_.back()}) {
    for (Bits& signs : *list) {
      signs ^= (signs & dropped) != 0 ? broken : 0;
    }
  }
}

std::vector<int> LabelSearch::labels() const {
  Bits left = 0;
  for (const Bits signs : orbital_signs_) {
    left |= signs;
  }
  std::vector<int> labels(orbital_signs_.size(), 0);
  for (int place = 0; place < kMostReflections && left != 0; ++place, left &= left - 1) {
    for (std::size_t orbital = 0; orbital < labels.size(); ++orbital) {
      labels[orbital] |= static_cast<int>(orbital_signs_[orbital] >> lowest(left) & 1) << place;
    }
  }
  return labels;
}

BlockedVector::BlockedVector(const Strings& rows, const Strings& columns, int label)
    : rows_(rows), columns_(columns), layout_(rows, columns, label, 0) {
  numbers_.assign(layout_.unpacked_size(), 0);
}

// Calls visit(place, place of the transposed element in `mirror`), tile by tile.
template <class Visit>
void BlockedVector::for_each_mirrored(const Layout& mirror, Visit&& visit) const {
  for (const Band& band : layout_.bands(kPanel)) {
    const Block own = *band.block;
    const Block other = *mirror.block(own.beta_label);
    for (std::size_t column = 0; column < own.columns; ++column) {
      for (std::size_t row = band.begin; row < band.end; ++row) {
        visit(own.at(row, column), other.at(column, row));
      }
    }
  }
}

BlockedVector BlockedVector::transposed() const {
  BlockedVector result(columns_, rows_, layout_.label());
  for_each_mirrored(result.layout_, [&](std::size_t place, std::size_t mirrored) {
    result.numbers_[mirrored] = numbers_[place];
  });
  return result;
}

int BlockedVector::parity() const {
  if (&rows_ != &columns_) {
    return 0;
  }
  double even = 0;
  double odd = 0;
  for_each_mirrored(layout_, [&](std::size_t place, std::size_t mirrored) {
    even = std::max(even, std::abs(numbers_[place] + numbers_[mirrored]));
    odd = std::max(odd, std::abs(numbers_[place] - numbers_[mirrored]));
  });
  if (odd <= kRounding * even) {
    return 1;
  }
  return even <= kRounding * odd ? -1 : 0;
}

}  // namespace mcdfci::dense
