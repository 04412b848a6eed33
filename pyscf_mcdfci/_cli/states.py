"""Which states the flags and the file ask for, and what the states found are like."""

import numpy as np
from pyscf.fci import addons

from .._files.fcidump import Fcidump
from .._plugin.solver import MCDFCI
from .._runtime.advice import OptionError
from .._runtime.ranks import group_of
from .._runtime.types import Reals
from .._vectors.shares import leading_part, own_share
from .._vectors.sparse import (
    SparseVector,
    coefficients_of,
    determinants_of,
    occupied_orbitals,
    without_rotation,
)
from .overlap import spin_overlap
from .report import Determinant

_MOST_LEADING = 8
_LEAST_LEADING = 0.01


def is_unrestricted(dump: Fcidump) -> bool:
    return isinstance(dump.h1e, tuple)


def fix_multiplicity(solver: MCDFCI, multiplicity: int, dump: Fcidump) -> None:
    if is_unrestricted(dump):
        raise OptionError("--multiplicity needs a restricted file, and this one is unrestricted")
    total, ms2 = sum(dump.nelec), dump.nelec[0] - dump.nelec[1]
    possible = range(abs(ms2) + 1, min(total, 2 * dump.norb - total) + 2, 2)
    if multiplicity not in possible:
        raise OptionError(
            f"--multiplicity {multiplicity} is impossible for {total} electrons in {dump.norb} "
            f"orbitals with MS2={ms2}: choose from {', '.join(map(str, possible))}, or change --ms2"
        )
    addons.fix_spin_(solver, shift=0.2, ss=(multiplicity**2 - 1) / 4)


def root_vectors(solver: MCDFCI) -> list[SparseVector]:
    return list(solver.ci) if isinstance(solver.ci, list) else [solver.ci]


def leading_parts(solver: MCDFCI) -> list[SparseVector]:
    """Enough of each root to describe it in its own orbitals, on every rank."""
    group, space = group_of(solver.comm), (solver.norb, solver.nelec)
    return [
        leading_part(
            own_share(without_rotation(ci), *space, group), *space, group, 4 * _MOST_LEADING
        )
        for ci in root_vectors(solver)
    ]


def irreps(solver: MCDFCI, dump: Fcidump) -> list[int | None]:
    """As the file's numbers."""
    return [
        None if irrep is None else int(irrep) + dump.label_base for irrep in solver.irreps or ()
    ]


def largest_determinants(vector: SparseVector) -> list[Determinant]:
    values = coefficients_of(vector)
    sizes = np.abs(values)
    places = np.flatnonzero(sizes >= min(_LEAST_LEADING, sizes.max() / 2))
    places = places[np.argsort(-sizes[places].round(10), kind="stable")[:_MOST_LEADING]]
    alpha, beta = (occupied_orbitals(determinants_of(vector)[places, spin]) + 1 for spin in (0, 1))
    return list(map(Determinant, values[places].tolist(), alpha.tolist(), beta.tolist()))


def spin_overlap_of(dump: Fcidump) -> Reals | None:
    """<alpha p|beta q>, or None for an unrestricted file whose integrals do not fix it."""
    # With electrons of one spin only, the overlap does not enter.
    if not is_unrestricted(dump) or min(dump.nelec) == 0:
        return np.eye(dump.norb)
    return spin_overlap(dump.norb, *dump.eri)


def spin_squares(solver: MCDFCI, dump: Fcidump, overlap: Reals) -> list[float]:
    orbitals = (np.eye(dump.norb), overlap) if is_unrestricted(dump) and min(dump.nelec) else None
    return [
        max(solver.spin_square(vector, dump.norb, dump.nelec, orbitals)[0], 0.0)
        for vector in root_vectors(solver)
    ]
