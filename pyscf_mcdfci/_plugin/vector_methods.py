"""The half of PySCF's solver interface that reads a given vector, in either form."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.fci import direct_spin1, spin_op
from pyscf.lib import logger

from .._model.problem import check_electrons, check_orbitals, make_problem
from .._properties.costs import folded_for_reading
from .._properties.dense import array_density_matrices, array_spin_square
from .._properties.rdm import density_matrices, in_callers_orbitals, undo_normal_order
from .._properties.spin import spin_square_matrix
from .._runtime.checks import check_count
from .._runtime.memory import effective_limit
from .._runtime.ranks import ALONE, Group, group_of
from .._runtime.settings import Settings
from .._runtime.types import Electrons, Reals
from .._sector.workspace import rayleigh_quotient
from .._vectors.expansion import Expansion, merge
from .._vectors.rotation import in_common_orbitals
from .._vectors.shares import gathered, leading_part
from .._vectors.sparse import (
    SparseVector,
    checked_dense,
    coefficients_of,
    is_share,
    is_sparse,
    leading_determinants,
    with_rotation,
)
from .densities import Densities, digest
from .intent import calling_log

_SpinPair = tuple[Reals, Reals]

# PySCF's arrays are read string by string, unless they are large and nearly all zeros. Beyond this
# many orbitals the result's own memory has to be looked at.
_SMALL_ARRAY, _MOST_ZEROS_PER_ELEMENT = 5000, 150
_MOST_ARRAY_ORBITALS = 32


def _reads_as_array(ci: Any, norb: int) -> bool:
    return bool(
        norb <= _MOST_ARRAY_ORBITALS
        and isinstance(ci, np.ndarray)
        and not is_sparse(ci)
        and (ci.size < _SMALL_ARRAY or np.count_nonzero(ci) * _MOST_ZEROS_PER_ELEMENT > ci.size)
    )


class VectorMethods(direct_spin1.FCIBase):  # type: ignore[misc]
    """PySCF's state wrappers override these methods, so none of them calls another."""

    comm: Any = None
    _densities: Densities | None = None

    def make_rdm1s(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> _SpinPair:
        """dm1[p,q] = <q+ p> for alpha and for beta."""
        alpha, beta = self._density_matrices([fcivec], norb, nelec, 0)[0]
        return alpha, beta

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> Reals:
        """The spin-traced dm1[p,q] = <q+ p>."""
        if (known := self._remembered(fcivec, norb, nelec)) is not None:
            return known.dm1.copy()
        return np.asarray(self._density_matrices([fcivec], norb, nelec, 0)[0].sum(axis=0))

    def make_rdm12(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True
    ) -> _SpinPair:
        """The spin-traced dm1, and dm2[p,q,r,s] = <p+ r+ s q>."""
        return self._spin_traced([fcivec], norb, nelec, reorder)

    def make_rdm2(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True
    ) -> Reals:
        """The dm2 of `make_rdm12`; under state averaging, the average."""
        return np.asarray(self.make_rdm12(fcivec, norb, nelec, link_index, reorder)[1])

    def make_rdm12s(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None, reorder: bool = True
    ) -> tuple[_SpinPair, tuple[Reals, Reals, Reals]]:
        """The spin blocks (a, b) of dm1 and (aa, ab, bb) of dm2."""
        return self._spin_blocks([fcivec], norb, nelec, reorder)

    def trans_rdm1s(
        self, cibra: Any, ciket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> _SpinPair:
        """dm1[p,q] = <bra| q+ p |ket> for alpha and for beta."""
        alpha, beta = self._density_matrices([cibra, ciket], norb, nelec, 0)[0]
        return alpha, beta

    def trans_rdm1(
        self, cibra: Any, ciket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> Reals:
        """The spin-traced dm1[p,q] = <bra| q+ p |ket>."""
        return np.asarray(self._density_matrices([cibra, ciket], norb, nelec, 0)[0].sum(axis=0))

    def trans_rdm12(
        self,
        cibra: Any,
        ciket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> _SpinPair:
        """The spin-traced dm1, and dm2[p,q,r,s] = <bra| p+ r+ s q |ket>."""
        return self._spin_traced([cibra, ciket], norb, nelec, reorder)

    def trans_rdm12s(
        self,
        cibra: Any,
        ciket: Any,
        norb: int,
        nelec: Any,
        link_index: Any = None,
        reorder: bool = True,
    ) -> tuple[_SpinPair, tuple[Reals, Reals, Reals, Reals]]:
        """The spin blocks (a, b) of dm1 and (aa, ab, ba, bb) of dm2."""
        dm1, (aa, ab, bb) = self._spin_blocks([cibra, ciket], norb, nelec, reorder)
        return dm1, (aa, ab, ab.transpose(2, 3, 0, 1).copy(), bb)

    def spin_square(
        self, fcivec: Any, norb: int, nelec: Any, mo_coeff: Any = None, ovlp: Any = 1
    ) -> tuple[float, float]:
        """<S^2> and 2S + 1. Unrestricted orbitals need `mo_coeff` (a, b) and their `ovlp`."""
        if mo_coeff is not None:
            dm1, dm2 = self._spin_blocks([fcivec], norb, nelec, True)
            square = float(spin_op.spin_square_general(*dm1, *dm2, mo_coeff, ovlp)[0])
        elif (known := self._known_spin_square(fcivec)) is not None:
            square = known
        elif _reads_as_array(fcivec, self._space(norb, nelec)[0]) and fcivec.size > _SMALL_ARRAY:
            space = self._space(norb, nelec)
            square = max(
                array_spin_square(checked_dense(fcivec, *space), space, self._threads()), 0
            )
        else:
            with self._reading([fcivec], norb, nelec) as (shares, group, _):
                folded = self._folded(shares, norb, nelec, group, None)
                square = float(spin_square_matrix(folded, self._threads())[0, 0])
        return square, 2 * float(np.sqrt(square + 0.25))

    def large_ci(
        self, fcivec: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> list[tuple[float, Any, Any]]:
        """(coefficient, alpha, beta) for the determinants above `tol`, or else for the largest."""
        with self._reading([fcivec], norb, nelec) as ((share,), group, rotation):
            most = 1 + int(np.count_nonzero(np.abs(coefficients_of(share)) > tol))
            part = leading_part(share, *self._space(norb, nelec), group, most)
        if rotation is not None:
            self._logger(calling_log()).note(
                "(These determinants are in the solver's own orbitals: see ci.rotation.)"
            )
        found = leading_determinants(part, tol)
        if not return_strs:
            return found
        return [
            (value, *(bin(sum(1 << int(orbital) for orbital in string)) for string in strings))  # type: ignore[misc]
            for value, *strings in found
        ]

    def overlap(self, cibra: Any, ciket: Any, norb: int, nelec: Any) -> float:
        """<bra|ket> for two vectors in the same orbitals of the caller's."""
        with self._reading([cibra, ciket], norb, nelec) as (shares, group, _):
            return float(merge(shares, *self._space(norb, nelec), group).gram()[0, 1])

    def gather(self, fcivec: Any, norb: int | None = None, nelec: Any = None) -> Any:
        """The whole of a vector that `comm` has spread, on every rank; any other as it is.

        `norb` and `nelec` default to those of the last result.
        """
        if isinstance(fcivec, list | tuple):
            return [self.gather(vector, norb, nelec) for vector in fcivec]
        if not is_share(fcivec):
            return fcivec
        space = self._space(self.norb if norb is None else norb, nelec or self.nelec)
        with self._reading([fcivec], *space) as ((share,), group, rotation):
            return with_rotation(gathered(share, *space, group), rotation)

    def energy(
        self, h1e: Any, eri: Any, fcivec: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> float:
        """<c|H|c>, without a constant and without the penalty of `fix_spin_`."""
        problem = make_problem(h1e, eri, norb, nelec, spin=self.spin)
        if problem.restricted and not is_sparse(fcivec):
            return problem.electronic_energy(*self._spin_traced([fcivec], norb, nelec, True))
        with self._reading([fcivec], norb, nelec) as ((share,), group, rotation):
            settings = Settings(1e-12, self._threads(), self._memory_limit(), group=group)
            norm = float(group.sum(share.overlap(share)))
            if rotation is not None and not problem.restricted:
                raise NotImplementedError("a vector with a rotation needs restricted integrals")
            common = group.from_leader(
                lambda: problem if rotation is None else problem.rotated(rotation)
            )
            return norm * rayleigh_quotient(common, settings, share) if norm else 0.0

    def _logger(self, verbose: Any = None) -> Any:
        """Writes where the calling part of PySCF does."""
        if not group_of(self.comm).leads:
            return logger.Logger(self.stdout, logger.QUIET)
        if isinstance(verbose, logger.Logger):
            return verbose
        stdout = getattr(calling_log(), "stdout", self.stdout)
        return logger.Logger(stdout, self.verbose if verbose is None else verbose)

    def _known_spin_square(self, fcivec: Any) -> float | None:
        return None

    def _threads(self) -> int:
        # PySCF bundles its own OpenMP runtime, so its thread count has to be passed on by hand.
        threads = lib.num_threads() if self.threads is None else self.threads
        check_count("threads", threads, most=1024)
        return int(threads)

    def _space(self, norb: Any, nelec: Any) -> tuple[int, Electrons]:
        return check_orbitals(norb), check_electrons(nelec, self.spin, norb)

    def _group_for(self, vectors: list[Any]) -> Group:
        """Whole vectors are read by each rank for itself, so one rank alone may ask about them."""
        return group_of(self.comm) if any(map(is_share, vectors)) else ALONE

    @contextlib.contextmanager
    def _reading(
        self, vectors: list[Any], norb: Any, nelec: Any
    ) -> Iterator[tuple[list[SparseVector], Group, Reals | None]]:
        """This rank's shares, their ranks, and the rotation of the orbitals that they are in."""
        group = self._group_for(vectors)
        with group.together():
            shares, rotation = in_common_orbitals(vectors, self._space(norb, nelec), group)
            yield shares, group, rotation

    def _folded(
        self, shares: list[SparseVector], norb: int, nelec: Any, group: Group, blocks: int | None
    ) -> Expansion:
        return folded_for_reading(
            shares,
            self._space(norb, nelec),
            group,
            two_body_blocks=blocks,
            threads=self._threads(),
            max_memory=self._memory_limit(),
        )

    def _density_matrices(
        self, vectors: list[Any], norb: int, nelec: Any, blocks: int
    ) -> _SpinPair:
        space = self._space(norb, nelec)
        if all(_reads_as_array(vector, space[0]) for vector in vectors):
            arrays = [checked_dense(vector, *space) for vector in vectors]
            return array_density_matrices(arrays, space, blocks, self._threads())
        with self._reading(vectors, norb, nelec) as (shares, group, rotation):
            folded = self._folded(shares, norb, nelec, group, blocks)
            shares.clear()
            one, two = density_matrices(folded, blocks, self._threads())
            return in_callers_orbitals(one, rotation), in_callers_orbitals(two, rotation)

    def _memory_limit(self) -> float:
        return effective_limit(self._asked_memory())[0]

    def _asked_memory(self) -> float:
        return float(self.max_memory)

    def _remembered(self, fcivec: Any, norb: int, nelec: Any) -> Densities | None:
        known, space = self._densities, self._space(norb, nelec)
        if known is None or not Densities.worthwhile(fcivec, norb):
            return None
        return known if self._group_for([fcivec]).all(known.key == digest(fcivec, *space)) else None

    def _spin_traced(self, vectors: list[Any], norb: int, nelec: Any, reorder: bool) -> _SpinPair:
        known = self._remembered(vectors[0], norb, nelec) if len(vectors) == 1 else None
        if known is not None:
            dm1, dm2 = known.dm1.copy(), known.dm2.copy()
        else:
            one, two = self._density_matrices(vectors, norb, nelec, 1)
            dm1, dm2 = one.sum(axis=0), two[0]
            if len(vectors) == 1 and Densities.worthwhile(vectors[0], norb):
                self._densities = Densities(
                    digest(vectors[0], *self._space(norb, nelec)), dm1.copy(), dm2.copy()
                )
        if not reorder:
            undo_normal_order(dm1, dm2)
        return dm1, dm2

    def _spin_blocks(
        self, vectors: list[Any], norb: int, nelec: Any, reorder: bool
    ) -> tuple[_SpinPair, tuple[Reals, Reals, Reals]]:
        (alpha, beta), (aa, ab, bb) = self._density_matrices(vectors, norb, nelec, 3)
        if not reorder:
            undo_normal_order(alpha, aa)
            undo_normal_order(beta, bb)
        return (alpha, beta), (aa, ab, bb)
