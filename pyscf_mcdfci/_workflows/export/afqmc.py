"""A trial wave function for ipie's auxiliary-field quantum Monte Carlo."""

from typing import Any

import numpy as np

from ..._runtime.checks import check_number
from .integrals import Integrals
from .libraries import optional
from .state import state_of


def to_ipie(mc: Any, ndet: int | None = None, root: int = 0, *, cholesky_tol: float = 1e-10) -> Any:
    """ipie's `ParticleHole` trial of the `ndet` largest determinants, ready for `AFQMC.build`.

    `mc` is a CASCI, a CASSCF or an `MCDFCI(mf)`. The trial has two more attributes: `mo_coeff`,
    the orbitals that it is in, and `hamiltonian`, ipie's Hamiltonian of all electrons in those
    orbitals. No two-electron integral over atomic orbitals is off by more than `cholesky_tol`.
    """
    trials = optional("ipie.trial_wavefunction.particle_hole")
    hamiltonians = optional("ipie.hamiltonians.generic")
    check_number("cholesky_tol", cholesky_tol)
    state = state_of(mc, ndet, root)
    integrals, orbitals, vector = Integrals(mc), state.orbitals, state.vector
    factors = integrals.factors(orbitals, cholesky_tol)
    hamiltonian = hamiltonians.Generic(
        np.array([integrals.one_body(orbitals)] * 2),
        np.ascontiguousarray(factors.reshape(len(factors), -1).T),
        integrals.constant,
    )
    if state.nelec[0] < state.nelec[1]:
        raise NotImplementedError(
            f"ipie needs at least as many alpha as beta electrons, not {state.nelec}: solve with "
            "the two counts exchanged"
        )
    occupied = [vector.alpha, vector.beta]
    # ipie puts the cores in itself, and then saves their work. It cannot if a spin has only cores.
    if min(state.root.nelec) == 0:
        occupied = [state.with_cores(rows) for rows in occupied]
    trial = trials.ParticleHole((vector.coefficients, *occupied), state.nelec, orbitals.shape[1])
    trial.half_rotate(hamiltonian)
    trial.hamiltonian, trial.mo_coeff = hamiltonian, orbitals
    return trial
