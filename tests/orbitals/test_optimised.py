"""orbitals="optimised" as a user meets it."""

import functools
import io
import os
import subprocess
import sys

import numpy as np
import pytest
from oracles import active_space, hubbard, mean_field, rayleigh_quotient
from pyscf import fci, gto, mcscf, scf
from pyscf.fci.addons import fix_spin_

from pyscf_mcdfci import MCDFCI
from pyscf_mcdfci._model.problem import make_problem
from pyscf_mcdfci._model.target import Target
from pyscf_mcdfci._orbitals import refiner, running, search, spin
from pyscf_mcdfci._runtime.context import Context
from pyscf_mcdfci._runtime.settings import Settings
from pyscf_mcdfci._states import regime


@pytest.fixture(autouse=True)
def sparse_engine_alone(monkeypatch):
    monkeypatch.setattr(regime, "KNOWABLE_SIZE", 0)
    monkeypatch.setattr(regime.Regime, "is_outrun", lambda *arguments: False)


def optimising(mol=None, **options):
    return MCDFCI(mol, **{"orbitals": "optimised", "dense_limit": 0, "verbose": 0, **options})


def up_to(ndet):
    return {"conv_tol": 1e-6, "callback": lambda record: record.ndet > ndet}


@functools.cache
def chain(atoms, spacing=2.8):
    atom = "; ".join(f"H 0 0 {spacing * n}" for n in range(atoms))
    mc = mcscf.CASCI(scf.RHF(gto.M(atom=atom, unit="bohr", verbose=0)).run(), atoms, atoms)
    return mc.get_h1eff()[0], mc.get_h2eff(), atoms, (atoms // 2,) * 2


def two_ions(shells, hopping, across=0.0):
    """Two half-filled shells under Hund's rule, coupled by hopping and by direct exchange."""
    norb = 2 * shells
    ion = np.arange(norb) // shells
    same = ion[:, None] == ion
    h1e = -hopping * (np.eye(norb, k=shells) + np.eye(norb, k=-shells))
    exchange = np.where(same, 0.03, across) * (1 - np.eye(norb))
    eri = np.zeros((norb,) * 4)
    p, q = np.indices((norb, norb))
    eri[p, p, q, q] = np.where(same, 0.6 - 2 * exchange, 0.1)
    eri[p, q, p, q] += exchange
    eri[p, q, q, p] += exchange
    return h1e, eri, norb, (shells, shells)


def test_a_chain_needs_far_fewer_determinants():
    plain = MCDFCI(verbose=0, dense_limit=0, **up_to(25000))
    higher = plain.kernel(*chain(12))[0]
    solver = optimising(**up_to(8000))
    energy, ci = solver.kernel(*chain(12))
    assert solver.ndet < plain.ndet and energy < higher - 5e-3
    h1e, eri, norb, nelec = chain(12)
    assert energy == pytest.approx(rayleigh_quotient(h1e, eri, ci, norb, nelec), abs=1e-9)


@pytest.mark.parametrize("nelec", [(4, 4), (5, 3), (3, 4)])
@pytest.mark.parametrize("nroots", [1, 3])
def test_energies_and_densities_are_exact_in_the_callers_orbitals(nelec, nroots):
    h1e, eri, _ = active_space("h2o", "6-31g", 7, 8)
    exact, vectors = fci.direct_spin1.kernel(h1e, eri, 7, nelec, nroots=nroots + 1, tol=1e-13)
    solver = optimising(nroots=nroots, conv_tol=1e-10)
    energies, ci = solver.kernel(h1e, eri, 7, nelec)
    assert np.atleast_1d(energies) == pytest.approx(exact[:nroots], abs=1e-8)
    lowest = ci if nroots == 1 else ci[0]
    assert np.abs(lowest.rotation - np.eye(7)).max() > 1e-3
    expected = fci.direct_spin1.make_rdm1(vectors[0], 7, nelec)
    assert solver.make_rdm1(lowest, 7, nelec) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("wfnsym", ["A1g", "E1ux", "E2gx"])
def test_an_irrep_is_kept(wfnsym):
    mf = mean_field("c2", symmetry=True)
    exact = mcscf.CASCI(mf, 8, 8)
    exact.fcisolver.wfnsym = wfnsym
    mc = mcscf.CASCI(mf, 8, 8)
    mc.fcisolver = optimising(mf.mol)
    mc.fcisolver.wfnsym = wfnsym
    assert mc.run().e_tot == pytest.approx(exact.run().e_tot, abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_an_impuritys_singlet_is_not_lost_to_its_triplet(seed):
    random = np.random.default_rng(seed)
    h1e, eri = hubbard(8, 0.0, ring=False)
    repulsion = random.uniform(4, 10)
    h1e[0, 0], eri[0, 0, 0, 0] = -repulsion / 2, repulsion
    h1e[0, 1] = h1e[1, 0] = -random.uniform(0.2, 0.6)
    exact = fci.direct_spin1.kernel(h1e, eri, 8, (4, 4), nroots=2, max_cycle=300)[0][0]
    energy = optimising(conv_tol=1e-4).kernel(h1e, eri, 8, (4, 4))[0]
    assert energy == pytest.approx(exact, abs=3e-4)


@pytest.mark.parametrize("fixed", [False, True])
def test_an_antiferromagnetic_pair_of_ions_ends_as_a_singlet(monkeypatch, fixed):
    monkeypatch.setattr(spin, "_LARGE_SPACE", 0)
    problem = two_ions(5, hopping=0.02)
    solver = optimising(conv_tol=1e-3)
    energy, ci = (fix_spin_(solver, ss=0) if fixed else solver).kernel(*problem)
    assert solver.spin_square(ci, *problem[2:])[0] < 0.05
    assert energy == pytest.approx(rayleigh_quotient(*problem[:2], ci, *problem[2:]), abs=1e-9)
    # Second order in the hopping: E(S = 0) - E(S = 5) is -12 t^2 / (U - V + 4 K).
    ferromagnet = fci.direct_spin1.kernel(*problem[:3], (10, 0))[0]
    assert energy - ferromagnet == pytest.approx(-12 * 0.02**2 / 0.62, abs=1e-3)


def test_a_ferromagnetic_pair_of_ions_is_not_forced_into_a_singlet(monkeypatch):
    monkeypatch.setattr(spin, "_LARGE_SPACE", 0)
    problem = two_ions(4, hopping=0.002, across=1e-3)
    ferromagnet = fci.direct_spin1.kernel(*problem[:3], (8, 0))[0]
    assert optimising(conv_tol=1e-5).kernel(*problem)[0] == pytest.approx(ferromagnet, abs=1e-4)


def test_good_orbitals_stay_and_spoilt_ones_are_replaced():
    h1e, eri, norb, nelec = chain(10)
    energy, ci = optimising(conv_tol=5e-3).kernel(h1e, eri, norb, nelec)
    again = optimising(conv_tol=5e-3).kernel(h1e * 1.001, eri, norb, nelec, ci0=ci)[1]
    assert np.array_equal(again.rotation, ci.rotation)

    signs = np.where(np.arange(norb) % 3, 1.0, -1.0)
    pairs = np.outer(signs, signs)[np.tril_indices(norb)]
    flipped = h1e * np.outer(signs, signs), eri * np.outer(pairs, pairs)
    same, other = optimising(conv_tol=5e-3).kernel(*flipped, norb, nelec, ci0=ci)
    assert same == pytest.approx(energy, abs=5e-3) and other.ndet < 3 * ci.ndet


def test_casscf_converges_with_one_search(monkeypatch):
    searches, afresh = [], search.Search.afresh
    monkeypatch.setattr(search.Search, "afresh", lambda *a: searches.append(1) or afresh(*a))
    mf = mean_field("n2", "6-31g")
    mc = mcscf.CASSCF(mf, 8, 10)
    mc.fcisolver = optimising(mf.mol)
    assert mc.run().converged and len(searches) <= 2
    assert mc.e_tot == pytest.approx(mcscf.CASSCF(mf, 8, 10).run().e_tot, abs=2e-6)


@pytest.mark.parametrize("calls", [2, 4])
def test_ctrl_c_in_the_search_leaves_a_variational_result(monkeypatch, calls):
    count, optimised = iter(range(calls - 1)), refiner.Refiner.optimised

    def interrupted(*arguments):
        if next(count, None) is None:
            raise KeyboardInterrupt
        return optimised(*arguments)

    monkeypatch.setattr(refiner.Refiner, "optimised", interrupted)
    solver = optimising(conv_tol=1e-6)
    with pytest.raises(KeyboardInterrupt):
        solver.kernel(*chain(10))
    h1e, eri, norb, nelec = chain(10)
    assert solver.stop_reason == "interrupted" and not solver.converged
    assert solver.eci == pytest.approx(
        rayleigh_quotient(h1e, eri, solver.ci, norb, nelec), abs=1e-6
    )


@pytest.mark.parametrize("nroots", [1, 2])
def test_no_time_still_gives_a_result(nroots):
    solver = optimising(max_time=0, nroots=nroots)
    energies, ci = solver.kernel(*chain(10))
    h1e, eri, norb, nelec = chain(10)
    expected = rayleigh_quotient(h1e, eri, ci if nroots == 1 else ci[0], norb, nelec)
    assert solver.stop_reason == "max_time" and np.min(energies) == pytest.approx(expected)


def test_without_room_the_orbitals_are_natural(monkeypatch):
    monkeypatch.setattr(running, "_LEAST_ROOM", 1e18)
    h1e, eri, _ = active_space("h2o", "6-31g", 7, 8)
    solver = optimising()
    ci = solver.kernel(h1e, eri, 7, 8)[1]
    density = ci.rotation.T @ solver.make_rdm1(ci, 7, 8) @ ci.rotation
    assert density == pytest.approx(np.diag(np.diag(density)), abs=1e-3)


def test_unrestricted_integrals_are_refused():
    h1e, eri = hubbard(4, 4.0)
    with pytest.raises(ValueError, match="restricted integrals"):
        optimising().kernel((h1e, 1.1 * h1e), (eri,) * 3, 4, (2, 2))


def test_a_lattice_in_its_sites_is_told_of_the_option():
    log = io.StringIO()
    solver = MCDFCI(verbose=3, dense_limit=0, **up_to(35000))
    solver.stdout = log
    solver.kernel(*hubbard(14, 2.0), 14, (7, 7))
    assert 'orbitals="optimised"' in log.getvalue()


def test_the_bits_do_not_depend_on_the_threads():
    script = """
import hashlib, numpy as np
from pyscf_mcdfci import MCDFCI
h1e, eri = -np.eye(26, k=1) - np.eye(26, k=-1), np.zeros((26,) * 4)
np.fill_diagonal(eri, 2.0)
solver = MCDFCI(orbitals="optimised", verbose=0, dense_limit=0, conv_tol=2e-3)
energy, ci = solver.kernel(h1e, eri, 26, (2, 1))
print(energy.hex(), hashlib.sha1(ci.rotation.tobytes() + ci.coefficients.tobytes()).hexdigest())
"""
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", script],
            env={**os.environ, "OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads},
        )
        for threads in "13"
    }
    assert len(outputs) == 1


def test_a_trial_grows_from_one_determinant_to_any_size():
    h1e, eri, norb, nelec = chain(10)
    maker = refiner.Refiner(make_problem(h1e, eri, norb, nelec), Context(Settings(1e-6, 1, 4000)))
    trial = maker.grown(maker.seeded("given", np.eye(norb), Target()), 3000)
    assert 2700 <= trial.size <= 3000
    vector = trial.parts[0].unfolded(0)
    assert trial.energy == pytest.approx(rayleigh_quotient(h1e, eri, vector, norb, nelec))
