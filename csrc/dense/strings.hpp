// All strings of one spin, and the hops of one electron between them.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "dense/simd.hpp"

namespace mcdfci::dense {

using Bits = std::uint64_t;  // bit p is orbital p
constexpr int kMostOrbitals = 64;
constexpr int kLabels = 256;

constexpr Bits bit(int orbital) { return Bits{1} << orbital; }
inline int lowest(Bits string) { return __builtin_ctzll(string); }
inline int count_bits(Bits string) { return __builtin_popcountll(string); }
inline Bits all_orbitals(int norb) { return norb == 0 ? 0 : ~Bits{0} >> (kMostOrbitals - norb); }
inline bool fits(Bits string, int norb, int electrons) {
  return count_bits(string) == electrons && (string & ~all_orbitals(norb)) == 0;
}

template <class Visit>
void for_each_bit(Bits string, Visit&& visit) {
  for (; string != 0; string &= string - 1) {
    visit(lowest(string));
  }
}

// Of creating or removing an electron in `orbital`.
inline double sign_at(Bits string, int orbital) {
  return 1 - 2 * (count_bits(string & (bit(orbital) - 1)) & 1);
}
inline double hop_sign(Bits string, int from, int to) {
  return sign_at(string, from) * sign_at(string ^ bit(from), to);
}

constexpr std::size_t triangular(std::size_t a, std::size_t b) {
  return a > b ? a * (a + 1) / 2 + b : b * (b + 1) / 2 + a;
}

// Zero if there are fewer than no electrons, or more than orbitals.
std::uint64_t count_strings(int norb, int electrons);
// The place among all strings of as many electrons, by ascending value: PySCF's address.
std::size_t address_of(Bits string);
std::vector<Bits> ascending_strings(int norb, int electrons);

template <class T>
struct Range {
  const T* first;
  const T* last;
  const T* begin() const { return first; }
  const T* end() const { return last; }
  std::size_t size() const { return last - first; }
};

// Ordered by label, and then by value.
class Strings {
 public:
  Strings(std::vector<int> orbital_labels, int electrons);

  int norb() const { return static_cast<int>(orbital_labels_.size()); }
  std::size_t size() const { return strings_.size(); }
  Bits operator[](std::size_t index) const { return strings_[index]; }
  std::size_t first(int label) const { return firsts_[label]; }
  std::size_t count(int label) const { return firsts_[label + 1] - firsts_[label]; }
  // Those that some string has.
  const std::vector<int>& labels() const { return labels_; }
  bool contains(Bits string) const { return fits(string, norb(), count_bits(strings_[0])); }
  int label_of(Bits string) const;
  int pair_label(int p, int q) const { return orbital_labels_[p] ^ orbital_labels_[q]; }
  // The string's number within its label.
  std::uint32_t place_of(Bits string) const { return places_[address_of(string)]; }
  std::uint32_t place_at(std::size_t address) const { return places_[address]; }

 private:
  std::vector<int> orbital_labels_;
  std::vector<Bits> strings_;
  std::vector<std::uint32_t> places_;  // by address
  std::vector<int> labels_;
  std::array<std::size_t, kLabels + 1> firsts_{};
};

// The elements of all E_pq = a+_p a_q.
class Hops {
 public:
  explicit Hops(const Strings& strings);

  // Those of E_pq that end in a string with this label, by ascending target.
  Range<Hop> into(int label, int p, int q) const {
    const std::size_t list = list_of(label, p, q);
    return {hops_.data() + starts_[list], hops_.data() + starts_[list + 1]};
  }

 private:
  std::size_t list_of(int label, int p, int q) const {
    return (slots_[label] * norb_ + p) * norb_ + q;
  }

  std::size_t norb_;
  std::array<std::size_t, kLabels> slots_{};  // slot 0 is empty, for labels that no string has
  std::vector<std::size_t> starts_;
  std::vector<Hop> hops_;
};

}  // namespace mcdfci::dense
