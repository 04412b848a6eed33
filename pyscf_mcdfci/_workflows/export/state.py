"""What every export starts from: one whole vector, and the molecular orbitals that it is in."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._plugin.meanfield import active_orbitals, occupied_masks
from ..._plugin.solver import MCDFCI
from ..._runtime.checks import check_count
from ..._runtime.ranks import Group
from ..._runtime.types import Electrons, Integers, Reals
from ..._vectors.shares import leading_part
from ..._vectors.sparse import SparseVector
from ..root import Root, root_of


@dataclass(frozen=True)
class State:
    mf: Any
    orbitals: Reals  # over the atomic orbitals: the doubly occupied, the active, and the empty
    ncore: int
    vector: SparseVector  # over the active ones, by falling size, normalised and without rotation
    root: Root
    group: Group  # the ranks that export it together

    @property
    def active(self) -> slice:
        return slice(self.ncore, self.ncore + self.root.norb)

    @property
    def nelec(self) -> Electrons:
        """With the cores."""
        return self.ncore + self.root.nelec[0], self.ncore + self.root.nelec[1]

    def with_cores(self, occupied: Integers) -> Integers:
        """Rows of `vector.alpha` or `beta` over all orbitals. The cores come first in every
        determinant, so no relative sign changes."""
        cores = np.broadcast_to(np.arange(self.ncore), (len(occupied), self.ncore))
        return np.hstack([cores, occupied + self.ncore])


def state_of(mc: Any, ndet: int | None, root: int) -> State:
    if ndet is not None:
        check_count("ndet", ndet)
    chosen = root_of(mc, root)
    space = chosen.norb, chosen.nelec
    with chosen.reader._reading([chosen.ci], *space) as ((share,), group, rotation):
        orbitals, ncore = group.from_leader(lambda: _ordered_orbitals(mc, chosen.norb))
        leading = leading_part(share, *space, group, ndet or len(share))
    state = State(mc._scf, orbitals, ncore, leading.truncated(ndet or len(leading)), chosen, group)
    if rotation is not None:
        orbitals[:, state.active] = orbitals[:, state.active] @ rotation
    return state


def _ordered_orbitals(mc: Any, norb: int) -> tuple[Reals, int]:
    """A copy without PySCF's tags, and the number of cores."""
    mf = mc._scf
    if mf is None or mc.mo_coeff is None:
        raise ValueError(
            "this solver was given integrals, and does not know their orbitals: pass the CASCI or "
            "CASSCF object that it serves, or solve with MCDFCI(mf).run()"
        )
    if np.ndim(mc.mo_coeff[0]) == 2:
        raise NotImplementedError("exports need restricted orbitals: start from RHF or ROHF")
    if hasattr(mf.mol, "pbc_intor"):
        raise NotImplementedError("exports take molecules, not periodic cells")
    orbitals = np.array(mc.mo_coeff, dtype=float)
    if not isinstance(mc, MCDFCI):
        return orbitals, int(mc.ncore)
    active = active_orbitals(mc.frozen, orbitals.shape[1])
    if active.sum() != norb:
        raise ValueError(
            f"frozen={mc.frozen!r} leaves {active.sum()} orbitals, and the vector has {norb}: run "
            "the solver again"
        )
    cores = ~active & occupied_masks(mf, getattr(mf, "nelec", mf.mol.nelec), active)[1]
    spaces = [orbitals[:, members] for members in (cores, active, ~active & ~cores)]
    return np.hstack(spaces), int(cores.sum())
