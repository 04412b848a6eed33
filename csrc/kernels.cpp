#include "kernels.hpp"

#include "descent/descent.hpp"
#include "descent/low_determinants.hpp"
#include "properties/rdm.hpp"

namespace mcdfci {

template <int Bits>
Kernels kernels_of_width() {
  Kernels kernels{};
  kernels.make_engine = [](std::shared_ptr<const Hamiltonian> hamiltonian, StepRules rules,
                           Team team) -> std::unique_ptr<Engine> {
    return std::make_unique<Descent<Bits>>(std::move(hamiltonian), rules, std::move(team));
  };
  kernels.memory_costs = [](int norb, int electrons, int roots) {
    // A member stands in the set and in the rows of both its strings. Its diagonal, the hash
    // indices and its share of the strings' own lists were measured, as they vary with the load.
    constexpr std::size_t kIndices = 30;
    constexpr std::size_t kStringLists = 10;
    MemoryCosts costs;
    costs.member_index = 3 * sizeof(Determinant<Bits>) + kIndices + kStringLists * electrons;
    costs.member = costs.member_index + 2 * sizeof(double) * roots;
    costs.table_entry = sizeof(Determinant<Bits>) + sizeof(float) * (roots + 1);
    costs.link = 2 * sizeof(Element);  // its lists grow by doubling
    costs.stored_determinant = 2 * sizeof(std::uint64_t) * ((norb + 63) / 64);
    return costs;
  };
  kernels.low_determinants = [](const Hamiltonian& hamiltonian, bool paired, std::size_t quota) {
    const std::size_t words = hamiltonian.words();
    Buffer<std::uint64_t> result;
    for (const auto& determinant : LowDeterminantSearch<Bits>(hamiltonian, paired, quota).run()) {
      result.resize(result.size() + 2 * words, 0);
      determinant.store(result.end() - 2 * words, words);
    }
    return result;
  };
  kernels.density_matrices = DensityMatrices<Bits>::compute;
  kernels.owners = [](const std::uint64_t* rows, std::size_t count, std::size_t stride,
                      unsigned words, unsigned ranks, std::uint32_t* owners) {
    for (std::size_t row = 0; row < count; ++row) {
      owners[row] = Ranks::owner(Determinant<Bits>::load(rows + row * stride, words), ranks);
    }
  };
  kernels.merge_records = merge_records<Bits>;
  kernels.apply_one_body = apply_one_body<Bits>;
  kernels.spin_exchange_matrix = spin_exchange_matrix<Bits>;
  return kernels;
}

template Kernels kernels_of_width<MCDFCI_BITS>();

}  // namespace mcdfci
