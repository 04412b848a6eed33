"""Reads PySCF's ways of asking for a state: `ci0`, `orbsym`, `wfnsym` and `fix_spin_`."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyscf import symm
from pyscf.lib.exceptions import PointGroupSymmetryError, WfnSymmetryError

from .._files.checkpoint import Checkpoint
from .._model.angular import LINEAR_GROUPS, axial_generator, irrep_momentum
from .._model.problem import Problem, space_shape
from .._model.symmetry import determinant_labels
from .._model.target import Target, make_spin_target
from .._properties.spin import axial_square_matrix
from .._runtime.checks import check_count, check_number, is_integer
from .._runtime.ranks import ALONE, Group
from .._runtime.settings import MAX_ROOTS
from .._runtime.types import Electrons, Integers, Reals
from .._vectors.expansion import merge
from .._vectors.ladder import with_projection
from .._vectors.rotation import as_guesses
from .._vectors.shares import leading_part
from .._vectors.sparse import (
    SparseVector,
    as_sparse,
    coefficients_of,
    determinants_of,
    is_sparse,
    rotation_of,
    with_rotation,
    without_rotation,
)
from .densities import Densities
from .intent import point_group
from .origins import origin_of
from .result import Result

# This many of its largest determinants tell the symmetry of a vector.
_TELLING_SIZE = 2000


@dataclass(frozen=True)
class Request:
    problem: Problem
    target: Target
    dense: bool  # the form of the result
    given: list[Any] = field(default_factory=list)  # the vectors of ci0
    guesses: list[SparseVector] = field(default_factory=list)  # this rank's shares of them
    rotation: Reals | None = None  # the orbitals of the guesses
    checkpoint: Checkpoint | None = None
    earlier: Result | None = None  # the one that ci0 is from, if that is known
    in_casscf: bool = False  # whether the integrals have changed by a step of CASSCF's own
    densities: Densities | None = None
    follow: bool = False  # whether to take ci0 for the right states, without trying others

    def continued(self) -> Result | None:
        """The earlier result, if it answered a question of the same kind."""
        earlier = self.earlier
        return earlier if earlier and earlier.leads_to(self.problem, self.target) else None

    def inherited_gap(self) -> float:
        earlier = self.continued()
        return 0.0 if earlier is None else earlier.gap - self.problem.drift_from(earlier.problem)

    def continuing(self, earlier: Result, group: Group) -> "Request":
        guesses, rotation = _guesses(list(earlier.vectors), earlier, self.problem, group)
        return replace(
            self, given=list(earlier.vectors), guesses=guesses, rotation=rotation, earlier=earlier
        )


def _guesses(
    given: list[Any], earlier: Result | None, problem: Problem, group: Group
) -> tuple[list[SparseVector], Reals | None]:
    """A dense vector that was solved for in other orbitals is short only in those."""
    space = problem.norb, problem.nelec
    if earlier is None or earlier.inner is None or earlier.rotation is None or is_sparse(given[0]):
        return as_guesses(given, space, group)
    vectors = earlier.engine_vectors(group)[: len(given)]
    held = problem.norb, earlier.engine_electrons
    return [with_projection(v, *held, problem.nelec, group) for v in vectors], earlier.rotation


def make_request(
    solver: Any,
    problem: Problem,
    group: Group,
    ci0: Any,
    nroots: Any,
    orbsym: Any,
    wfnsym: Any,
) -> Request:
    check_number("dense_limit", solver.dense_limit, zero_allowed=True)
    space = problem.norb, problem.nelec
    checkpoint = ci0 if isinstance(ci0, Checkpoint) else None
    given = [] if checkpoint else listed_guesses(ci0, *space)
    earlier = origin_of(given, group)
    if earlier is not None and (earlier.problem.norb, earlier.problem.nelec) != space:
        earlier = None
    guesses, rotation = _guesses(given, earlier, problem, group)
    telling = telling_part(guesses, rotation, *space, group)
    earlier_irrep = None if earlier is None else earlier.target.irrep
    target = group.from_leader(
        lambda: _make_target(solver, problem, nroots, orbsym, wfnsym, telling, earlier_irrep)
    )
    if None not in (earlier_irrep, target.irrep) and earlier_irrep != target.irrep:
        raise WfnSymmetryError(
            f"ci0 is an earlier result, of irrep {earlier_irrep}, and wfnsym now asks for "
            f"{target.irrep}: drop ci0 (in mcscf, set mc.ci = None) to solve for the new one"
        )
    # PySCF's functions for dense vectors stop at 63 orbitals.
    dense = math.prod(space_shape(*space)) <= solver.dense_limit and problem.norb < 64
    return Request(problem, target, dense, given, guesses, rotation, checkpoint, earlier)


def telling_part(
    shares: list[SparseVector], rotation: Reals | None, norb: int, nelec: Electrons, group: Group
) -> list[SparseVector]:
    """Enough of the first vector, if there is one, to tell its symmetry on any rank."""
    parts = [leading_part(share, norb, nelec, group, _TELLING_SIZE) for share in shares[:1]]
    return [with_rotation(part, rotation) for part in parts]


def listed_guesses(ci0: Any, norb: int, nelec: Electrons) -> list[Any]:
    """The vectors in `ci0`, each as it was given. PySCF passes booleans for "no vector"."""
    if callable(ci0):
        ci0 = ci0()
    if ci0 is None or isinstance(ci0, bool | np.bool_):
        return []
    size = math.prod(space_shape(norb, nelec))
    if isinstance(ci0, np.ndarray):
        stacked = ci0.ndim == 3 if is_sparse(ci0) else ci0.ndim > 1 and ci0.size == len(ci0) * size
        return (
            list(ci0)
            if stacked and len(ci0) > 1
            else [ci0[0] if ci0.ndim == 3 and stacked else ci0]
        )
    if isinstance(ci0, list | tuple):
        if all(item is None or isinstance(item, np.ndarray | bool | np.bool_) for item in ci0):
            return [item for item in ci0 if isinstance(item, np.ndarray)]
        return listed_guesses(np.asarray(ci0), norb, nelec)
    raise TypeError(
        f"ci0={ci0!r}: give a CI vector, a list of them, or the result of load(checkpoint_path)"
    )


def _make_target(
    solver: Any,
    problem: Problem,
    nroots: Any,
    orbsym: Any,
    wfnsym: Any,
    guesses: list[SparseVector],
    guess_irrep: int | None,
) -> Target:
    """`guess_irrep` is that of the guesses if it is known; reordered orbitals would disguise it."""
    check_count("nroots", nroots, most=MAX_ROOTS)
    spin = None
    if getattr(solver, "ss_penalty", None):
        if not problem.restricted:
            raise NotImplementedError(
                "fix_spin_ needs restricted orbitals, in which S^2 is known: use RHF or ROHF ones"
            )
        spin = make_spin_target(problem, solver.ss_penalty, solver.ss_value)
    labels = _checked_orbsym(orbsym, problem.norb)
    group = point_group(solver)
    axial = None
    if labels is not None and group in LINEAR_GROUPS and problem.restricted:
        axial = axial_generator(problem, labels)
        if axial is None:
            raise PointGroupSymmetryError(
                f"orbsym={labels.tolist()} holds only one orbital of a degenerate pair, which "
                f"{group} does not allow: add its partner, or use symmetry='D2h' or 'C2v'"
            )
    irrep = None
    if wfnsym is not None or not solver._any_irrep:
        if wfnsym is None and labels is not None and group is not None:
            wfnsym = guess_irrep
        irrep = resolve_irrep(solver, problem.norb, problem.nelec, labels, wfnsym, guesses, axial)
    if irrep is not None and irrep >= 10 and axial is None and group != "SO3":
        raise ValueError(
            f"wfnsym={wfnsym!r} is an irrep of a linear molecule: give the solver a mol with Dooh "
            "or Coov symmetry, or use the subgroup's irrep (the id modulo 10)"
        )
    return Target(
        int(nroots), labels, irrep, axial if axial is not None and axial.any() else None, spin
    )


def resolve_irrep(
    solver: Any,
    norb: int,
    nelec: Electrons,
    orbsym: Integers | None,
    wfnsym: Any,
    guesses: list[SparseVector],
    axial: Reals | None = None,
) -> int | None:
    """PySCF's rule where the molecule has symmetry switched on; otherwise None, for any irrep."""
    group = point_group(solver)
    if wfnsym is not None:
        if orbsym is None:
            raise ValueError(
                f"wfnsym={wfnsym!r} needs the orbitals' irreps: build the molecule with "
                "symmetry=True, or set orbsym"
            )
        return _irrep_id(wfnsym, group)
    if orbsym is None or group is None:
        return None
    if guesses and np.any(coefficients_of(guesses[0])):
        return irrep_of(guesses[0], norb, nelec, Target(orbsym=orbsym, axial=axial))
    lone = [int(irrep) for irrep in orbsym[min(nelec) : max(nelec)]]
    irrep = int(np.bitwise_xor.reduce([label % 10 for label in lone], initial=0, dtype=int))
    if group in LINEAR_GROUPS:
        irrep += abs(sum(symm.basis.linearmole_irrep2momentum(label) for label in lone)) // 2 * 10
    return irrep


def irrep_of(vector: SparseVector, norb: int, nelec: Electrons, labelled: Target) -> int | None:
    """Of a whole vector, by the labels of the caller's orbitals; None if its own mix those."""
    if (rotation := rotation_of(vector)) is not None:
        labelled, vector = replace(labelled, irrep=None).rotated(rotation), without_rotation(vector)
    if labelled.orbsym is None:
        return None
    largest = np.argsort(-np.abs(coefficients_of(vector)), kind="stable")[:_TELLING_SIZE]
    irrep = int(determinant_labels(determinants_of(vector)[largest[:1]], labelled.orbsym % 10)[0])
    if labelled.axial is None:
        return irrep
    leading = merge([as_sparse(vector[largest], norb, nelec)], norb, nelec, ALONE)
    square = axial_square_matrix(leading, labelled.axial)[0, 0] / leading.gram()[0, 0]
    return irrep + 10 * max(0, round((math.sqrt(square) - irrep_momentum(irrep)) / 2))


def _checked_orbsym(orbsym: Any, norb: int) -> Integers | None:
    if orbsym is None or len(orbsym) == 0:
        return None
    labels = np.asarray(orbsym)
    if labels.shape != (norb,):
        raise ValueError(
            f"orbsym has the shape {labels.shape}, but there are {norb} orbitals. If the active "
            "space changed, set fcisolver.orbsym = None so that PySCF labels it again"
        )
    if labels.dtype.kind not in "iu" or labels.min() < 0 or np.any(labels % 10 > 7):
        raise ValueError(
            f"orbsym={labels.tolist()}: give PySCF's irrep ids, which start at 0 (Molpro's numbers "
            "start at 1; symm.irrep_name2id converts names)"
        )
    return labels.astype(np.int64)


def _irrep_id(wfnsym: Any, group: str | None) -> int:
    if is_integer(wfnsym) and wfnsym >= 0 and wfnsym % 10 < 8:
        return int(wfnsym)
    if not isinstance(wfnsym, str):
        raise ValueError(f"wfnsym={wfnsym!r}: give an irrep's name, or its id in PySCF")
    if group is None:
        raise ValueError(
            f"wfnsym={wfnsym!r} is a name, and the point group is unknown: give the solver a mol "
            "with symmetry=True, or give the irrep's id"
        )
    try:
        return int(symm.irrep_name2id(group, wfnsym))
    except (KeyError, ValueError, RuntimeError) as error:
        raise PointGroupSymmetryError(
            f"wfnsym={wfnsym!r} is no irrep of {group}: use a name from that group"
        ) from error
