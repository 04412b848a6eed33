"""The Hamiltonian that a calculation solved, in any of its orbitals."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import ao2mo, lib
from pyscf.mcscf import df

from ..._plugin.solver import MCDFCI
from ..._runtime.types import Reals

# A pivot is taken from the columns at hand only while it is this near the largest of all. A tiny
# one would blow up rounding errors.
_PIVOT_SPAN = 1e-2


class Integrals:
    """Density-fitted where the calculation's were, and a model's own if the mean field has one."""

    def __init__(self, mc: Any) -> None:
        if any(hasattr(holder, "with_solvent") for holder in (mc, mc._scf)):
            raise NotImplementedError(
                "a solvent's field depends on the state, so no set of integrals gives this "
                "energy: export a calculation in the gas phase"
            )
        owner: Any = mc._scf if isinstance(mc, MCDFCI) else mc
        self.constant = float(owner.energy_nuc())
        self._hcore = np.asarray(owner.get_hcore())
        self._fitted = mc.with_df if isinstance(mc, df._DFCAS) else None
        self._mol, self._stored = mc._scf.mol, mc._scf._eri

    def one_body(self, orbitals: Reals) -> Reals:
        return np.asarray(orbitals.T @ self._hcore @ orbitals)

    def two_body(self, orbitals: Reals) -> Reals:
        """(pq|rs) over the pairs p >= q and r >= s."""
        if self._fitted:
            eri = self._fitted.ao2mo(orbitals)
        else:
            eri = ao2mo.full(self._mol if self._stored is None else self._stored, orbitals)
        return np.asarray(ao2mo.restore(4, eri, orbitals.shape[1]))

    def factors(self, orbitals: Reals, tolerance: float) -> Reals:
        """L[x, p, q], with (pq|rs) = sum_x L[x, p, q] L[x, r, s]."""
        if self._fitted:
            packed = np.vstack([np.array(block) for block in self._fitted.loop()])
        elif self._stored is None:
            packed = _cholesky(*_direct_columns(self._mol), tolerance)
        else:
            matrix = ao2mo.restore(4, self._stored, len(orbitals))
            packed = _cholesky(matrix.diagonal(), lambda pair: ([pair], matrix[[pair]]), tolerance)
        return np.asarray(orbitals.T @ lib.unpack_tril(packed) @ orbitals)


# Given a pair of atomic orbitals: the pairs that are computed along with it, and their integrals.
_Columns = Callable[[int], tuple[Any, Reals]]


def _direct_columns(mol: Any) -> tuple[Reals, _Columns]:
    """The diagonal (mn|mn), and columns that are computed by pairs of shells when asked for."""
    bounds = mol.ao_loc_nr()
    spans = [slice(*bounds[shell : shell + 2]) for shell in range(mol.nbas)]
    shell_of = np.repeat(np.arange(mol.nbas), np.diff(bounds))
    rows, columns = np.tril_indices(mol.nao)
    pair_of = lib.square_mat_in_trilu_indices(mol.nao)
    diagonal = np.zeros(len(rows))
    for i, j in zip(*np.tril_indices(mol.nbas), strict=True):
        block = mol.intor_by_shell("int2e", (i, j, i, j))
        diagonal[pair_of[spans[i], spans[j]]] = np.einsum("mnmn->mn", block)

    def of_shells(pair: int) -> tuple[Any, Reals]:
        i, j = shell_of[rows[pair]], shell_of[columns[pair]]
        shells = (i, i + 1, j, j + 1, 0, mol.nbas, 0, mol.nbas)
        block = mol.intor("int2e", shls_slice=shells, aosym="s2kl")
        return pair_of[spans[i], spans[j]].ravel(), block.reshape(-1, len(rows))

    return diagonal, of_shells


def _cholesky(diagonal: Reals, columns: _Columns, tolerance: float) -> Reals:
    """Pivoted, until no integral is off by more than `tolerance`: shape (vectors, pairs)."""
    left = np.array(diagonal)
    vectors, count = np.zeros((1, len(left))), 0
    while (largest := left.max()) > tolerance:
        pairs, block = columns(int(left.argmax()))
        while left[pairs].max() > max(tolerance, _PIVOT_SPAN * largest):
            place = int(left[pairs].argmax())
            if count == len(vectors):
                vectors = np.vstack([vectors, np.zeros_like(vectors)])
            residual = block[place] - vectors[:count, pairs[place]] @ vectors[:count]
            vectors[count] = residual / np.sqrt(left[pairs[place]])
            left -= vectors[count] ** 2
            count += 1
    if left.min() < -max(tolerance, 1e-10):
        raise NotImplementedError(
            f"the two-electron integrals are not positive (a Cholesky pivot is {left.min():.1e}), "
            "as with an attractive U, and so have no real factors"
        )
    return vectors[: max(count, 1)]
