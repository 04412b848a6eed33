"""The sparse engine's shortcuts, against plain sums over pyscf.fci's matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import dense_hamiltonian, hubbard, random_integrals
from pyscf import ao2mo, fci
from pyscf.fci import cistring

from pyscf_mcdfci import _core
from pyscf_mcdfci._model.problem import make_problem


def hamiltonian_of(h1e, eri, norb, nelec, list_bytes=10**8):
    problem = make_problem(h1e, eri, norb, nelec, 0.0)
    return _core.Hamiltonian(
        one_body=problem.h1e,
        two_body=problem.eri,
        labels=np.zeros(norb, dtype=np.int64),
        electrons=nelec,
        spin_penalty=0.0,
        list_bytes=list_bytes,
        threads=1,
    )


def determinants_at(addresses, norb, nelec):
    alphas, betas = (cistring.make_strings(range(norb), count) for count in nelec)
    rows, columns = np.divmod(addresses, len(betas))
    return np.stack([alphas[rows], betas[columns]], axis=1).astype(np.uint64)[:, :, None]


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(0, 6), st.integers(0, 5), st.sampled_from([0, 10**8]))
def test_any_determinants_column_holds_each_excitation_once(seed, alpha, beta, list_bytes):
    """Far from the reference, its doubles are spread over the lists of many holes and particles."""
    norb, nelec = 6, (max(alpha, beta + 1), beta)
    h1e, eri = random_integrals(norb, seed)
    matrix = dense_hamiltonian(h1e, eri, norb, nelec)
    address = seed % len(matrix)
    engine = _core.Engine(
        hamiltonian_of(h1e, eri, norb, nelec, list_bytes),
        determinants_at([address], norb, nelec),
        np.ones((1, 1)),
        parity=0,
    )
    engine.compress(0)
    column = np.delete(matrix[address], address)
    gaps = matrix[address, address] - np.delete(np.diag(matrix), address)
    assert engine.status().table_entries == 1 + np.count_nonzero(np.abs(column) > 1e-12)
    rounding = 1e-5 * np.sum(column**2 * (1 / np.abs(gaps) + 1 / gaps**2))
    assert engine.stored_second_order().sum[0] == pytest.approx(
        np.sum(column**2 / gaps), abs=rounding
    )


@pytest.mark.parametrize(("nelec", "parity"), [((5, 4), 0), ((5, 5), 1)])
@pytest.mark.parametrize("kind", ["random", "lattice"])
def test_a_round_dealt_by_strings_takes_its_coordinates_and_keeps_b_exact(kind, nelec, parity):
    norb, count, block = 11, 20000, 2048
    h1e, eri = random_integrals(norb, 1) if kind == "random" else hubbard(norb, 4.0)
    shape = [cistring.num_strings(norb, electrons) for electrons in nelec]
    random = np.random.default_rng(2)
    start = determinants_at(random.choice(np.prod(shape), 12000, replace=False), norb, nelec)
    start = start[start[:, 0, 0] >= start[:, 1, 0]] if parity else start
    values = random.normal(size=(len(start), 1))
    hamiltonian = hamiltonian_of(h1e, eri, norb, nelec)

    def after_a_round(block, threads):
        engine = _core.Engine(hamiltonian, start, values, parity=parity, threads=threads)
        engine.compress(1e-3)
        options = {"weights": [1.0], "least_score": 0, "revisit_weight": 1, "grow": True}
        assert engine.survey(count=count, **options).queued == count
        engine.advance(block_size=block, steps=99, tolerance=1e-3, step_tolerance=0)
        status = engine.status()
        assert (status.columns, status.queued) == (count, 0)
        return *engine.store(most=status.size, with_products=True), status.energies[0]

    determinants, c, b, energy = after_a_round(block, 1)
    best_first = after_a_round(count, 1)[0]
    assert not np.array_equal(determinants, best_first)
    assert np.array_equal(np.unique(determinants, axis=0), np.unique(best_first, axis=0))
    assert np.array_equal(after_a_round(block, 3)[1], c)

    rows, columns = (
        cistring.strs2addr(norb, nelec[spin], determinants[:, spin, 0].astype(np.int64))
        for spin in range(2)
    )
    shares = np.where((rows != columns) & bool(parity), np.sqrt(0.5), 1)
    vector = np.zeros(shape)
    vector[rows, columns] = shares * c[:, 0]
    if parity:
        vector[columns, rows] = shares * c[:, 0]
    absorbed = fci.direct_spin1.absorb_h1e(h1e, ao2mo.restore(1, eri, norb), norb, nelec, 0.5)
    product = fci.direct_spin1.contract_2e(absorbed, vector, norb, nelec)
    np.testing.assert_allclose(b[:, 0], product[rows, columns] / shares, atol=1e-11)
    assert energy == pytest.approx(np.vdot(vector, product), abs=1e-10)


@settings(max_examples=40)
@given(st.sampled_from([1, 31, 32, 33, 524288, 1100001]), st.integers(0, 10**9))
def test_a_checksum_sees_any_bit_on_any_number_of_threads(size, seed):
    random = np.random.default_rng(seed)
    data = random.integers(0, 256 if seed % 2 else 1, size, dtype=np.uint8)
    before = _core.checksum(data, threads=1)
    assert _core.checksum(data, threads=3) == before
    assert _core.checksum(np.append(data, np.uint8(0)), threads=1) != before
    data[random.choice([0, size - 1, random.integers(size)])] ^= 1 << seed % 8
    assert _core.checksum(data, threads=1) != before
