// The one place where the determinant width is chosen. All behind it are ordinary templates.
#pragma once

#include <memory>
#include <vector>

#include "descent/engine.hpp"
#include "model/hamiltonian.hpp"
#include "properties/operators.hpp"

namespace mcdfci {

struct Kernels {
  std::unique_ptr<Engine> (*make_engine)(std::shared_ptr<const Hamiltonian>, StepRules rules, Team);
  // `electrons` is the larger of the two spins' counts.
  MemoryCosts (*memory_costs)(int norb, int electrons, int roots);
  Buffer<std::uint64_t> (*low_determinants)(const Hamiltonian&, bool paired, std::size_t quota);
  void (*density_matrices)(const ExpansionView&, int norb, double* one, double* two, bool by_spin,
                           Team&);
  // The rank of each determinant. They stand `stride` words apart.
  void (*owners)(const std::uint64_t* rows, std::size_t count, std::size_t stride, unsigned words,
                 unsigned ranks, std::uint32_t* owners);
  Expansion (*merge_records)(const std::vector<RecordsView>&, bool paired, Team&);
  Expansion (*apply_one_body)(const RecordsView&, const Matrix<double>&, int to, int from, Team&);
  Matrix<double> (*spin_exchange_matrix)(const ExpansionView&, Team&);
};

// Defined in kernels.cpp, which is compiled once for each width.
template <int Bits>
Kernels kernels_of_width();
extern template Kernels kernels_of_width<32>();
extern template Kernels kernels_of_width<64>();
extern template Kernels kernels_of_width<128>();
extern template Kernels kernels_of_width<256>();

inline Kernels kernels_for(int norb) {
  if (norb <= 32) {
    return kernels_of_width<32>();
  }
  if (norb <= 64) {
    return kernels_of_width<64>();
  }
  return norb <= 128 ? kernels_of_width<128>() : kernels_of_width<kMaxOrbitals>();
}

}  // namespace mcdfci
