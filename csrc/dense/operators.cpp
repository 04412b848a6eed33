#include "dense/operators.hpp"

#include <numeric>

namespace mcdfci::dense {
namespace {

constexpr std::size_t kLeastThreadedEntries = 20000;

}  // namespace

SpinTables::SpinTables(const Elements& elements, int spin, std::size_t batch_entries)
    : strings(elements.labels(), elements.electrons(spin)),
      hops(strings),
      energies(strings.size()),
      off_diagonal(elements, strings, spin, batch_entries) {
  for (std::size_t index = 0; index < strings.size(); ++index) {
    energies[index] = elements.string_energy(spin, strings[index]);
  }
}

Operators::Operators(const Integrals& integrals, const Simd& simd, std::size_t batch_entries)
    : elements_(integrals), simd_(simd) {
  spins_[0] = std::make_shared<SpinTables>(elements_, 0, batch_entries);
  spins_[1] =
      elements_.paired() ? spins_[0] : std::make_shared<SpinTables>(elements_, 1, batch_entries);
  plan_batches(false, batch_entries);
  if (elements_.paired()) {
    plan_batches(true, batch_entries);
  }
}

// Visits (r, s, integral) for r >= s. Pairs with r = s come before all others in the halving.
template <class Visit>
void Operators::for_each_term(int p, int q, bool halved, Visit&& visit) const {
  const Strings& strings = spin(1).strings;
  for (int r = 0; r < elements_.norb(); ++r) {
    for (int s = 0; s <= r; ++s) {
      const bool later = p == q || triangular(r, s) > triangular(p, q);
      if (strings.pair_label(r, s) != strings.pair_label(p, q) ||
          (r == s ? p == q : halved && later)) {
        continue;
      }
      if (const double value = elements_.opposite_spin(p, q, r, s); value != 0) {
        visit(r, s, halved && r == p && s == q ? value / 2 : value);
      }
    }
  }
}

void Operators::plan_batches(bool halved, std::size_t batch_entries) {
  const int norb = elements_.norb();
  const std::size_t strings = spin(1).strings.size();
  const std::size_t hops = 2 * count_strings(std::max(norb - 2, 0), elements_.electrons(1) - 1);
  auto& batches = batches_[halved ? 1 : 0];
  std::size_t filled = 0;
  for (int p = 0; p < norb; ++p) {
    for (int q = 0; q <= p; ++q) {
      std::size_t entries = 0;
      bool diagonal = false;
      for_each_term(p, q, halved, [&](int r, int s, double /*value*/) {
        entries += r == s ? 0 : hops;
        diagonal = diagonal || r == s;
      });
      entries += diagonal ? strings : 0;
      // The spin penalty is applied pair by pair too.
      if (entries == 0 && (p == q || elements_.spin_penalty() == 0)) {
        continue;
      }
      if (batches.empty() || filled + entries + strings > batch_entries) {
        batches.emplace_back();
        filled = 0;
      }
      batches.back().push_back({p, q});
      filled += entries + strings;
      pair_entries_[halved ? 1 : 0] += entries;
    }
  }
}

void Operators::build(PairOperator& pair, bool halved) const {
  const Strings& strings = spin(1).strings;
  std::vector<double> diagonal(strings.size(), 0);
  const auto for_each_hop = [&](int r, int s, const auto& visit) {
    for (const int label : strings.labels()) {
      for (const Hop& hop : spin(1).hops.into(label, r, s)) {
        visit(strings.first(label) + hop.target, hop);
      }
    }
  };
  SparseRows& matrix = pair.beta;
  std::vector<std::size_t>& starts = matrix.starts;
  starts.assign(strings.size() + 2, 0);
  for_each_term(pair.p, pair.q, halved, [&](int r, int s, double value) {
    if (r == s) {
      for_each_hop(r, r, [&](std::size_t row, const Hop& /*hop*/) { diagonal[row] += value; });
      return;
    }
    const auto count = [&](std::size_t row, const Hop& /*hop*/) { ++starts[row + 2]; };
    for_each_hop(r, s, count);
    for_each_hop(s, r, count);
  });
  for (std::size_t row = 0; row < strings.size(); ++row) {
    starts[row + 2] += starts[row + 1] + (diagonal[row] != 0 ? 1 : 0);
  }
  matrix.columns.resize(starts.back());
  matrix.values.resize(starts.back());
  const auto add = [&](std::size_t row, std::uint32_t column, double value) {
    const std::size_t entry = starts[row + 1]++;
    matrix.columns[entry] = column;
    matrix.values[entry] = value;
  };
  for (const int label : strings.labels()) {
    for (std::uint32_t place = 0; place < strings.count(label); ++place) {
      if (const std::size_t row = strings.first(label) + place; diagonal[row] != 0) {
        add(row, place, diagonal[row]);
      }
    }
  }
  for_each_term(pair.p, pair.q, halved, [&](int r, int s, double value) {
    if (r != s) {
      const auto fill = [&](std::size_t row, const Hop& hop) {
        add(row, hop.source, hop.sign * value);
      };
      for_each_hop(r, s, fill);
      for_each_hop(s, r, fill);
    }
  });
}

Range<PairOperator> Operators::batch(bool halved, std::size_t index, Team& team) {
  const std::vector<Pair>& pairs = batches_[halved ? 1 : 0][index];
  if (built_batch_ != std::pair(halved, index)) {
    built_batch_.second = SIZE_MAX;
    built_.clear();
    built_.resize(pairs.size());
    const auto build_one = [&](std::size_t at, int /*worker*/) {
      built_[at].p = pairs[at][0];
      built_[at].q = pairs[at][1];
      build(built_[at], halved);
    };
    team.for_each(pairs.size(), build_one, pair_entries(halved) > kLeastThreadedEntries);
    built_batch_ = {halved, index};
  }
  return {built_.data(), built_.data() + built_.size()};
}

}  // namespace mcdfci::dense
