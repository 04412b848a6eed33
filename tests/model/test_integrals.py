"""Packing, symmetrising and comparing a caller's integrals."""

import numpy as np
import pytest
from oracles import exact_levels, hubbard, random_integrals
from pyscf import ao2mo

from pyscf_mcdfci._model import drift
from pyscf_mcdfci._model.pages import untouched_zeros
from pyscf_mcdfci._model.problem import make_problem
from pyscf_mcdfci._runtime.memory import resident_bytes


@pytest.mark.parametrize("norb", [1, 2, 5, 17, 28])
@pytest.mark.parametrize("fold", [1, 4, 8])
def test_every_packing_gives_the_same_copy(norb, fold):
    h1e, eri = random_integrals(norb, norb)
    given = ao2mo.restore(fold, eri, norb).copy()
    problem = make_problem(h1e, given, norb, 1)
    np.testing.assert_array_equal(problem.eri[0], ao2mo.restore(8, eri, norb).ravel())
    assert not np.shares_memory(problem.eri[0], given)

    mixed = eri if fold == 8 else eri + np.multiply.outer(h1e, np.eye(norb))
    blocks = (given, ao2mo.restore(fold, mixed, norb), given)
    between = make_problem((h1e, h1e), blocks, norb, 1).eri[1]
    np.testing.assert_array_equal(between.ravel(), ao2mo.restore(4, mixed, norb).ravel())
    assert not np.shares_memory(between, blocks[1])


def transformation_noise(norb, worst):
    """Errors that grow with the norms of the four orbitals' coefficients."""
    norms = np.geomspace(1e-3, 1, norb)
    noise = np.random.default_rng(0).uniform(-1, 1, (norb,) * 4)
    return worst * np.einsum("pqrs,p,q,r,s->pqrs", noise, *[norms] * 4)


@pytest.mark.parametrize("worst", [1e-5, 1e-3])
@pytest.mark.parametrize("norb", [12, 18])
def test_rounding_is_averaged(norb, worst):
    h1e, eri = random_integrals(norb, 0)
    mean = eri = eri + transformation_noise(norb, worst)
    for axes in ((1, 0, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1)):
        mean = (mean + mean.transpose(axes)) / 2
    found = make_problem(h1e, eri, norb, 2).eri[0]
    np.testing.assert_allclose(found, ao2mo.restore(8, mean, norb), atol=1e-14, rtol=0)


@pytest.mark.parametrize("norb", [6, 18])
@pytest.mark.parametrize("kind", ["physicists", "small units", "one element", "all", "gross"])
def test_real_asymmetry_is_refused(norb, kind):
    h1e, eri = random_integrals(norb, 0)
    one = np.zeros_like(eri)
    one[0, 1, 2, 3] = 2e-4
    wrong = {
        "physicists": eri.transpose(0, 2, 1, 3),
        "small units": 2e-5 * eri.transpose(0, 2, 1, 3),
        "one element": eri + one + transformation_noise(norb, 1e-14),
        "all": eri + np.random.default_rng(0).normal(size=eri.shape) * 1e-4,
        "gross": eri + transformation_noise(norb, 0.1),
    }
    with pytest.raises(ValueError, match="eri is not symmetric"):
        make_problem(h1e, wrong[kind], norb, 2)


def test_a_large_lattice_takes_little_memory():
    sites = 100  # 102 MB of packed integrals
    pairs = np.cumsum(np.arange(1, sites + 1)) - 1
    eri = untouched_zeros((pairs[-1] + 1) * (pairs[-1] + 2) // 2)
    before = resident_bytes()
    eri[pairs * (pairs + 3) // 2] = 4.0
    problem = make_problem(np.eye(sites), eri, sites, 2)
    assert resident_bytes() - before < 10e6
    assert problem.eri[0].sum() == 4.0 * sites


def random_change(norb, random):
    h1e, eri = random_integrals(norb, random.integers(1000))
    unit = np.eye(norb)
    forms = [
        eri,
        0 * eri,
        hubbard(norb, 1.0)[1],
        np.multiply.outer(h1e, h1e),
        np.multiply.outer(h1e, unit) + np.multiply.outer(unit, h1e),
        np.einsum("pr,qs->pqrs", unit, unit) + np.einsum("ps,qr->pqrs", unit, unit),  # pairing
    ]
    return h1e * random.choice([0, 1]), forms[random.integers(len(forms))] * random.normal()


@pytest.mark.parametrize("diagonalised", [24, 0])
@pytest.mark.parametrize("restricted", [True, False])
def test_drift_bounds_the_spread_of_the_change(monkeypatch, restricted, diagonalised):
    monkeypatch.setattr(drift, "_DIAGONALISED_ORBITALS", diagonalised)
    random = np.random.default_rng(0)
    for _ in range(120):
        norb = int(random.integers(2, 7))
        nelec = (int(random.integers(1, norb + 1)), int(random.integers(0, norb + 1)))
        h1e, eri = random_change(norb, random)
        if not restricted:
            (h_beta, bb), (_, ab) = random_change(norb, random), random_change(norb, random)
            h1e = np.array([h1e, h_beta])
            eri = np.array([eri, ab + np.multiply.outer(h_beta, np.eye(norb)), bb])
        old, new = (make_problem(x * h1e, x * eri, norb, nelec) for x in (0.5, 1.5))
        assert np.ptp(exact_levels(h1e, eri, norb, nelec)) <= new.drift_from(old) + 1e-12


def test_drift_is_tight_for_a_field_and_zero_for_a_shift():
    (h1e, eri), (field, _) = random_integrals(5, 0), random_integrals(5, 1)
    old, new, shifted = (make_problem(h1e + x, eri, 5, (3, 2)) for x in (0, field, np.eye(5)))
    spread = np.ptp(exact_levels(field, 0 * eri, 5, (3, 2)))
    assert new.drift_from(old) == pytest.approx(spread, rel=1e-3)
    assert shifted.drift_from(old) < 1e-14
