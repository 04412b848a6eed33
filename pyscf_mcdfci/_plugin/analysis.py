"""The solver's methods that describe a state."""

from typing import Any

import numpy as np

from .._properties import entropies
from .._runtime.types import Reals
from .._vectors.sparse import coefficients_of
from .vector_methods import VectorMethods


class AnalysisMethods(VectorMethods):
    """PySCF's state wrappers override none of these: they take one root's vector."""

    def orbital_entropies(self, ci: Any, norb: int, nelec: Any) -> Reals:
        """s_i = -sum w ln w over the four occupations of each of the caller's orbitals: (norb,).

        A vector with a `rotation` needs its two-body density matrix for that.
        """
        with self._reading([ci], norb, nelec) as ((share,), group, rotation):
            if rotation is None:
                return entropies.orbital_entropies(share, norb, group)
            norm = entropies.checked_norm(float(group.sum(np.sum(coefficients_of(share) ** 2))))
        one, (two,) = self._density_matrices([ci], norb, nelec, 1)
        alpha, beta = np.einsum("sii->si", one) / norm
        return entropies.entropies_from_occupations(
            alpha, beta, np.einsum("iiii->i", two) / 2 / norm
        )

    def mutual_information(self, ci: Any, norb: int, nelec: Any) -> Reals:
        """s_i + s_j - s_ij with a zero diagonal, of shape (norb, norb).

        For a vector with a `rotation`, i and j are its own orbitals and not the caller's.
        """
        with self._reading([ci], norb, nelec) as ((share,), group, _):
            return entropies.mutual_information(share, norb, group)
