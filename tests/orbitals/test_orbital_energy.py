"""The energy of a fixed set and its derivatives, against dense matrices."""

import itertools

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import dense_hamiltonian, random_integrals
from pyscf import ao2mo, fci

from pyscf_mcdfci._model.problem import make_problem
from pyscf_mcdfci._orbitals import algebra
from pyscf_mcdfci._orbitals.determinants import diagonal_energies, occupations, recoupled
from pyscf_mcdfci._orbitals.energy import FixedSetEnergy, Point
from pyscf_mcdfci._orbitals.guesses import localised
from pyscf_mcdfci._orbitals.integrals import RotatingIntegrals
from pyscf_mcdfci._orbitals.quasi_newton import descend
from pyscf_mcdfci._vectors.expansion import Expansion

NORB = 5
ONE_CLASS = np.zeros(NORB, dtype=np.int64)


def rotated(h1e, eri, u):
    return u.T @ h1e @ u, np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, u, u, u, u, optimize=True)


def random_part(nelec, parity, roots, seed, share=0.5):
    strings = [fci.cistring.make_strings(range(NORB), count).tolist() for count in nelec]
    pairs = [(a, b) for a, b in itertools.product(*strings) if not parity or b < a + (parity > 0)]
    random = np.random.default_rng(seed)
    chosen = random.permutation(pairs)[: max(roots, round(share * len(pairs)))]
    values = np.linalg.qr(random.normal(size=(len(chosen), roots)))[0]
    return Expansion(NORB, nelec, parity, chosen.astype(np.uint64)[:, :, None], values)


def energy_of(h1e, eri, part, penalty=0.0, most_links=10**6):
    integrals = RotatingIntegrals(make_problem(h1e, eri, NORB, part.nelec), 1)
    return FixedSetEnergy(integrals, [part], ONE_CLASS, penalty, most_links)


@settings(max_examples=25)
@given(
    st.sampled_from(
        [((2, 2), 1), ((2, 2), -1), ((3, 3), 1), ((3, 2), 0), ((1, 3), 0), ((2, 0), 0)]
    ),
    st.integers(1, 3),
    st.sampled_from([0.0, 0.3]),
    st.integers(0, 1000),
)
def test_energy_and_gradient_are_those_of_the_dense_matrix(sector, roots, penalty, seed):
    nelec, parity = sector
    h1e, eri = random_integrals(NORB, seed)
    part = random_part(nelec, parity, roots, seed)
    objective = energy_of(h1e, eri, part, penalty)
    point = Point(algebra.random_rotation(ONE_CLASS, 1.0, seed), [part.values])
    value, gradient = objective.evaluate(point)

    matrix = dense_hamiltonian(*rotated(h1e, eri, point.rotation), NORB, nelec)
    sz, expected = (nelec[0] - nelec[1]) / 2, 0.0
    for root in range(roots):
        c = part.unfolded(root).to_dense(NORB, nelec)
        lift = fci.spin_op.spin_square0(c, NORB, nelec)[0] - sz * (sz + 1)
        expected += c.ravel() @ matrix @ c.ravel() + penalty * lift
    assert value == pytest.approx(expected, abs=1e-6)  # the links' weights are single precision

    direction = objective.precondition(gradient)
    direction *= 1e-5 / np.abs(direction).max()
    ahead, behind = (objective.evaluate(objective.moved(point, s * direction))[0] for s in (1, -1))
    assert gradient @ direction > 0
    assert (ahead - behind) / 2 == pytest.approx(gradient @ direction, rel=1e-5)


def test_the_whole_space_reaches_the_exact_energy():
    h1e, eri = random_integrals(NORB, 1)
    part = random_part((2, 1), 0, 1, 1, share=1)
    steps = descend(energy_of(h1e, eri, part), Point(np.eye(NORB), [part.values]))
    values = [value for _, value in itertools.islice(steps, 200)]
    assert np.all(np.diff(values) < 0)
    exact = np.linalg.eigvalsh(dense_hamiltonian(h1e, eri, NORB, (2, 1)))[0]
    assert values[-1] == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("norb", [1, 7, 26])
def test_rotated_integrals_are_pyscfs_with_the_same_bits_on_any_threads(norb):
    h1e, eri = random_integrals(norb, 2)
    problem = make_problem(h1e, eri, norb, (1, 1))
    u = algebra.random_rotation(np.arange(norb) % 2, 1.0, 3)
    alone, shared = (RotatingIntegrals(problem, threads).problem(u) for threads in (1, 3))
    assert np.array_equal(alone.eri[0], shared.eri[0])
    expected = ao2mo.restore(8, ao2mo.full(ao2mo.restore(8, eri, norb), u), norb)
    assert alone.eri[0] == pytest.approx(expected.ravel(), abs=1e-12)


@given(st.floats(0, 5), st.integers(0, 100))
@settings(max_examples=20)
def test_the_exponential_is_scipys(angle, seed):
    noise = angle * np.random.default_rng(seed).normal(size=(6, 6))
    generator = noise - noise.T
    assert algebra.exponential(generator) == pytest.approx(scipy.linalg.expm(generator), abs=1e-12)


def test_localising_finds_the_sites_of_a_lattice():
    eri = np.zeros((NORB,) * 4)
    np.fill_diagonal(eri, 4)
    integrals = RotatingIntegrals(make_problem(np.zeros((NORB, NORB)), eri, NORB, (2, 2)), 1)
    sites = localised(integrals, algebra.random_rotation(ONE_CLASS, 1.0, 0), ONE_CLASS, 0)[0]
    assert np.abs(sites).max(axis=0) == pytest.approx(1, abs=1e-3)


def test_diagonal_energies_are_the_dense_matrix_diagonal():
    h1e, eri = random_integrals(NORB, 4)
    integrals = RotatingIntegrals(make_problem(h1e, eri, NORB, (3, 2)), 1)
    integrals.rotate(np.eye(NORB))
    part = random_part((3, 2), 0, 1, 0, share=1)
    found = diagonal_energies(occupations(part.determinants, NORB), integrals)
    expected = fci.direct_spin1.make_hdiag(h1e, eri, NORB, (3, 2))
    assert np.sort(found) == pytest.approx(np.sort(expected))


def test_a_chain_is_recoupled_to_alternating_spins():
    eri = np.zeros((8,) * 4)
    np.fill_diagonal(eri, 8)
    integrals = RotatingIntegrals(make_problem(-np.eye(8, k=1) - np.eye(8, k=-1), eri, 8, 8), 1)
    integrals.rotate(np.eye(8))
    domains = np.array([np.arange(8) < 4, np.arange(8) >= 4])
    alpha, beta = recoupled(domains, integrals)
    assert np.all(alpha != beta) and np.all(alpha[1:] != alpha[:-1])
