// NumPy's integrals as the core reads them.
#pragma once

#include "bindings/arrays.hpp"
#include "model/hamiltonian.hpp"

namespace mcdfci::bindings {

inline Integrals integrals_view(const std::vector<Reals>& one_body,
                                const std::vector<Reals>& two_body,
                                const Array<std::uint8_t>& labels, std::array<int, 2> electrons,
                                double spin_penalty) {
  const py::ssize_t norb = labels.size();
  const py::ssize_t npair = norb * (norb + 1) / 2;
  const bool restricted = two_body.size() == 1;
  words_for(static_cast<int>(norb));
  require(one_body.size() == (restricted ? 1 : 2) && (restricted || two_body.size() == 3),
          "integrals must be (h,) and (eri,), or (a, b) and (aa, ab, bb)");
  require(one_body.front().size() == norb * norb && one_body.back().size() == norb * norb &&
              two_body.front().size() == npair * (npair + 1) / 2 &&
              two_body.back().size() == two_body.front().size() &&
              (restricted || two_body[1].size() == npair * npair),
          "the integrals have the wrong size");
  require(std::min(electrons[0], electrons[1]) >= 0 && std::max(electrons[0], electrons[1]) <= norb,
          "the electrons do not fit");
  return {static_cast<int>(norb),
          electrons,
          labels.data(),
          {one_body.front().data(), one_body.back().data()},
          {two_body.front().data(), two_body.back().data()},
          restricted ? nullptr : two_body[1].data(),
          spin_penalty};
}

}  // namespace mcdfci::bindings
