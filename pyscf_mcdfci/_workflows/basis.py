"""Better orbitals: the same accuracy from fewer determinants, or from fewer orbitals."""

from typing import Any

import numpy as np
from pyscf import lib, mcscf, mp, scf
from pyscf.lib.exceptions import PointGroupSymmetryError

from .._plugin.solver import MCDFCI
from .._properties.rdm import natural_rotation
from .._runtime.checks import is_integer

_LEAST_GAP = 0.1  # hartree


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
    try:
        mc.kernel(_mp2_natural_orbitals(mf))
    except PointGroupSymmetryError as error:
        raise PointGroupSymmetryError(
            f"the best norb={norb} orbitals do not have the symmetry {mf.mol.groupname} ({error}): "
            "build the molecule with a subgroup, such as symmetry='D2h' or 'C2v'"
        ) from error
    return mc


def _mp2_natural_orbitals(mf: Any) -> Any:
    """The occupied ones, then the others by the energy that each brings.

    That is about its occupation times its gap. By occupation alone the orbitals that correlate
    core electrons would be left out, and CASSCF does not find them by itself.
    """
    # For an open shell, both spins' densities are over the restricted orbitals.
    reference = mf.to_uhf() if isinstance(mf, scf.rohf.ROHF) else mf
    dm1 = np.asarray(mp.MP2(reference).run(verbose=0).make_rdm1())
    dm1 = dm1.sum(axis=0) if dm1.ndim == 3 else dm1
    orbsym = np.asarray(mf.get_orbsym()) if mf.mol.symmetry else None
    rotation, labels = natural_rotation(dm1, orbsym)
    gaps = mf.mo_energy @ rotation**2 - mf.mo_energy[mf.mo_occ > 0].max()
    worth = np.diag(rotation.T @ dm1 @ rotation) * np.maximum(gaps, _LEAST_GAP)
    worth[: max(mf.mol.nelec)] = np.inf
    order = np.argsort(-worth.round(10), kind="stable")
    orbitals = mf.mo_coeff @ rotation[:, order]
    return orbitals if labels is None else lib.tag_array(orbitals, orbsym=labels[order])
