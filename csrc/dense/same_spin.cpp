#include "dense/same_spin.hpp"

namespace mcdfci::dense {
namespace {

constexpr std::size_t kRowsPerPoll = 64;

double pair_sign(Bits rest, Bits pair) {
  return sign_at(rest, lowest(pair)) * sign_at(rest, lowest(pair & (pair - 1)));
}

}  // namespace

SameSpinOperator::SameSpinOperator(const Elements& elements, const Strings& strings, int spin,
                                   std::size_t batch_entries)
    : elements_(elements), strings_(strings), spin_(spin), doubles_(triangular(strings.norb(), 0)) {
  const int norb = strings.norb();
  const int electrons = elements.electrons(spin);
  const auto share = [&](int moved) {  // of the strings, which have room for such a move
    return static_cast<double>(count_strings(std::max(norb - 2 * moved, 0), electrons - moved)) /
           static_cast<double>(strings.size());
  };
  const bool has_doubles = std::min(electrons, norb - electrons) >= 2;
  entries_per_string_ = has_doubles ? share(2) * static_cast<double>(list_doubles()) : 0;
  for (int i = 0; i < norb; ++i) {
    for (int a = 0; a < norb; ++a) {
      const bool moves = a != i && strings.pair_label(i, a) == 0 &&
                         elements.string_single(spin, strings[0] | bit(i), i, a) != 0;
      entries_per_string_ += moves ? share(1) : 0;
    }
  }
  const auto rows =
      static_cast<std::size_t>(static_cast<double>(batch_entries) / (entries_per_string_ + 1));
  for (const int label : strings.labels()) {
    for (std::size_t place = 0; place < strings.count(label); place += kPack) {
      if (const std::size_t row = strings.first(label) + place; row > bounds_.back() + rows) {
        bounds_.push_back(row);
      }
    }
  }
  bounds_.push_back(strings.size());
}

std::size_t SameSpinOperator::list_doubles() {
  const std::vector<Bits> pairs = ascending_strings(strings_.norb(), 2);
  std::size_t count = 0;
  for (const Bits sources : pairs) {
    const int j = lowest(sources);
    const int i = lowest(sources ^ bit(j));
    for (const Bits targets : pairs) {
      const int b = lowest(targets);
      const int a = lowest(targets ^ bit(b));
      if (strings_.pair_label(i, j) == strings_.pair_label(a, b) && (targets & sources) == 0) {
        if (const double value = elements_.antisymmetrised(spin_, a, i, b, j); value != 0) {
          doubles_[triangular(i, j)].push_back({targets, value});
          ++count;
        }
      }
    }
  }
  return count;
}

void SameSpinOperator::add_row(Bits string) {
  const auto add = [&](Bits other, double value) {
    rows_.columns.push_back(strings_.place_of(other));
    rows_.values.push_back(value);
  };
  for_each_bit(string, [&](int i) {
    for_each_bit(all_orbitals(strings_.norb()) & ~string, [&](int a) {
      if (strings_.pair_label(i, a) == 0) {
        if (const double value = elements_.string_single(spin_, string, i, a); value != 0) {
          add(string ^ bit(i) ^ bit(a), hop_sign(string, i, a) * value);
        }
      }
    });
    for_each_bit(string & (bit(i) - 1), [&](int j) {
      const Bits rest = string ^ bit(i) ^ bit(j);
      const double sign = pair_sign(rest, string ^ rest);
      for (const Double& move : doubles_[triangular(i, j)]) {
        if ((move.targets & rest) == 0) {
          add(rest | move.targets, sign * pair_sign(rest, move.targets) * move.value);
        }
      }
    });
  });
  rows_.starts.push_back(rows_.values.size());
}

void SameSpinOperator::load(std::size_t batch, Team& team) {
  if (loaded_ == batch) {
    return;
  }
  loaded_ = SIZE_MAX;
  rows_.starts.assign(1, 0);
  rows_.columns.clear();
  rows_.values.clear();
  for (std::size_t row = bounds_[batch]; row < bounds_[batch + 1]; ++row) {
    add_row(strings_[row]);
    if (row % kRowsPerPoll == 0) {
      team.poll();
    }
  }
  loaded_ = batch;
}

SameSpinOperator::Part SameSpinOperator::part(int label) const {
  const auto within = [&](std::size_t row) {
    return std::clamp(row, bounds_[loaded_], bounds_[loaded_ + 1]);
  };
  const std::size_t begin = within(strings_.first(label));
  const std::size_t count = within(strings_.first(label) + strings_.count(label)) - begin;
  return {count == 0 ? 0 : begin - strings_.first(label),
          rows_.view(begin - bounds_[loaded_], count)};
}

}  // namespace mcdfci::dense
