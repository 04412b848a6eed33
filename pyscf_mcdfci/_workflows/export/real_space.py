"""A multi-determinant wave function for PyQMC's real-space quantum Monte Carlo."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf import scf

from .state import state_of


def to_pyqmc(mc: Any, ndet: int | None = None, root: int = 0) -> dict[str, Any]:
    """The arguments of PyQMC's wave function: `Slater(**to_pyqmc(mc))`.

    `mc` is a CASCI, a CASSCF or an `MCDFCI(mf)`. The keys are `mol`, with the state's spin; `mf`
    and `mc`, which hold the orbitals that the state is in; and `determinants`, the `ndet` largest
    as (coefficient, [alpha orbitals, beta orbitals]), cores included.
    """
    state = state_of(mc, ndet, root)
    vector, (alpha, beta) = state.vector, state.nelec
    mol = state.mf.mol.copy()
    if mol.nao != len(state.orbitals):
        raise ValueError("PyQMC needs orbitals in space, and this model has no atomic basis")
    # The orbitals need not be symmetric, and PyQMC places as many electrons as the molecule has.
    mol.symmetry = False
    mol.charge, mol.spin = mol.charge + mol.nelectron - alpha - beta, alpha - beta
    occupied = [state.with_cores(rows).tolist() for rows in (vector.alpha, vector.beta)]
    mf = scf.hf.RHF(mol) if alpha == beta else scf.rohf.ROHF(mol)
    mf.mo_coeff, mf.mo_energy = state.orbitals, np.zeros(state.orbitals.shape[1])
    leading = np.array(occupied[0][0] + occupied[1][0])
    mf.mo_occ = np.bincount(leading, minlength=len(mf.mo_energy)).astype(float)
    space = SimpleNamespace(
        mo_coeff=state.orbitals, ncore=state.ncore, ncas=state.root.norb, nelecas=state.root.nelec
    )
    rows = zip(vector.coefficients.tolist(), *occupied, strict=True)
    determinants = [(value, strings) for value, *strings in rows]
    return {"mol": mol, "mf": mf, "mc": space, "determinants": determinants}
