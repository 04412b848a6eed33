"""Makes trials and improves them: by more determinants, and by better orbitals for those."""

import itertools
import math
from dataclasses import replace

import numpy as np

from .._model.problem import Problem
from .._model.symmetry import Sector, determinant_labels
from .._model.target import Target
from .._runtime.context import Context
from .._runtime.memory import MEGABYTE, resident_bytes
from .._runtime.ranks import ALONE
from .._runtime.types import Flags, Integers, Reals
from .._sector.compression import warm_tau
from .._sector.workspace import Workspace, make_workspace
from .._states.driver import lowest_states
from .._vectors.expansion import Expansion, parity_parts
from .._vectors.solution import Start
from .determinants import as_determinants, diagonal_energies, occupations, recoupled
from .effort import Effort, affordable_evaluations
from .energy import FixedSetEnergy, Point
from .integrals import RotatingIntegrals
from .quasi_newton import descend
from .trial import Trial, heaviest, tail_error

# Links take 16 bytes each, and their buffer may be twice as long. They get this share of the room.
_MOST_LINKS, _LINK_BYTES, _LINK_SHARE = 2**24, 32, 1 / 2
# An optimisation ends once its last few steps have gained this share of the set's own error.
_WINDOW, _SETTLED = 3, 0.002
_LEAST_STEPS, _MOST_STEPS = 6, 30  # the fewest where there are many orbitals
# A set at most triples in one selection, since the ranking knows only the present members.
_MOST_GROWTH, _MOST_SELECTIONS = 3, 12
_NEAR_ENOUGH = 0.9  # of the size asked for: the rest is not worth another selection
# tau is lowered, a few times and by a limited factor, until b lists this many times as many
# determinants as are to be admitted. The list grows about as 1 / tau^2 at first.
_LEAST_CHOICE, _MOST_DEEPENINGS, _LARGEST_DEEPENING = 3, 4, 8
_BLOCK_TOLERANCE, _LEAST_BLOCK, _LARGEST_BLOCK = 1e-2, 128, 4096
_LOW_QUOTA = 8  # determinants of each label that the search for the lowest goes on from


class Refiner:
    """Works on one rank alone, in a context that the user does not see."""

    def __init__(self, problem: Problem, context: Context) -> None:
        self.problem, self.context = problem, context
        self.effort = Effort()
        self.integrals = RotatingIntegrals(problem, context.settings.threads)
        room = spare_bytes(problem, context)
        # A power of two, so that it does not follow small changes in the memory in use.
        fitting = math.floor(math.log2(max(_LINK_SHARE * room / _LINK_BYTES, 1)))
        self._most_links = int(min(_MOST_LINKS, 2**fitting))
        self.most_functions = math.inf  # that the links have had room for

    def solved(self, name: str, rotation: Reals, target: Target, size: int) -> Trial:
        """The lowest states in these orbitals, as far as `size` determinants tell."""
        problem, target = self.integrals.problem(rotation), target.rotated(rotation)
        aside = self.context.aside(callback=lambda record: record.ndet > size)
        solution = lowest_states(problem, target, Start(), aside)
        aside.raise_interruption()
        target = target.with_penalty(solution.penalty)
        labels = make_workspace(problem, target, aside.settings, had_room=True).labels
        error = float(solution.errors.mean())
        trial = Trial(name, rotation, target, labels, solution.parts, solution.energies, error)
        self.effort.add_descent(labels, trial.size * target.nroots)
        return trial

    def workspace(self, rotation: Reals, target: Target, labels: Integers | None) -> Workspace:
        """For a target that is in these orbitals already."""
        problem = self.integrals.problem(rotation)
        return make_workspace(problem, target, self.context.settings, labels=labels, had_room=True)

    def seeded(
        self, name: str, rotation: Reals, target: Target, occupied: Flags | None = None
    ) -> Trial | None:
        """One determinant to grow a state from, if one is at hand that the target admits.

        That is `occupied`, of shape (2, norb), or else the one of lowest energy. The target is in
        these orbitals already.
        """
        work = self.workspace(rotation, target, None)
        norb, nelec, parity = work.problem.norb, work.problem.nelec, int(work.problem.paired)
        low = occupations(work.hamiltonian.low_determinants(paired=False, quota=_LOW_QUOTA), norb)
        choices = low[np.argsort(diagonal_energies(low, self.integrals), kind="stable")]
        if occupied is not None:
            choices = np.vstack([[occupied], choices])
        labels = determinant_labels(as_determinants(choices), work.labels).tolist()
        admitted = choices[[target.admits(Sector(label, parity)) for label in labels]]
        if not len(admitted):
            return None
        words = as_determinants(recoupled(admitted[0], self.integrals)[None])
        part = Expansion(norb, nelec, 0, words, np.ones((1, 1)))
        if parity:
            part = parity_parts([part.unfolded(0)], norb, nelec, ALONE)[0]
        part = replace(part, values=np.ones((1, 1)))
        energies = np.array(work.engine(part).status().energies) + work.constant
        return Trial(name, rotation, target, work.labels, [part], energies, error=0.0)

    def grown(self, trial: Trial, size: int) -> Trial:
        """With about `size` basis functions, if it has fewer."""
        if trial.size >= size:
            return trial
        work = self.workspace(trial.rotation, trial.target, trial.labels)
        found = [_grown(work, part, size * part.size // trial.size) for part in trial.parts]
        parts, energies = zip(*found, strict=True)
        self.effort.add_growth(trial.labels, size * trial.target.nroots)
        grown = replace(trial, parts=list(parts), energies=np.hstack(energies) + work.constant)
        # Of a single determinant nothing is known, but that as much may be left as it has gained.
        return replace(grown, error=abs(trial.energy - grown.energy)) if trial.size == 1 else grown

    def optimised(self, trial: Trial, size: int, classes: Integers | None = None) -> Trial:
        """The lowest energy on its `size` heaviest basis functions, by rotations within classes."""
        classes = trial.classes if classes is None else classes
        spin, parts = trial.target.spin, heaviest(trial.parts, size)
        penalty, offset = (0.0, 0.0) if spin is None else (spin.penalty, spin.offset)
        energy = FixedSetEnergy(self.integrals, parts, classes, penalty, self._most_links)
        if (held := sum(part.size for part in energy.parts)) < sum(part.size for part in parts):
            self.most_functions = held
        start = Point(trial.rotation, [part.values for part in energy.parts])
        steps = min(max(affordable_evaluations(trial.classes, size), _LEAST_STEPS), _MOST_STEPS)
        values: list[float] = []
        for point, value in itertools.islice(descend(energy, start), steps):
            values.append(value / trial.target.nroots)
            pairs = zip(energy.parts, point.coefficients, strict=True)
            parts = [replace(part, values=columns) for part, columns in pairs]
            error, decay = tail_error(parts, energy.mean_gaps())
            enough = _SETTLED * max(error, self.context.settings.tolerance)
            if len(values) > _WINDOW and values[-1 - _WINDOW] - values[-1] < enough:
                break
            if self.context.timed_out():
                break
        self.effort.add_evaluations(energy.evaluations, classes, energy.links)
        energies = point.energies + self.problem.ecore + offset
        trial = replace(trial, rotation=point.rotation, parts=parts, energies=energies)
        return replace(trial, error=error, decay=decay)


def spare_bytes(problem: Problem, context: Context) -> float:
    """What max_memory leaves beside the integrals of a Refiner that has yet to fill them."""
    limit = min(context.settings.max_memory * MEGABYTE, 1e16)
    return limit - resident_bytes() - RotatingIntegrals.bytes_needed(problem.norb)


def _grown(work: Workspace, part: Expansion, size: int) -> tuple[Expansion, Reals]:
    """Admits the determinants of most gain, without the error estimates of a descent."""
    engine = work.engine(part)
    tau = warm_tau(part, work)
    for _ in range(_MOST_SELECTIONS):
        status = engine.status()
        count = min(max((_MOST_GROWTH - 1) * status.size, _LEAST_BLOCK), size - status.size)
        if status.size >= _NEAR_ENOUGH * size:
            break
        room = work.budget.allow(status, count, saves=False)
        engine.limit_table(room.table_bytes)
        engine.compress(tau)
        for _ in range(_MOST_DEEPENINGS):
            listed = max(engine.status().table_entries - status.size, 1)
            if listed >= _LEAST_CHOICE * count:
                break
            tau /= min(math.sqrt(2 * _LEAST_CHOICE * count / listed), _LARGEST_DEEPENING)
            engine.compress(tau)
        queued = engine.survey(
            count=room.growth,
            weights=[1.0] * part.columns,
            least_score=np.finfo(np.float32).tiny.item(),
            revisit_weight=0,
            grow=True,
        ).queued
        engine.set_tau(math.inf)
        block = min(max(queued // 2 + 1, _LEAST_BLOCK), _LARGEST_BLOCK)
        engine.advance(block_size=block, steps=queued, tolerance=_BLOCK_TOLERANCE, step_tolerance=0)
        if queued < count:
            break
    status = engine.status()
    determinants, values, _ = engine.store(most=status.size, with_products=False)
    return replace(part, determinants=determinants, values=values), np.array(status.energies)
