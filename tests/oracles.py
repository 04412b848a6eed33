"""Problems, and answers to them that owe nothing to the engine."""

import functools

import numpy as np
from pyscf import ao2mo, fci, gto, mcscf, scf

MOLECULES = {
    "h2o": ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", 0),
    "n2": ("N 0 0 0; N 0 0 1.1", 0),
    "n2_stretched": ("N 0 0 0; N 0 0 2.4", 0),
    "c2": ("C 0 0 0; C 0 0 1.24", 0),
    "c2_stretched": ("C 0 0 0; C 0 0 1.8", 0),
    "o2": ("O 0 0 0; O 0 0 1.21", 2),
    "co2": ("O 0 0 -1.16; C 0 0 0; O 0 0 1.16", 0),
    "ch2": ("C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42", 2),
    "oh": ("O 0 0 0; H 0 0 0.97", 1),
    "lih": ("Li 0 0 0; H 0 0 1.6", 0),
    "h8_stretched": ("; ".join(f"H 0 0 {2.2 * site}" for site in range(8)), 0),
}


@functools.cache
def mean_field(name, basis="sto-3g", symmetry=False):
    atom, spin = MOLECULES[name]
    mol = gto.M(atom=atom, basis=basis, spin=spin, symmetry=symmetry, verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-12)


@functools.cache
def active_space(name, basis, norb, nelec):
    """h1e, eri and ecore, in symmetry-adapted orbitals."""
    mc = mcscf.CASCI(mean_field(name, basis, True), norb, nelec)
    h1e, ecore = mc.get_h1eff()
    return h1e, ao2mo.restore(1, mc.get_h2eff(), norb), ecore


def random_integrals(norb, seed):
    random = np.random.default_rng(seed)
    h1e = random.normal(size=(norb, norb))
    pairs = random.normal(size=(norb * (norb + 1) // 2,) * 2)
    return (h1e + h1e.T) / 2, ao2mo.restore(1, (pairs + pairs.T) / 8, norb)


def hubbard(sites, u, ring=True):
    h1e = -np.eye(sites, k=1) - np.eye(sites, k=-1)
    if ring:
        h1e[0, -1] = h1e[-1, 0] = -1
    eri = np.zeros((sites,) * 4)
    eri[(range(sites),) * 4] = u
    return h1e, eri


def dense_hamiltonian(h1e, eri, norb, nelec):
    """The whole matrix, in the order of PySCF's dense vector."""
    module = fci.direct_spin1 if np.ndim(h1e) == 2 else fci.direct_uhf
    addresses, block = module.pspace(h1e, eri, norb, nelec, np=10**6)
    matrix = np.empty_like(block)
    matrix[np.ix_(addresses, addresses)] = block
    return matrix


def exact_levels(h1e, eri, norb, nelec):
    return np.linalg.eigvalsh(dense_hamiltonian(h1e, eri, norb, nelec))


def as_dense(ci, norb, nelec):
    return ci.to_dense(norb, nelec) if hasattr(ci, "to_dense") else ci


def rayleigh_quotient(h1e, eri, ci, norb, nelec):
    dense = as_dense(ci, norb, nelec)
    return fci.direct_spin1.energy(h1e, eri, dense, norb, nelec) / np.sum(dense**2)


def anderson_chain(sites=8):
    h1e = -np.eye(sites, k=1) - np.eye(sites, k=-1)
    h1e[0, 1] = h1e[1, 0] = -0.5
    h1e[0, 0] = -2
    eri = np.zeros((sites,) * 4)
    eri[0, 0, 0, 0] = 4
    return h1e, eri


def tight_fci(h1e, eri, norb, nelec, **options):
    solver = fci.direct_spin1.FCI().set(conv_tol=1e-14, conv_tol_residual=1e-9, lindep=1e-20)
    return solver.set(max_cycle=500, verbose=0).kernel(h1e, eri, norb, nelec, **options)
