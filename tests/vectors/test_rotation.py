"""Vectors that carry a rotation look, to the caller, like the same state without one."""

import copy
import pickle

import h5py
import numpy as np
import pytest
from oracles import active_space, exact_levels, mean_field, random_integrals
from pyscf import fci, mcscf

from pyscf_mcdfci import MCDFCI, SparseVector
from pyscf_mcdfci._vectors import rotation as rotation_module
from pyscf_mcdfci._vectors.givens import rotated_determinants
from pyscf_mcdfci._vectors.sparse import make_sparse, words_of

NORB, NELEC = 6, (3, 2)
SPACE = NORB, NELEC
H1E, ERI = random_integrals(NORB, 3)
STOCK = fci.direct_spin1


def orthogonal(norb, seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(norb, norb)))[0]


def solved(seed, **options):
    solver = MCDFCI(orbitals=orthogonal(NORB, seed), dense_limit=0, verbose=0, **options)
    solver.kernel(H1E, ERI, *SPACE)
    return solver


@pytest.mark.parametrize("seed", range(6))
def test_pair_rotations_agree_with_pyscf(seed):
    nelec = [(3, 2), (2, 2), (1, 4)][seed % 3]
    shape = [fci.cistring.num_strings(5, count) for count in nelec]
    dense, u = np.random.default_rng(seed).normal(size=shape), orthogonal(5, seed)
    records = words_of(SparseVector.from_dense(dense, 5, nelec))
    turned = make_sparse(*rotated_determinants(records, u), 5, nelec).to_dense(5, nelec)
    np.testing.assert_allclose(turned, fci.addons.transform_ci(dense, nelec, u), atol=1e-12)


def test_all_properties_are_in_the_callers_orbitals():
    solver = solved(1, nroots=2)
    bra, ket = solver.ci
    dense = [vector.to_dense(*SPACE) for vector in solver.ci]
    np.testing.assert_allclose(bra.rotation, orthogonal(NORB, 1))
    np.testing.assert_allclose(solver.e_tot, exact_levels(H1E, ERI, *SPACE)[:2], atol=1e-9)
    assert STOCK.energy(H1E, ERI, dense[0], *SPACE) == pytest.approx(solver.e_tot[0], abs=1e-9)
    fresh = MCDFCI()
    assert fresh.energy(H1E, ERI, ket, *SPACE) == pytest.approx(solver.e_tot[1], abs=1e-9)
    for ours, theirs in [
        (fresh.make_rdm12(bra, *SPACE), STOCK.make_rdm12(dense[0], *SPACE)),
        (fresh.make_rdm12s(bra, *SPACE)[1], STOCK.make_rdm12s(dense[0], *SPACE)[1]),
        (fresh.trans_rdm12(bra, ket, *SPACE), STOCK.trans_rdm12(*dense, *SPACE)),
        (fresh.trans_rdm1s(bra, dense[1], *SPACE), STOCK.trans_rdm1s(*dense, *SPACE)),
    ]:
        for own, other in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(own, other, atol=1e-10)


def test_the_rotation_survives_pickles_and_hdf5(tmp_path):
    solver = solved(2)
    with h5py.File(tmp_path / "ci.h5", "w") as file:
        file["ci"] = solver.ci
        stored = file["ci"][()]
    twin = pickle.loads(pickle.dumps(solver))
    for vector in (stored, twin.ci, copy.deepcopy(solver.ci)):
        assert MCDFCI().energy(H1E, ERI, vector, *SPACE) == pytest.approx(solver.e_tot, abs=1e-9)
    assert twin.pt2() == pytest.approx(0, abs=1e-9)


def test_different_rotations_are_exact_or_refused(monkeypatch):
    one, other = solved(1).ci, solved(2).ci
    assert abs(MCDFCI().overlap(one, other, *SPACE)) == pytest.approx(1, abs=1e-9)
    monkeypatch.setattr(rotation_module, "_MOST_ROTATED", 0)
    with pytest.raises(NotImplementedError, match=r"orbitals=other\.rotation"):
        MCDFCI().trans_rdm1(one, other, *SPACE)


def test_truncation_keeps_the_largest_and_the_rotation():
    vector = solved(1).ci
    short = vector.truncated(7)
    largest = np.sort(np.abs(vector.coefficients))[::-1][:7]
    np.testing.assert_allclose(np.abs(short.coefficients), largest / np.linalg.norm(largest))
    np.testing.assert_array_equal(short.rotation, vector.rotation)
    with pytest.raises(ValueError, match="truncated"):
        MCDFCI().make_rdm1(vector[:7], *SPACE)


@pytest.mark.parametrize(
    ("orbitals", "message"),
    [("natural", "choose 'given'"), (np.eye(5), "shape"), (np.ones((6, 6)), "not orthogonal")],
)
def test_bad_orbitals_are_named(orbitals, message):
    with pytest.raises(ValueError, match=message):
        MCDFCI(orbitals=orbitals).kernel(H1E, ERI, *SPACE)


def test_unrestricted_integrals_are_refused():
    with pytest.raises(NotImplementedError, match="restricted integrals"):
        MCDFCI(orbitals="optimised").kernel((H1E, H1E), (ERI,) * 3, *SPACE)


def test_a_rotation_must_keep_the_irrep_that_is_wanted():
    mc = mcscf.CASCI(mean_field("h2o", symmetry=True), 4, 4)
    mc.fcisolver = MCDFCI(mc.mol, orbitals=orthogonal(4, 0))
    with pytest.raises(ValueError, match="mixes orbitals of different irreps"):
        mc.kernel()


@pytest.mark.parametrize("most_rotated", [2e7, 0], ids=["rotated", "solved again"])
def test_natorb_keeps_each_degenerate_root(monkeypatch, most_rotated):
    monkeypatch.setattr(rotation_module, "_MOST_ROTATED", most_rotated)
    h1e, eri, _ = active_space("oh", "6-31g", 8, 7)
    solver = MCDFCI(nroots=2, dense_limit=0, verbose=0)
    _, roots = solver.kernel(h1e, eri, 8, 7)
    occupations, u = np.linalg.eigh(solver.make_rdm1(roots[0], 8, 7))
    turned = solver.transform_ci_for_orbital_rotation(roots[0], 8, 7, u)
    assert turned.rotation is None
    tolerance = 1e-6 if most_rotated else 1e-3
    np.testing.assert_allclose(solver.make_rdm1(turned, 8, 7), np.diag(occupations), atol=tolerance)
