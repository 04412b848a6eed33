"""Better orbitals: the same accuracy from fewer determinants, or from fewer orbitals."""

from typing import Any

import numpy as np
from pyscf import lib, mcscf, mp, scf

from ._model.problem import is_integer
from ._solver import MCDFCI
from ._vectors.rdm import natural_rotation


def optimised_orbitals(mf: Any, norb: int, **options: Any) -> Any:
    """Full CI in the best `norb` orbitals of the mean field's basis, with all electrons active.

    That is CASSCF without core orbitals, started from MP2 natural orbitals. `options` go to
    MCDFCI. Returns PySCF's converged CASSCF object: the energy is its `e_tot`, the orbitals are
    `mo_coeff[:, :norb]`, and the solver is its `fcisolver`.
    """
    if not isinstance(mf, scf.hf.RHF) or mf.mo_coeff is None:
        raise ValueError("optimised_orbitals needs an RHF or ROHF mean field that has been run")
    least, most = max(mf.mol.nelec), mf.mo_coeff.shape[1]
    if not is_integer(norb) or not least <= norb <= most:
        raise ValueError(f"norb={norb!r}: give a number of orbitals from {least} to {most}")
    mc = mcscf.CASSCF(mf, norb, mf.mol.nelec)
    mc.fcisolver = MCDFCI(mf.mol, **options)
    mc.kernel(_mp2_natural_orbitals(mf))
    return mc


def _mp2_natural_orbitals(mf: Any) -> Any:
    dm1 = np.asarray(mp.MP2(mf).run(verbose=0).make_rdm1())
    orbsym = np.asarray(mf.get_orbsym()) if mf.mol.symmetry else None
    rotation, labels = natural_rotation(dm1.sum(axis=0) if dm1.ndim == 3 else dm1, orbsym)
    orbitals = mf.mo_coeff @ rotation
    return orbitals if labels is None else lib.tag_array(orbitals, orbsym=labels)
