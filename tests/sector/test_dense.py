"""The dense solver of one sector, against dense diagonalisation and pyscf.fci."""

import math
import time
from dataclasses import replace

import numpy as np
import pytest
from oracles import active_space, dense_hamiltonian, hubbard, random_integrals
from pyscf import ao2mo, fci

from pyscf_mcdfci import _core
from pyscf_mcdfci._model.problem import make_problem
from pyscf_mcdfci._model.symmetry import Sector, determinant_labels, sector_sizes
from pyscf_mcdfci._model.target import SpinTarget, Target
from pyscf_mcdfci._runtime.memory import resident_bytes
from pyscf_mcdfci._runtime.settings import Settings
from pyscf_mcdfci._sector import dense
from pyscf_mcdfci._sector.dense import DenseSector
from pyscf_mcdfci._sector.dense_cost import dense_bytes, dense_seconds
from pyscf_mcdfci._sector.workspace import make_workspace

EVEN = Sector(0, 1)


def workspace(h1e, eri, norb, nelec, labels=None, penalty=0.0, threads=1, tolerance=1e-10):
    target = Target(spin=SpinTarget(nelec, penalty, 0.0) if penalty else None)
    labels = np.zeros(norb, dtype=np.int64) if labels is None else labels
    settings = Settings(tolerance, threads, 8000)
    return make_workspace(make_problem(h1e, eri, norb, nelec), target, settings, labels=labels)


def converge(solver, goal=1e-11):
    while solver.forecast.errors.max() > goal:
        assert solver.obstacle is None
        solver.advance(np.full(solver.roots, goal), 1000, math.inf)
    return solver


def arrays(vectors):
    return [
        vectors.unfolded(column).to_dense(vectors.norb, vectors.nelec).ravel()
        for column in range(vectors.columns)
    ]


def labelled_integrals(norb, labels, seed, sparse):
    h1e, eri = random_integrals(norb, seed)
    pairs = np.bitwise_xor.outer(labels, labels)
    if sparse:
        eri = eri * (np.abs(eri) > 0.3)
    return h1e * (pairs == 0), eri * np.equal.outer(pairs, pairs)


def random_case(seed):
    """A workspace, and its matrix over determinants with the spin penalty."""
    random = np.random.default_rng(seed)
    norb = int(random.integers(1, 8)) if seed % 2 else 7
    nelec = tuple(random.integers(*((0, norb + 1) if seed % 2 else (2, 5)), 2).tolist())
    nelec = (nelec[0], nelec[0]) if seed % 3 == 0 else nelec
    labels = random.integers(0, random.choice([1, 2, 8] if seed % 2 else [1, 2]), norb)
    h1e, eri = labelled_integrals(norb, labels, seed, sparse=seed % 5 == 0)
    penalty = 0.7 * (seed % 4 < 2)
    if seed % 7 == 0:
        others = [labelled_integrals(norb, labels, seed + n, sparse=False) for n in (1, 2)]
        skew = 1 + np.add.outer(np.arange(norb), np.arange(norb))[:, :, None, None] / norb
        h1e, eri, penalty = (h1e, others[0][0]), (eri, others[0][1] * skew, others[1][1]), 0.0
    matrix = dense_hamiltonian(h1e, eri, norb, nelec)
    if penalty:
        projection = (nelec[0] - nelec[1]) / 2
        matrix += penalty * spin_squared(norb, nelec)
        matrix -= penalty * projection * (projection + 1) * np.eye(len(matrix))
    return workspace(h1e, eri, norb, nelec, labels, penalty), matrix


def spin_squared(norb, nelec):
    """S^2 = N(beta) + Sz (Sz + 1) - sum over p, q of E_pq(alpha) E_qp(beta)."""
    hops = []
    for count in nelec:
        links = fci.cistring.gen_linkstr_index(range(norb), count)
        hops.append(np.zeros((norb, norb, len(links), len(links))))
        for source, rows in enumerate(links):
            hops[-1][rows[:, 0], rows[:, 1], rows[:, 2], source] = rows[:, 3]
    exchange = np.tensordot(hops[0], hops[1], ([0, 1], [1, 0])).transpose(0, 2, 1, 3)
    size, projection = len(exchange) * exchange.shape[1], (nelec[0] - nelec[1]) / 2
    return (nelec[1] + projection * (projection + 1)) * np.eye(size) - exchange.reshape(size, size)


def sector_levels(work, sector, matrix):
    norb, nelec = work.problem.norb, work.problem.nelec
    alpha, beta = (fci.cistring.make_strings(range(norb), n).astype(np.uint64) for n in nelec)
    determinants = np.stack(np.meshgrid(alpha, beta, indexing="ij"), -1).reshape(-1, 2, 1)
    inside = np.flatnonzero(determinant_labels(determinants, work.labels) == sector.label)
    basis = np.eye(len(matrix))[inside]
    if sector.parity:
        flipped = inside % len(beta) * len(beta) + inside // len(beta)
        basis = (basis + sector.parity * np.eye(len(matrix))[flipped])[inside >= flipped]
        basis = basis[basis.any(axis=1)]
        basis /= np.linalg.norm(basis, axis=1)[:, None]
    return np.linalg.eigvalsh(basis @ matrix @ basis.T)


@pytest.mark.parametrize("seed", range(28))
def test_random_sectors_agree_with_diagonalisation(seed, monkeypatch):
    sets = _core.dense.instruction_sets()
    monkeypatch.setattr(_core.dense, "instruction_sets", lambda: sets[seed // 2 % len(sets) :])
    monkeypatch.setattr(dense, "BATCH_ENTRIES", 300 if seed % 8 < 4 else 10**6)
    work, matrix = random_case(seed)
    problem = work.problem
    for sector, size in sector_sizes(work.labels, problem.nelec, problem.paired).items():
        solver = DenseSector(work, sector, min(3, size))
        assert solver.dimension == size
        # Before any step the vectors are far from converged, and every number must still be exact.
        listed = solver.vectors(with_products=True)
        vectors = np.array(arrays(listed))
        images = np.array(arrays(replace(listed, values=listed.products)))
        assert np.abs(images - vectors @ matrix).max() < 1e-11
        assert vectors @ images.T == pytest.approx(np.diag(solver.energies), abs=1e-11)
        residuals = np.linalg.norm(images - solver.energies[:, None] * vectors, axis=1)
        assert solver.forecast.residuals == pytest.approx(residuals, abs=1e-11)
        spins = vectors @ spin_squared(problem.norb, problem.nelec) @ vectors.T
        assert solver.spin_square_matrix() == pytest.approx(spins, abs=1e-11)
        exact = sector_levels(work, sector, matrix)[:3]
        assert converge(solver).energies == pytest.approx(exact, abs=1e-10)


def two_rings():
    """Two fragments that share no integral: their electron counts and spins are hidden labels."""
    h1e, eri = np.zeros((7, 7)), np.zeros((7,) * 4)
    for sites, u, level in ((slice(0, 3), 9.0, -2.0), (slice(3, 7), 1.0, 0.0)):
        count = sites.stop - sites.start
        h1e[sites, sites], eri[sites, sites, sites, sites] = hubbard(count, u)
        h1e[sites, sites] += level * np.eye(count)
    return h1e, eri


def in_random_orbitals(h1e, eri):
    u = np.linalg.qr(np.random.default_rng(0).normal(size=h1e.shape))[0]
    return u.T @ h1e @ u, ao2mo.restore(1, ao2mo.incore.full(eri, u), len(u))


HARD = {
    "ring": lambda: hubbard(7, 6.0),
    "fragments": two_rings,
    "rotated fragments": lambda: in_random_orbitals(*two_rings()),
    "stretched": lambda: active_space("n2_stretched", "sto-3g", 7, 8)[:2],
}


@pytest.mark.parametrize("name", HARD)
def test_hidden_symmetries_hide_no_state_and_errors_are_bounds(name):
    h1e, eri = HARD[name]()
    work = workspace(h1e, eri, 7, (4, 4))
    matrix = dense_hamiltonian(h1e, eri, 7, (4, 4))
    for sector in (EVEN, Sector(0, -1)):
        exact = sector_levels(work, sector, matrix)
        for roots in (1, 2, 6):
            solver = DenseSector(work, sector, roots)
            for goal in (1e-4, 1e-6, 1e-9):
                assert np.all(converge(solver, goal).energies - exact[:roots] < 2 * goal)


def test_a_new_root_finds_the_state_below_an_exact_start():
    h1e, eri = two_rings()
    work = workspace(h1e, eri, 7, (4, 4))
    both = converge(DenseSector(work, EVEN, 4), 1e-13)
    excited = both.vectors().combined(np.eye(4)[:, 3:])
    assert DenseSector(work, EVEN, 1, excited).energies == pytest.approx(both.energies[3:])
    for solver in (
        DenseSector(work, EVEN, 2, excited),
        DenseSector(work, EVEN, 1, excited).resized(2),
        DenseSector(work, EVEN, 1, excited).widened(excited.combined(np.ones((1, 2))), 0),
    ):
        assert converge(solver).energies == pytest.approx(both.energies[:2], abs=1e-10)
        assert converge(solver.narrowed(1)).energies == pytest.approx(both.energies[:1], abs=1e-10)


@pytest.mark.parametrize("sites", [4, 8])
def test_vectors_keep_the_signs_of_their_start(sites):
    work = workspace(*hubbard(sites, 4.0, ring=False), sites, (sites // 2,) * 2)
    first = converge(DenseSector(work, EVEN, 2), 1e-5).vectors()
    for signs in ([1.0, -1.0], [-1.0, 1.0]):
        start = first.combined(np.diag(signs))
        again = converge(DenseSector(work, EVEN, 2, start)).vectors()
        assert np.array(arrays(again)) @ np.array(arrays(start)).T == pytest.approx(
            np.eye(2), abs=1e-2
        )


def test_leading_rows_come_first_and_survive_release():
    solver = converge(DenseSector(workspace(*hubbard(8, 4.0), 8, (4, 4)), EVEN, 1), 1e-8)
    before = solver.vectors()
    weights = before.values[:, 0] ** 2
    assert np.all(weights[1:] <= 1.13 * np.minimum.accumulate(weights)[:-1] + 1e-38)
    assert np.all(before.determinants[:, 0] >= before.determinants[:, 1])
    assert np.array_equal(solver.vectors(50).values, before.values[:50])
    solver.release()
    assert arrays(solver.vectors())[0] == pytest.approx(arrays(before)[0], abs=1e-14)


def test_polish_reaches_rounding():
    h1e, eri = random_integrals(6, 0)
    solver = converge(DenseSector(workspace(h1e, eri, 6, (3, 3)), Sector(0, 0), 1), 1e-4)
    solver.polish()
    assert not solver.whole and solver.forecast.residuals[0] < 1e-9


@pytest.mark.parametrize("nelec", [(5, 5), (5, 4)])
def test_threads_change_no_bit(nelec):
    results = []
    for threads in (1, 3):
        work = workspace(*random_integrals(10, 1), 10, nelec, penalty=0.2, threads=threads)
        solver = DenseSector(work, Sector(0, int(nelec[0] == nelec[1])), 2)
        while solver.steps < 6:
            solver.advance(np.zeros(2), 1, math.inf)
        results.append((solver.vectors().values.tobytes(), solver.forecast.errors.tobytes()))
    assert results[0] == results[1]


def test_a_step_that_runs_out_of_time_leaves_the_last_one():
    solver = DenseSector(workspace(*hubbard(10, 4.0), 10, (5, 5)), EVEN, 1)
    solver.advance(np.zeros(1), 3, math.inf)
    time.sleep(0.06)  # the core looks at its deadline every 50 ms
    with pytest.raises(TimeoutError):
        solver.advance(np.zeros(1), 5, 0.0)
    listed = solver.vectors(with_products=True)
    assert np.sum(listed.values * listed.products) == pytest.approx(solver.energies[0], abs=1e-12)
    exact = converge(DenseSector(solver.work, EVEN, 1)).energies
    assert converge(solver).energies == pytest.approx(exact, abs=1e-10)


def test_the_models_of_cost():
    lattice = workspace(*hubbard(11, 4.0), 11, (5, 5))
    molecule = workspace(*random_integrals(11, 0), 11, (5, 5))
    assert dense_seconds(lattice, EVEN, 1) < dense_seconds(molecule, EVEN, 1) / 2
    before = resident_bytes()
    solver = DenseSector(molecule, EVEN, 2)
    while solver.steps < 5:  # which fills the basis
        solver.advance(np.zeros(2), 1, math.inf)
    vectors = solver.vectors()
    assert vectors.values.nbytes < resident_bytes() - before < dense_bytes(molecule, EVEN, 2)
    wide = workspace(*hubbard(65, 4.0), 65, (1, 1))
    assert dense_bytes(wide, EVEN, 1) == dense_seconds(wide, EVEN, 1) == math.inf


def test_a_crowd_of_states_is_not_taken_for_an_eigenvector():
    """At this repulsion all spin couplings lie within 1e-3, and any mixture has a tiny gain."""
    h1e, eri = hubbard(7, 1.0, ring=False)
    h1e, eri = in_random_orbitals(0.01 * h1e, eri)
    work = workspace(h1e, eri, 7, (4, 3))
    exact = np.linalg.eigvalsh(dense_hamiltonian(h1e, eri, 7, (4, 3)))[0]
    assert converge(DenseSector(work, Sector(0, 0), 2), 1e-6).energies[0] - exact < 2e-6
