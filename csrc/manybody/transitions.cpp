#include "manybody/transitions.hpp"

namespace mcdfci::manybody {
namespace {

using std::size_t;

// Each piece has sums of its own, so there are few.
constexpr size_t kMostPieces = 256;
constexpr size_t kLeastGrain = 1024;

// The operators that stand before orbital's: higher ones of its spin, and for beta all of alpha.
template <int Bits>
int crossings(const Determinant<Bits>& determinant, int spin, int orbital) {
  const auto& string = determinant.string(spin);
  return string.count() - string.count_below(orbital) - (string.test(orbital) ? 1 : 0) +
         spin * determinant.alpha.count();
}

template <int Bits>
struct Image {
  Determinant<Bits> determinant;
  size_t element;
  int crossings;
};

template <int Bits>
void list_images(const Determinant<Bits>& source, int norb, int from, bool flip,
                 std::vector<Image<Bits>>& images) {
  images.clear();
  source.string(from).for_each([&](int q) {
    Image<Bits> emptied{source, static_cast<size_t>(q), crossings(source, from, q)};
    emptied.determinant.string(from) = source.string(from).flipped(q);
    if (!flip) {
      images.push_back(emptied);
      return;
    }
    for (int p = 0; p < norb; ++p) {
      if (!source.string(1 - from).test(p)) {
        Image<Bits>& filled = images.emplace_back(emptied);
        filled.determinant.string(1 - from) = source.string(1 - from).flipped(p);
        filled.element += static_cast<size_t>(p) * norb;
        filled.crossings += crossings(emptied.determinant, 1 - from, p);
      }
    }
  });
}

template <int Bits>
std::vector<double> amplitudes(const RecordsView& bra, const RecordsView& ket, int norb, int from,
                               bool flip, Team& team) {
  using Det = Determinant<Bits>;
  IndexMap<Det> keys;
  Buffer<double> values;
  keys.reserve(bra.size);
  for (size_t index = 0; index < bra.size; ++index) {
    if (bra.coefficient(index) != 0) {
      const size_t row = keys.insert(Det::load(bra.record(index), bra.words));
      values.resize(keys.size(), 0);
      values[row] += bra.coefficient(index);
    }
  }
  std::vector<double> total(static_cast<size_t>(norb) * (flip ? norb : 1));
  const size_t grain = std::max(kLeastGrain, Team::pieces(ket.size, kMostPieces));
  std::vector<std::vector<double>> pieces(Team::pieces(ket.size, grain), total);
  team.for_ranges(ket.size, grain, [&](size_t begin, size_t end) {
    std::vector<double>& sums = pieces[begin / grain];
    std::vector<Image<Bits>> images;
    for (size_t index = begin; index < end; ++index) {
      list_images(Det::load(ket.record(index), ket.words), norb, from, flip, images);
      for (const Image<Bits>& image : images) {
        keys.prefetch(image.determinant);
      }
      for (const Image<Bits>& image : images) {
        if (const auto row = keys.find(image.determinant); row != IndexMap<Det>::kAbsent) {
          sums[image.element] +=
              parity_sign(image.crossings) * values[row] * ket.coefficient(index);
        }
      }
    }
  });
  for (const std::vector<double>& sums : pieces) {
    std::transform(sums.begin(), sums.end(), total.begin(), total.begin(), std::plus<>());
  }
  return total;
}

}  // namespace

std::vector<double> transition_amplitudes(const RecordsView& bra, const RecordsView& ket, int norb,
                                          int from, bool flip, Team& team) {
  return bra.words == 1 ? amplitudes<64>(bra, ket, norb, from, flip, team)
                        : amplitudes<kMaxOrbitals>(bra, ket, norb, from, flip, team);
}

}  // namespace mcdfci::manybody
