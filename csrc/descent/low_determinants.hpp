// The determinants of lowest diagonal energy in each symmetry sector, where descents start.
#pragma once

#include <map>
#include <queue>
#include <set>
#include <utility>
#include <vector>

#include "model/hamiltonian.hpp"
#include "support/index_map.hpp"

namespace mcdfci {

// A best-first search over single moves of an electron, from the reference. It goes on from every
// determinant that is, when its turn comes, among the `quota` lowest known of its label.
template <int Bits>
class LowDeterminantSearch {
 public:
  using Det = Determinant<Bits>;

  // With `paired`, only the names of spin-flip pairs are listed.
  LowDeterminantSearch(const Hamiltonian& hamiltonian, bool paired, std::size_t quota)
      : hamiltonian_(hamiltonian), basis_{paired ? 1 : 0}, quota_(quota), lowest_(256) {}

  // Ascending in energy within each label.
  std::vector<Det> run() {
    const Det reference = hamiltonian_.reference<Det>();
    offer(reference, 0, label_of(reference));
    while (!frontier_.empty()) {
      const Entry entry = frontier_.top();
      frontier_.pop();
      const Det determinant = seen_[entry.second];
      const int label = label_of(determinant);
      if (lowest_[label].count(entry) > 0) {
        expand(determinant, entry.first, label);
      }
    }
    std::vector<Det> result;
    for (const std::set<Entry>& entries : lowest_) {
      for (const Entry& entry : entries) {
        result.push_back(seen_[entry.second]);
      }
    }
    return result;
  }

 private:
  using Entry = std::pair<double, std::uint32_t>;

  int label_of(const Det& determinant) const {
    int label = 0;
    for (int spin = 0; spin < 2; ++spin) {
      determinant.string(spin).for_each([&](int orbital) { label ^= hamiltonian_.label(orbital); });
    }
    return label;
  }

  bool qualifies(double energy, int label) const {
    constexpr double kTie = 1e-9;
    return lowest_[label].size() < quota_ || energy < lowest_[label].rbegin()->first - kTie;
  }

  void offer(Det determinant, double energy, int label) {
    basis_.fold(determinant);
    const std::size_t known = seen_.size();
    const std::uint32_t index = seen_.insert(determinant);
    if (index == known) {
      frontier_.emplace(energy, index);
      lowest_[label].emplace(energy, index);
      if (lowest_[label].size() > quota_) {
        lowest_[label].erase(std::prev(lowest_[label].end()));
      }
    }
  }

  void expand(const Det& determinant, double energy, int label) {
    const int norb = hamiltonian_.norb();
    Deviation deviation;
    hamiltonian_.find_deviation(determinant, deviation);
    hamiltonian_.find_levels(deviation, levels_);
    for (int spin = 0; spin < 2; ++spin) {
      const BitString<Bits>& string = determinant.string(spin);
      const int offset = spin * norb;
      string.for_each([&](int i) {
        for (int a = 0; a < norb; ++a) {
          const double moved = energy + levels_[a + offset] - levels_[i + offset] -
                               hamiltonian_.interactions(i + offset)[a + offset];
          const int moved_label = label ^ hamiltonian_.label(i) ^ hamiltonian_.label(a);
          if (!string.test(a) && qualifies(moved, moved_label)) {
            Det target = determinant;
            target.string(spin) = string.flipped(i).flipped(a);
            offer(target, moved, moved_label);
          }
        }
      });
    }
  }

  const Hamiltonian& hamiltonian_;
  SpinFlip basis_;
  std::size_t quota_;
  IndexMap<Det> seen_;
  std::vector<std::set<Entry>> lowest_;
  std::priority_queue<Entry, std::vector<Entry>, std::greater<>> frontier_;
  std::vector<double> levels_;
};

}  // namespace mcdfci
