#include "model/hamiltonian.hpp"

#include <cmath>
#include <limits>

#include "model/excitation_lists.hpp"
#include "model/single_lists.hpp"

namespace mcdfci {
namespace {

constexpr int kMaxLabels = 256;

std::size_t triangular(std::size_t a, std::size_t b) {
  return a > b ? a * (a + 1) / 2 + b : b * (b + 1) / 2 + a;
}

}  // namespace

Hamiltonian::Hamiltonian(const Integrals& integrals, std::size_t list_bytes, Team& team)
    : norb_(integrals.norb),
      electrons_(integrals.electrons),
      spin_penalty_(integrals.spin_penalty),
      labels_(integrals.labels, integrals.labels + integrals.norb),
      orbitals_by_label_(kMaxLabels) {
  for (int orbital = 0; orbital < norb_; ++orbital) {
    orbitals_by_label_[labels_[orbital]].push_back(orbital);
  }
  build_tables(integrals, team);
  build_interactions();
  choose_reference(integrals);
  build_single_terms(integrals);
  energy_scale_ = measure_energy_scale(integrals);
  lists_ = std::make_unique<ExcitationLists>(*this, list_bytes);
  singles_ = std::make_unique<SingleLists>(*this);
}

Hamiltonian::~Hamiltonian() = default;

double Hamiltonian::bytes(const std::vector<int>& labels,
                          const std::vector<std::size_t>& nonzeros) {
  constexpr double kPage = 4096;  // a page of a table that holds only zeros is never touched
  std::array<double, 256> pairs{};
  for (std::size_t p = 0; p < labels.size(); ++p) {
    for (std::size_t q = 0; q <= p; ++q) {
      ++pairs.at(labels[p] ^ labels[q]);
    }
  }
  double table = 0;
  for (const double count : pairs) {
    table += sizeof(double) * count * count;
  }
  // Each spin has its single_terms_, and sorted lists of as many.
  double total = 4 * sizeof(double) * pairs[0] * static_cast<double>(2 * labels.size() + 1);
  for (const std::size_t count : nonzeros) {
    total += std::min(table, 2 * kPage * static_cast<double>(count));
  }
  return total;
}

void Hamiltonian::build_tables(const Integrals& integrals, Team& team) {
  std::vector<std::vector<std::size_t>> packed_by_label(kMaxLabels);
  rows_.resize(move_code(norb_, 0));
  columns_.resize(rows_.size());
  for (int p = 0; p < norb_; ++p) {
    for (int q = 0; q <= p; ++q) {
      std::vector<std::size_t>& group = packed_by_label[labels_[p] ^ labels_[q]];
      columns_[move_code(p, q)] = columns_[move_code(q, p)] = group.size();
      group.push_back(triangular(p, q));
    }
  }
  symmetric_pairs_ = packed_by_label[0].size();
  std::size_t size = 0;
  for (int p = 0; p < norb_; ++p) {
    for (int q = 0; q <= p; ++q) {
      rows_[move_code(p, q)] = rows_[move_code(q, p)] = size;
      size += packed_by_label[labels_[p] ^ labels_[q]].size();
    }
  }
  moving_rows_ = rows_;
  for (int p = 0; p < norb_; ++p) {
    moving_rows_[move_code(p, p)] = size;
  }
  size += symmetric_pairs_;
  // Zeros are not written, so the table of a lattice model takes almost no memory.
  const auto build = [&](const auto& packed) {
    table_storage_.push_back(Pages::sparse_zeros(size * sizeof(double)));
    auto* table = static_cast<double*>(table_storage_.back().data());
    const auto fill_rows = [&](std::size_t p, int /*worker*/) {
      for (std::size_t q = 0; q <= p; ++q) {
        double* entry = table + rows_[move_code(p, q)];
        for (const std::size_t rs : packed_by_label[labels_[p] ^ labels_[q]]) {
          const double value = packed(triangular(p, q), rs);
          if (value != 0) {
            *entry = value;
          }
          ++entry;
        }
      }
    };
    team.for_each(norb_, fill_rows, size > 100000);
    return table;
  };
  const auto build_same_spin = [&](const double* eri) {
    return build([&](std::size_t pq, std::size_t rs) { return eri[triangular(pq, rs)]; });
  };
  tables_.fill(build_same_spin(integrals.same_spin[0]));
  if (integrals.opposite_spin != nullptr) {
    const std::size_t npair = triangular(norb_, 0);
    tables_[1] = build_same_spin(integrals.same_spin[1]);
    tables_[2] = build(
        [&](std::size_t pq, std::size_t rs) { return integrals.opposite_spin[pq * npair + rs]; });
  }
}

void Hamiltonian::build_interactions() {
  const int width = 2 * norb_;
  interactions_.assign(width * width, 0);
  for (int p = 0; p < norb_; ++p) {
    for (int q = 0; q < norb_; ++q) {
      interactions_[p * width + q] = same_spin(0, p, q, p, q);
      interactions_[(p + norb_) * width + q + norb_] = same_spin(1, p, q, p, q);
      interactions_[p * width + q + norb_] = opposite_spin(p, p, q, q);
      interactions_[(q + norb_) * width + p] = opposite_spin(p, p, q, q);
    }
  }
}

// Orbitals need not come in the order of their energies, so electrons are placed one by one where
// they cost least, and then moved for as long as that pays.
void Hamiltonian::choose_reference(const Integrals& integrals) {
  const int width = 2 * norb_;
  std::vector<double> bare(width);
  for (int p = 0; p < width; ++p) {
    bare[p] = integrals.one_body[p / norb_][p % norb_ * (norb_ + 1)];
  }
  std::vector<double>& levels = reference_levels_;
  levels = bare;
  std::vector<char> occupied(width, 0);
  const auto toggle = [&](int p) {
    occupied[p] ^= 1;
    for (int q = 0; q < width; ++q) {
      levels[q] += occupied[p] != 0 ? interactions(p)[q] : -interactions(p)[q];
    }
  };
  const auto cheapest_vacancy = [&](int spin) {
    int best = -1;
    for (int p = spin * norb_; p < (spin + 1) * norb_; ++p) {
      if (occupied[p] == 0 && (best < 0 || levels[p] < levels[best])) {
        best = p;
      }
    }
    return best;
  };
  for (int placed = 0; placed < norb_; ++placed) {
    for (int spin = 0; spin < 2; ++spin) {
      if (placed < electrons_[spin]) {
        toggle(cheapest_vacancy(spin));
      }
    }
  }
  constexpr int kMaxSweeps = 100;
  bool moved = true;
  for (int sweep = 0; moved && sweep < kMaxSweeps; ++sweep) {
    moved = false;
    for (int p = 0; p < width; ++p) {
      if (occupied[p] != 0) {
        toggle(p);
        const int best = cheapest_vacancy(p / norb_);
        const bool pays = levels[best] < levels[p] - 1e-10;
        toggle(pays ? best : p);
        moved = moved || pays;
      }
    }
  }
  shift_ = spin_penalty_ * electrons_[1];
  for (int p = 0; p < width; ++p) {
    if (occupied[p] != 0) {
      reference_occupied_.push_back(p);
      reference_[p / norb_ * (kMaxOrbitals / 64) + p % norb_ / 64] |= 1ULL << (p % norb_ % 64);
      shift_ += (bare[p] + levels[p]) / 2;
    }
  }
}

void Hamiltonian::build_single_terms(const Integrals& integrals) {
  const int width = 2 * norb_;
  for (int spin = 0; spin < 2; ++spin) {
    single_terms_[spin].assign(symmetric_pairs_ * (width + 1), 0);
    for (int i = 0; i < norb_; ++i) {
      for (const int a : orbitals_of(labels_[i])) {
        if (a >= i) {
          break;
        }
        double* terms = &single_terms_[spin][columns_[move_code(i, a)] * (width + 1UL)];
        for (int k = 0; k < norb_; ++k) {
          terms[k + spin * norb_] = same_spin(spin, i, k, a, k);
          terms[k + (1 - spin) * norb_] =
              spin == 0 ? opposite_spin(i, a, k, k) : opposite_spin(k, k, i, a);
        }
        terms[width] = integrals.one_body[spin][i * norb_ + a];
        for (const int k : reference_occupied_) {
          terms[width] += terms[k];
        }
      }
    }
  }
}

// The median over the orbitals of each one's strongest coupling. The largest would be set by the
// exchange between core orbitals, which has no bearing on the low states.
double Hamiltonian::measure_energy_scale(const Integrals& integrals) const {
  constexpr double kLeast = 1e-6;
  std::vector<double> strongest;
  for (int i = 0; i < norb_; ++i) {
    double coupling = 0;
    for (int a = 0; a < norb_; ++a) {
      if (a != i) {
        coupling = std::max(coupling, std::abs(integral(tables_[2], i, a, i, a)));
      }
      if (a != i && labels_[i] == labels_[a]) {
        // The bare hopping bounds it for models; in molecules the mean field cancels most of it.
        coupling = std::max(coupling, std::min(std::abs(integrals.one_body[0][i * norb_ + a]),
                                               std::abs(single_terms(0, i, a)[2 * norb_])));
      }
    }
    if (coupling > kLeast) {
      strongest.push_back(coupling);
    }
  }
  std::sort(strongest.begin(), strongest.end());
  return strongest.empty() ? kLeast : strongest[strongest.size() / 2];
}

void Hamiltonian::find_levels(const Deviation& deviation, std::vector<double>& levels) const {
  levels = reference_levels_;
  for (int index = 0; index < deviation.rank; ++index) {
    const double* added = interactions(deviation.particles[index]);
    const double* removed = interactions(deviation.holes[index]);
    for (std::size_t p = 0; p < levels.size(); ++p) {
      levels[p] += added[p] - removed[p];
    }
  }
}

double Hamiltonian::diagonal(const Deviation& deviation) const {
  double energy = 0;
  for (int m = 0; m < deviation.rank; ++m) {
    const double* particle = interactions(deviation.particles[m]);
    const double* hole = interactions(deviation.holes[m]);
    energy += reference_levels_[deviation.particles[m]] - reference_levels_[deviation.holes[m]] -
              particle[deviation.holes[m]];
    for (int n = 0; n < m; ++n) {
      energy += particle[deviation.particles[n]] + hole[deviation.holes[n]] -
                particle[deviation.holes[n]] - hole[deviation.particles[n]];
    }
  }
  return energy;
}

}  // namespace mcdfci
