"""Calculations of every kind that can be exported, and what PySCF makes of their states."""

import functools
from dataclasses import dataclass

import numpy as np
from oracles import as_dense, mean_field
from pyscf import fci, gto, mcscf, scf
from scipy.stats import ortho_group

from pyscf_mcdfci import MCDFCI, SparseVector
from pyscf_mcdfci._vectors.sparse import with_rotation


@dataclass
class Case:
    mc: object
    root: int
    energy: float
    nelec: tuple  # the active electrons
    cores: np.ndarray
    actives: np.ndarray


def case_of(mc, root=0, nelec=None):
    energy = np.ravel(getattr(mc, "e_states", mc.e_tot))[root]
    cores, actives = np.split(mc.mo_coeff[:, : mc.ncore + mc.ncas], [mc.ncore], axis=1)
    return Case(mc, root, energy, nelec or mc.nelecas, cores, actives)


def casci(mf, norb, nelec, **options):
    mc = mcscf.CASCI(mf, norb, nelec)
    mc.fcisolver = MCDFCI(mf.mol, conv_tol=1e-10, **options)
    return mc.run()


def dense():
    return case_of(casci(mean_field("h2o", symmetry=True), 4, 4))


def open_shell_casscf():
    mc = mcscf.CASSCF(mean_field("ch2"), 4, 4)
    mc.fcisolver = MCDFCI(mc.mol, dense_limit=0)
    return case_of(mc.run())


def excited_root():
    return case_of(casci(mean_field("h2o"), 4, 4, nroots=3, dense_limit=0), root=2)


def rotated():
    mc = casci(mean_field("h2o"), 4, (3, 1))
    rotation = ortho_group.rvs(4, random_state=1)
    own = fci.addons.transform_ci_for_orbital_rotation(mc.ci, 4, (3, 1), rotation)
    mc.ci = with_rotation(SparseVector.from_dense(own, 4, (3, 1)), rotation)
    return case_of(mc)


def mixed_spins():
    mc = mcscf.CASSCF(mean_field("lih"), 3, 2)
    solvers = [MCDFCI(mc.mol), MCDFCI(mc.mol, spin=2)]
    return case_of(mcscf.state_average_mix(mc, solvers, [0.5, 0.5]).run(), root=1, nelec=(2, 0))


def scattered_frozen_orbitals():
    mf = mean_field("h2o")
    solver = MCDFCI(mf, frozen=[0, 2, 5], conv_tol=1e-10).run()
    orbitals = mf.mo_coeff
    return Case(solver, 0, solver.e_tot, (3, 3), orbitals[:, [0, 2]], orbitals[:, [1, 3, 4, 6]])


def density_fitted():
    return case_of(casci(scf.RHF(mean_field("lih").mol).density_fit().run(), 3, 2))


def direct_with_pyscfs_solver():
    mol = gto.M(atom="Li 0 0 0; H 0.3 0.4 1.5", basis="6-31g", verbose=0)
    mc = mcscf.CASCI(scf.RHF(mol).run(), 3, 2).run()
    mc._scf._eri = None
    return case_of(mc)


KINDS = [
    functools.cache(kind)
    for kind in (
        dense,
        open_shell_casscf,
        excited_root,
        rotated,
        mixed_spins,
        scattered_frozen_orbitals,
        density_fitted,
        direct_with_pyscfs_solver,
    )
]


def vector_of(case):
    """Dense, over `case.actives`."""
    ci = case.mc.ci[case.root] if isinstance(case.mc.ci, list) else case.mc.ci
    return np.asarray(as_dense(ci, case.actives.shape[1], case.nelec))


def truncated_energy(mc, ndet):
    """Of a dense vector whose cut falls between coefficients of different size."""
    sizes = np.sort(np.abs(mc.ci).ravel())[::-1]
    assert sizes[ndet - 1] > 1.001 * sizes[ndet]
    cut = np.where(np.abs(mc.ci) >= sizes[ndet - 1], mc.ci, 0)
    h1e, ecore = mc.get_h1eff()
    energy = fci.direct_spin1.energy(h1e, mc.get_h2eff(), cut, mc.ncas, mc.nelecas)
    return ecore + energy / np.sum(cut**2)
