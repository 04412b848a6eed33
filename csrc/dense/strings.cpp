#include "dense/strings.hpp"

#include <numeric>
#include <stdexcept>

namespace mcdfci::dense {
namespace {

using Binomials = std::array<std::array<std::uint64_t, kMostOrbitals + 1>, kMostOrbitals + 1>;

constexpr Binomials pascal_triangle() {
  Binomials table{};
  for (int n = 0; n <= kMostOrbitals; ++n) {
    table[n][0] = 1;
    for (int k = 1; k <= n; ++k) {
      table[n][k] = table[n - 1][k - 1] + table[n - 1][k];
    }
  }
  return table;
}

constexpr Binomials kBinomials = pascal_triangle();

// The next larger number with as many bits.
Bits successor(Bits string) {
  const Bits filled = string | (string - 1);
  return (filled + 1) | (((~filled & (filled + 1)) - 1) >> lowest(string) >> 1);
}

}  // namespace

std::uint64_t count_strings(int norb, int electrons) {
  return electrons < 0 || electrons > norb ? 0 : kBinomials.at(norb)[electrons];
}

std::size_t address_of(Bits string) {
  std::size_t address = 0;
  int electron = 0;
  for_each_bit(string, [&](int orbital) { address += kBinomials[orbital][++electron]; });
  return address;
}

std::vector<Bits> ascending_strings(int norb, int electrons) {
  if (count_strings(norb, electrons) > UINT32_MAX) {
    throw std::length_error("there are too many strings for a dense vector");
  }
  std::vector<Bits> strings(count_strings(norb, electrons));
  for (std::size_t address = 0; address < strings.size(); ++address) {
    strings[address] = address > 0 ? successor(strings[address - 1]) : all_orbitals(electrons);
  }
  return strings;
}

Strings::Strings(std::vector<int> orbital_labels, int electrons)
    : orbital_labels_(std::move(orbital_labels)) {
  const std::vector<Bits> ascending = ascending_strings(norb(), electrons);
  const std::size_t total = ascending.size();
  std::vector<std::uint8_t> labels(total);
  places_.resize(total);
  for (std::size_t address = 0; address < total; ++address) {
    labels[address] = label_of(ascending[address]);
    places_[address] = firsts_[labels[address] + 1]++;
  }
  std::partial_sum(firsts_.begin(), firsts_.end(), firsts_.begin());
  strings_.resize(total);
  for (std::size_t address = 0; address < total; ++address) {
    strings_[first(labels[address]) + places_[address]] = ascending[address];
  }
  for (int label = 0; label < kLabels; ++label) {
    if (count(label) > 0) {
      labels_.push_back(label);
    }
  }
}

int Strings::label_of(Bits string) const {
  int label = 0;
  for_each_bit(string, [&](int orbital) { label ^= orbital_labels_[orbital]; });
  return label;
}

Hops::Hops(const Strings& strings) : norb_(strings.norb()) {
  std::size_t slots = 1;
  for (const int label : strings.labels()) {
    slots_[label] = slots++;
  }
  const Bits all = all_orbitals(strings.norb());
  const auto for_each_hop = [&](const auto& visit) {
    for (const int label : strings.labels()) {
      for (std::uint32_t place = 0; place < strings.count(label); ++place) {
        const Bits target = strings[strings.first(label) + place];
        for_each_bit(target, [&](int p) {
          for_each_bit((all & ~target) | bit(p),
                       [&](int q) { visit(list_of(label, p, q), place, target, p, q); });
        });
      }
    }
  };
  starts_.assign(slots * norb_ * norb_ + 2, 0);
  for_each_hop([&](std::size_t list, auto... /*hop*/) { ++starts_[list + 2]; });
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  hops_.resize(starts_.back());
  for_each_hop([&](std::size_t list, std::uint32_t place, Bits target, int p, int q) {
    hops_[starts_[list + 1]++] = {place, strings.place_of(target ^ bit(p) ^ bit(q)),
                                  hop_sign(target, p, q)};
  });
}

}  // namespace mcdfci::dense
