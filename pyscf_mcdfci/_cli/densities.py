"""Density matrices in the file's orbitals: `--rdm`, `--output` and the natural occupations."""

import argparse
import os

import numpy as np
from numpy.typing import NDArray

from .._files.atomic import writable_path
from .._files.densities import write_densities
from .._files.fcidump import Fcidump
from .._plugin.solver import MCDFCI
from .._runtime.advice import OptionError, option
from .._runtime.ranks import group_of
from .._runtime.types import Reals
from .._vectors.sparse import SparseVector
from .report import Report
from .states import is_unrestricted, root_vectors

_OTHER_FILES = {"file": "the FCIDUMP file", "chkfile": "the checkpoint", "plot": "the plot"}


def check_output(options: argparse.Namespace) -> None:
    """Raises now what would otherwise cost the user a calculation, or a file."""
    given = option("output", options.output)
    path = writable_path(options.output, given)
    for name, role in _OTHER_FILES.items():
        if (other := getattr(options, name)) is not None and os.path.realpath(other) == path:
            raise OptionError(given, f" is {role} too: choose another name")
    if os.path.exists(path) and not (os.path.isfile(path) and os.access(path, os.W_OK)):
        raise OptionError(given, " is no file that may be replaced: choose another name")


def two_body_bytes(dump: Fcidump) -> float:
    """What one root's dm2 takes, with the copies that are made of it."""
    return 8.0 * dump.norb**4 * (6 if is_unrestricted(dump) else 1)


def natural_occupations(
    solver: MCDFCI, vector: SparseVector, dump: Fcidump, overlap: Reals
) -> list[float]:
    """The eigenvalues of the spin-traced dm1, falling. `overlap` is <alpha p|beta q>."""
    alpha, beta = solver.make_rdm1s(vector, dump.norb, dump.nelec)
    total = alpha + overlap @ beta @ overlap.T
    return [float(x) for x in np.linalg.eigvalsh(total)[::-1].clip(0, 2)]


def write_output(
    options: argparse.Namespace, solver: MCDFCI, dump: Fcidump, report: Report
) -> None:
    """All ranks compute, and the first writes."""
    roots = (_matrices(solver, vector, dump, options.rdm) for vector in root_vectors(solver))
    if not group_of(solver.comm).leads:
        for matrices in roots:
            matrices.clear()
        return
    try:
        write_densities(
            os.path.realpath(options.output),
            roots,
            [root.energy for root in report.roots],
            dump.norb,
            dump.nelec,
            converged=report.stop_reason == "converged",
        )
    except OSError as error:
        raise OSError(error.errno, error.strerror, options.output) from None


def _matrices(solver: MCDFCI, vector: SparseVector, dump: Fcidump, order: int) -> list[Reals]:
    given = (vector, dump.norb, dump.nelec)
    if is_unrestricted(dump):
        blocks = solver.make_rdm12s(*given) if order == 2 else [solver.make_rdm1s(*given)]
        return [np.array(spins) for spins in blocks]
    matrices = list(solver.make_rdm12(*given)) if order == 2 else [solver.make_rdm1(*given)]
    if dump.real_orbitals is not None:
        _to_complex_orbitals(matrices, dump.real_orbitals)
    return matrices


def _to_complex_orbitals(matrices: list[Reals], orbitals: NDArray[np.complex128]) -> None:
    """dm2[i,j,k,l] = Re sum of U*[i,a] U[j,b] U*[k,c] U[l,d] dm2[a,b,c,d], and dm1 likewise.

    The real part belongs to the even mixture of the state and its conjugate, whose energy is the
    same. That is the state itself unless its level is degenerate. It works in place, since each
    real orbital mixes at most two of the file's.
    """
    matrices[0] = (orbitals @ matrices[0] @ orbitals.conj().T).real
    groups = [list(group) for group in {tuple(np.flatnonzero(row)) for row in orbitals}]
    for dm2 in matrices[1:]:
        for left in groups:
            for right in groups:
                u, v = orbitals[np.ix_(left, left)], orbitals[np.ix_(right, right)]
                half = np.einsum("ia,jb,abcd->ijcd", u.conj(), v, dm2[np.ix_(left, right)])
                dm2[np.ix_(left, right)] = (orbitals.conj() @ half @ orbitals.T).real
