"""CASCI or CASSCF at each point, in the active space of a prepared object.

The calculation's orbitals are held as a fixed mixture of a frame of mean-field orbitals. At a new
geometry the frame is found again by overlap, and the same mixture of it is taken. So canonical
orbitals stay canonical spaces, and AVAS or CASSCF orbitals relax as the mean field does.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf.mcscf import addons, newton_casscf

from ..._runtime.types import Integers, Reals
from .meanfield import converge
from .method import Outcome
from .prepared import description, frozen_copy, optimises_orbitals, thawed
from .solvers import SolverRecipe, read_point
from .table import ScanPoint
from .transport import Track, aligned, counterparts, irreps_of, root_of_overlap, same_atoms

_CORE, _ACTIVE, _EXTERNAL = range(3)
# A mean-field orbital with less weight than this outside one space lies in that space.
_STRAY_WEIGHT = 1e-8
# Saved points are told apart by this many moments of their spaces, to this many decimals: coarse
# enough for the noise between two runs of one script.
_MOMENTS, _DECIMALS = 3, 3


class ActiveSpace:
    def __init__(self, mc: Any, options: dict[str, Any], ss: float | None) -> None:
        self._frozen = frozen_copy(mc)
        self._callback = getattr(mc, "callback", None)
        self._description = description(mc)
        self._optimises = optimises_orbitals(mc)
        self._read_states(mc, options, ss)
        for recipe in self._recipes:
            recipe.check()
        self._active = slice(mc.ncore, mc.ncore + mc.ncas)
        self.origin, self._partitions = self._first_track(mc)

    @property
    def nroots(self) -> int:
        return 1 if self._state is not None else sum(recipe.nroots for recipe in self._recipes)

    def question(self) -> dict[str, Any]:
        mol = self.origin.mol
        orbitals = root_of_overlap(mol) @ self.origin.orbitals
        probes = np.sin(np.outer(1 + np.arange(_MOMENTS), np.arange(mol.nao) ** 2 + 1))
        spaces = orbitals[:, : self._active.start], orbitals[:, self._active]
        moments = [np.sum((probes @ space) ** 2, axis=1) for space in spaces]
        return {
            "object": self._description,
            "prepared_at": mol.atom_coords().round(9) + 0.0,
            "spaces": np.round(moments, _DECIMALS),
            "solvers": [recipe.question() for recipe in self._recipes],
            "states": [self._weights, self._state],
        }

    def follow(self, mol: Any, track: Track) -> Track:
        return self._carried(thawed(self._frozen, mol)._scf, track)

    def solve(self, mol: Any, track: Track | None, ci: Any, extrapolate: bool) -> Outcome:
        track = track or self.origin
        mc = thawed(self._frozen, mol)
        start = self._carried(mc._scf, track)
        irreps = irreps_of(mol, start.orbitals[:, self._active])
        if not np.array_equal(irreps, irreps_of(track.mol, track.orbitals[:, self._active])):
            ci = None
        mc = self._with_solvers(mc)
        if mol.symmetry:
            mc.fcisolver.orbsym = irreps
        mc._scf.mo_coeff = None  # or PySCF would ask for the irrep of the mean field
        if self._callback is not None:
            mc.callback = self._callback
        mc.kernel(start.orbitals, ci)
        onward = Track(mol, start.density, start.frame, np.asarray(mc.mo_coeff))
        return Outcome(self._point(mc, extrapolate), onward, self._all_vectors(mc))

    def _read_states(self, mc: Any, options: dict[str, Any], ss: float | None) -> None:
        solver = mc.fcisolver
        if misplaced := [name for name in ("frozen", "natural_orbitals") if options.get(name)]:
            raise ValueError(
                f"{misplaced[0]} is for a scan of a whole molecule: drop it, since the "
                f"{type(mc).__name__} object sets the orbitals"
            )
        self._mixed = isinstance(solver, addons.StateAverageMixFCISolver)
        averaged = isinstance(solver, addons.StateAverageFCISolver)
        self._weights = [float(weight) for weight in solver.weights] if averaged else None
        self._state = None
        if isinstance(solver, addons.StateSpecificFCISolver):
            self._state = int(solver.nroots) - 1
        options = dict(options)
        if averaged or self._state is not None:
            own = len(self._weights) if self._weights else 1
            if (asked := options.pop("nroots", own)) != own:
                raise ValueError(
                    f"nroots={asked!r}, but the object is set up for {own} of them: drop nroots, "
                    "or call state_average_ with that many weights"
                )
        if self._mixed and (ss is not None or {"wfnsym", "spin"} & set(options)):
            raise ValueError(
                "under state_average_mix_ each solver has its own states: set ss, spin and wfnsym "
                "on those solvers, not in scan"
            )
        solvers = solver.fcisolvers if self._mixed else [solver]
        self._recipes = [SolverRecipe.like(each, mc.mol).updated(options, ss) for each in solvers]
        if self._optimises and not averaged and self.nroots > 1:
            self._weights = [1 / self.nroots] * self.nroots

    def _first_track(self, mc: Any) -> tuple[Track, list[Integers]]:
        """Also returns the partitions of the frame that are to be kept, the coarser first."""
        mf, mol = mc._scf, mc.mol
        spaces = None if mf.mo_coeff is None else self._canonical_spaces(mf, mc.mo_coeff)
        if spaces is None and not (mf.converged and mf.mo_coeff is not None):
            mf = thawed(self._frozen, mol)._scf
            converge(mf, None, needed=not self._optimises)
            spaces = self._canonical_spaces(mf, mc.mo_coeff)
        orbitals = np.array(mf.mo_coeff if mc.mo_coeff is None else mc.mo_coeff)
        track = Track(mol, np.asarray(mf.make_rdm1()), np.array(mf.mo_coeff), orbitals)
        filling = np.rint(mf.mo_occ).astype(int)
        if spaces is None or self._optimises:
            return track, [filling]
        return track, [spaces, 3 * spaces + filling]

    def _canonical_spaces(self, mf: Any, orbitals: Reals | None) -> Integers | None:
        """The space that holds each mean-field orbital, or None if some lie across two."""
        orbitals = mf.mo_coeff if orbitals is None else orbitals
        squares = (mf.mo_coeff.T @ mf.get_ovlp() @ orbitals) ** 2
        weights = np.zeros((3, len(squares)))
        weights[_CORE] = squares[:, : self._active.start].sum(axis=1)
        weights[_ACTIVE] = squares[:, self._active].sum(axis=1)
        weights[_EXTERNAL] = 1 - weights.sum(axis=0)
        return weights.argmax(axis=0) if weights.max(axis=0).min() > 1 - _STRAY_WEIGHT else None

    def _carried(self, mf: Any, track: Track) -> Track:
        """Runs the mean field."""
        mol = mf.mol
        check_same_atoms(track.mol, mol)
        moved = track.moved_to(mol)
        whole = self._active == slice(0, mol.nao)
        converge(mf, moved.density, needed=not (self._optimises or whole))
        if mf.mo_coeff.shape != moved.frame.shape:
            raise NotImplementedError(
                f"the basis has {mf.mo_coeff.shape[1]} independent functions here and "
                f"{moved.frame.shape[1]} at the neighbouring point: take out its most diffuse ones"
            )
        found = counterparts(mf, slice(None), moved.frame, self._partitions)
        frame = aligned(mol, found, moved.frame, self._partitions[-1])
        mixture = moved.frame.T @ mf.get_ovlp() @ moved.orbitals
        return Track(mol, np.asarray(mf.make_rdm1()), frame, frame @ mixture)

    def _with_solvers(self, mc: Any) -> Any:
        solvers = [recipe.solver(mc.mol) for recipe in self._recipes]
        for solver in solvers:
            optimised = isinstance(solver.orbitals, str) and solver.orbitals != "given"
            if optimised and not isinstance(mc, newton_casscf.CASSCF):
                solver.dense_limit = 0  # only the sparse form takes its rotation to the next point
        mc.fcisolver = solvers[0]
        if self._mixed:
            return addons.state_average_mix(mc, solvers, self._weights)
        if self._weights is not None:
            return addons.state_average(mc, self._weights)
        return mc if self._state is None else addons.state_specific(mc, self._state)

    def _all_vectors(self, mc: Any) -> Any:
        return mc.ci if self._state is None else mc.fcisolver.ci

    def _point(self, mc: Any, extrapolate: bool) -> ScanPoint:
        solvers = mc.fcisolver.fcisolvers if self._mixed else [mc.fcisolver]
        roots = slice(self._state, None)
        own = np.hstack([solver.eci for solver in solvers])[roots]
        shift = float(np.mean(mc.e_tot) - np.average(own, weights=self._weights))
        point = read_point(solvers, extrapolate, roots, shift)
        if self._optimises and not mc.converged and point.stop_reason == "converged":
            return replace(point, stop_reason="max_cycle_macro")
        return point


def check_same_atoms(prepared: Any, mol: Any) -> None:
    if not same_atoms(prepared, mol):
        raise ValueError(
            f"a geometry has the atoms {mol.elements}, and the active space was prepared for "
            f"{prepared.elements}: list the same atoms in the same order"
        )
