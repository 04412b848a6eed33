"""Takes the points of a scan in order, here or on an executor, and saves them as they come."""

import contextlib
import os
from collections.abc import Generator, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from queue import SimpleQueue
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.lib import logger
from pyscf.mcscf import casci
from scipy.sparse import csgraph

from .active_space import ActiveSpace, check_same_atoms
from .method import Method, Outcome
from .molecule import WholeMolecule
from .saved import SavedPoint
from .solvers import SolverRecipe
from .table import ScanPoint, ScanTable, failed_point
from .transport import Track, superposition

_ORIGIN = -1  # stands for the prepared object, where a point's index is expected


@dataclass
class _Step:
    index: int
    mol: Any
    source: int  # the point that it starts from
    saved: SavedPoint | None = None
    point: ScanPoint | None = None


def scan(
    mol: Any,
    geometries: Iterable[Any],
    *,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    extrapolate: bool = True,
    nroots: int | None = None,
    ss: float | None = None,
    **options: Any,
) -> ScanTable:
    """The lowest state, or the lowest `nroots`, at each geometry.

    `mol` is a molecule, for full CI in restricted Hartree-Fock orbitals, or a CASCI or CASSCF
    object, whose active space is carried along and which is left as it is. `ss` is S(S + 1) of the
    states wanted, and `options` go to MCDFCI. Without `wfnsym`, states of all irreps count.

    A geometry is what `mol.set_geom_` takes, in the molecule's unit. Points run in turn, each from
    a neighbour's result, or else side by side on `executor`. Converged points are saved in `folder`
    as they come, and a later scan takes them from there.
    """
    mol, method = _method(mol, options if nroots is None else options | {"nroots": nroots}, ss)
    steps = _route(method.origin, [mol.set_geom_(atoms, inplace=False) for atoms in geometries])
    if folder is not None:
        question = method.question()
        for step in steps:
            step.saved = SavedPoint(folder, step.mol, extrapolate, question)
            step.point = step.saved.point()
    if executor is None:
        finished = _in_turn(method, steps, extrapolate)
    else:
        finished = _side_by_side(executor, method, steps, extrapolate)
    with contextlib.closing(finished):
        for step, outcome in finished:
            _record(step, outcome, keep_track=method.origin is not None)
    return ScanTable(step.point for step in sorted(steps, key=lambda s: s.index) if step.point)


def _method(subject: Any, options: dict[str, Any], ss: float | None) -> tuple[Any, Method]:
    if isinstance(subject, casci.CASBase):
        return subject.mol, ActiveSpace(subject, options, ss)
    if not isinstance(subject, gto.MoleBase):
        raise TypeError(
            f"scan takes a molecule, or a CASCI or CASSCF object, not {type(subject).__name__}"
        )
    recipe = SolverRecipe({}).updated(options, ss)
    recipe.check()
    return subject, WholeMolecule(recipe)


def _route(origin: Track | None, molecules: list[Any]) -> list[_Step]:
    """In the given order; or from a prepared geometry outwards, by the shortest steps."""
    if origin is None:
        return [_Step(index, mol, index - 1) for index, mol in enumerate(molecules)]
    for mol in molecules:
        check_same_atoms(origin.mol, mol)
    nodes = [origin.mol, *molecules]
    lengths = np.zeros((len(nodes),) * 2)
    for first, second in zip(*np.triu_indices(len(nodes), 1), strict=True):
        # A zero would mean no edge, and a constant does not change the tree.
        lengths[first, second] = 1 + superposition(nodes[first], nodes[second])[1]
    lengths[0, 1:] += 1e-6  # a point at the prepared geometry is the better start: it has a vector
    tree = csgraph.minimum_spanning_tree(lengths)
    order, sources = csgraph.depth_first_order(tree, 0, directed=False)
    return [_Step(int(node) - 1, nodes[node], int(sources[node]) - 1) for node in order[1:]]


def _record(step: _Step, outcome: Outcome, keep_track: bool) -> None:
    point = step.point = outcome.point
    try:
        if step.saved and point.stop_reason == "converged":
            step.saved.save(point, outcome.track if keep_track else None)
    except OSError as error:
        logger.warn(step.mol, "Scan point %d could not be saved: %s", step.index, error)
    if point.failure is not None:
        logger.warn(step.mol, "Scan point %d failed: %s", step.index, point.failure)


def _saved_track(step: _Step) -> Track | None:
    return step.saved.track() if step.saved and step.point else None


def _in_turn(
    method: Method, steps: list[_Step], extrapolate: bool
) -> Generator[tuple[_Step, Outcome], None, None]:
    tracks: dict[int, Track | None] = {_ORIGIN: method.origin}
    latest = None  # only one point's vectors are held
    for step in steps:
        track = tracks[step.source]
        if step.point is not None:
            tracks[step.index] = _saved_track(step) or track
            continue
        ci = latest.ci if latest and latest.track is track else None
        try:
            latest = method.solve(step.mol, track, ci, extrapolate)
        except Exception as error:  # one bad geometry must not cost the others
            latest = Outcome(failed_point(error, method.nroots))
        tracks[step.index] = latest.track or track
        yield step, latest


def _side_by_side(
    executor: Executor, method: Method, steps: list[_Step], extrapolate: bool
) -> Generator[tuple[_Step, Outcome], None, None]:
    """An active space is followed from mean field to mean field here, as the points go out."""
    # Callbacks rather than as_completed, which only takes the standard library's own futures.
    done: SimpleQueue[tuple[_Step, Any]] = SimpleQueue()
    tracks: dict[int, Track | None] = {_ORIGIN: method.origin}
    sources, futures = {step.source for step in steps}, []
    try:
        for step in steps:
            track = tracks[step.source]
            tracks[step.index] = _saved_track(step) or track
            if step.point is not None:
                continue
            futures.append(executor.submit(_solve_alone, method, step.mol, track, extrapolate))
            futures[-1].add_done_callback(lambda future, step=step: done.put((step, future)))  # type: ignore[misc]
            if track is not None and step.index in sources:
                with contextlib.suppress(Exception):  # the point itself reports the failure
                    tracks[step.index] = method.follow(step.mol.copy(), track)
        for _ in futures:
            step, future = done.get()
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome(failed_point(error, method.nroots))
            yield step, outcome
    finally:
        for future in futures:
            future.cancel()


def _solve_alone(method: Method, mol: Any, track: Track | None, extrapolate: bool) -> Outcome:
    return replace(method.solve(mol, track, None, extrapolate), ci=None)
