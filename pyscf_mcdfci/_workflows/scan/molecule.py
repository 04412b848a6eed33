"""Full CI of a whole molecule at each point."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import scf

from ..._plugin.meanfield import active_orbitals
from ..._runtime.types import Reals
from ..._vectors.sparse import rotation_of, with_rotation, without_rotation
from .meanfield import converge
from .method import Outcome
from .solvers import SolverRecipe, read_point
from .transport import Track, counterparts, irreps_of, nearest_orthogonal, same_atoms


@dataclass(frozen=True)
class WholeMolecule:
    recipe: SolverRecipe
    origin: None = None

    @property
    def nroots(self) -> int:
        return self.recipe.nroots

    def question(self) -> dict[str, Any]:
        return self.recipe.question()

    def solve(self, mol: Any, track: Track | None, ci: Any, extrapolate: bool) -> Outcome:
        moved = track.moved_to(mol) if track and same_atoms(track.mol, mol) else None
        mf = self._mean_field(mol, moved)
        orbitals = np.array(mf.mo_coeff)
        guess = None
        if track and moved and ci is not None and self._can_continue(moved, orbitals):
            active = active_orbitals(self.recipe.options.get("frozen"), orbitals.shape[1])
            old = moved.orbitals[:, active]
            new = orbitals[:, active] = counterparts(mf, active, old, [])
            if np.array_equal(irreps_of(track.mol, track.orbitals), irreps_of(mol, orbitals)):
                guess = [_carried(vector, old.T @ mf.get_ovlp() @ new) for vector in ci]
        solver = self.recipe.solver(mf, orbitals, dense_limit=0)
        solver.kernel(ci0=guess)
        point = read_point([solver], extrapolate, slice(None))
        vectors = solver.ci if self.nroots > 1 else [solver.ci]
        onward = Track(mol, np.asarray(mf.make_rdm1()), orbitals, orbitals)
        return Outcome(point, onward, vectors)

    def follow(self, mol: Any, track: Track) -> Track:
        return track.moved_to(mol)

    def _mean_field(self, mol: Any, moved: Track | None) -> Any:
        mf = scf.RHF(mol)
        # Full CI does not depend on the orbitals, unless some are frozen.
        frozen = not active_orbitals(self.recipe.options.get("frozen"), mol.nao).all()
        converge(mf, None if moved is None else moved.density, needed=frozen)
        return mf

    def _can_continue(self, moved: Track, orbitals: Reals) -> bool:
        """Not with options that make new orbitals, or that name the mean field's in their order."""
        options = self.recipe.options
        return (
            moved.orbitals.shape == orbitals.shape
            and not options.get("natural_orbitals")
            and options.get("orbsym") is None
            and isinstance(options.get("orbitals", "given"), str)
        )


def _carried(vector: Any, overlap: Reals) -> Any:
    """`overlap` is <old|new>. A vector with orbitals of its own keeps them as they were."""
    if (rotation := rotation_of(vector)) is None:
        return vector
    return with_rotation(without_rotation(vector), nearest_orthogonal(overlap.T @ rotation))
