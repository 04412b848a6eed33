"""Finite differences of warm solves, and of solves in a fixed space."""

import numpy as np
import pytest
from oracles import active_space, hubbard, mean_field, tight_fci
from pyscf import fci, gto, mcscf, scf

from pyscf_mcdfci import MCDFCI, SparseVector
from pyscf_mcdfci._states import regime, response

WATER = 10, (4, 4)
FIELD = 1e-3


def anderson_star(mu):
    h1e = np.diag([mu - 2, *np.linspace(-2, 2, 7)])
    h1e[0, 1:] = h1e[1:, 0] = 0.8 / np.sqrt(7)
    eri = np.zeros((8,) * 4)
    eri[0, 0, 0, 0] = 4
    return h1e, eri, 8, (4, 4)


def water_in(field):
    """The field along H-H breaks the symmetry, so it needs determinants that are not there yet."""
    h1e, eri, _ = active_space("h2o", "6-31g", 10, 8)
    mf = mean_field("h2o", "6-31g", True)
    active = mf.mo_coeff[:, 1:11]
    dipoles = [active.T @ component @ active for component in mf.mol.intor("int1e_r")]
    return h1e + np.tensordot(field, dipoles, 1), eri, *WATER


@pytest.fixture(scope="module")
def polarisability():
    energies = [tight_fci(*water_in([0, field, 0]))[0] for field in (0, 5e-3)]
    return -2 * (energies[1] - energies[0]) / 5e-3**2


@pytest.mark.parametrize("conv_tol", [1e-8, 1e-5, 1e-3])
@pytest.mark.parametrize("step", [1e-4, 1e-7])
def test_a_susceptibility(conv_tol, step):
    solver = MCDFCI(conv_tol=conv_tol, verbose=0)
    first = solver.kernel(*anderson_star(0.1))[1]
    before = solver.make_rdm12(first, 8, 8)[0][0, 0]
    second = solver.kernel(*anderson_star(0.1 + step), ci0=first)[1]
    assert (solver.make_rdm1(second, 8, 8)[0, 0] - before) / step == pytest.approx(
        -0.1136, rel=0.03
    )


@pytest.mark.parametrize(
    ("options", "chained", "large"),
    [
        ({"conv_tol": 1e-4}, True, False),
        ({"conv_tol": 3e-3, "dense_limit": 0}, False, False),
        ({"conv_tol": 1e-4, "dense_limit": 0}, True, True),
        ({"conv_tol": 1e-4, "dense_limit": 0, "orbitals": "optimised"}, True, False),
    ],
)
def test_a_polarisability(monkeypatch, polarisability, options, chained, large):
    if large:
        monkeypatch.setattr(regime, "KNOWABLE_SIZE", 0)
        monkeypatch.setattr(response, "_SMALL_SPACE", 0)
    solver = MCDFCI(verbose=0, **options)
    middle, ci = solver.kernel(*water_in([0, 0, 0]))
    sides = []
    for field in (FIELD, -FIELD):
        solver = solver if chained else MCDFCI(verbose=0, **options)
        energy, latest = solver.kernel(*water_in([0, field, 0]), ci0=ci)
        assert solver.converged
        assert energy == pytest.approx(solver.energy(*water_in([0, field, 0])[:2], latest, *WATER))
        sides.append(energy)
        ci = latest if chained else ci
    assert (2 * middle - sum(sides)) / FIELD**2 == pytest.approx(polarisability, rel=0.04)


def test_several_roots_and_a_spin_respond():
    def occupations(solver, mu, ci0=None):
        roots = solver.kernel(*anderson_star(mu), ci0=ci0)[1]
        return np.array([fci.direct_spin1.make_rdm1(ci, 8, 8)[0, 0] for ci in roots]), roots

    slopes = []
    for conv_tol, step in [(1e-13, 1e-2), (1e-4, 1e-4)]:
        solver = fci.addons.fix_spin_(MCDFCI(conv_tol=conv_tol, nroots=2, verbose=0), ss=2)
        before, roots = occupations(solver, 0.1 - step / 2)
        slopes.append((occupations(solver, 0.1 + step / 2, roots)[0] - before) / step)
    np.testing.assert_allclose(*slopes, rtol=0.05)


def test_what_is_called_in_between_changes_nothing():
    results = []
    for method in ("make_rdm1", "make_rdm12", "spin_square"):
        solver = MCDFCI(conv_tol=1e-4, verbose=0)
        ci = solver.kernel(*anderson_star(0.1))[1]
        getattr(solver, method)(ci, 8, 8)
        results.append(solver.kernel(*anderson_star(0.1001), ci0=ci)[1])
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


def test_a_vector_that_was_overwritten_is_only_a_guess():
    solver, space = MCDFCI(verbose=0), (*hubbard(8, 4.0, ring=False), 8, (4, 4))
    lowest, ci = solver.kernel(*space)
    ci[:] = solver.kernel(*space, nroots=2)[1][1]
    assert solver.kernel(*space, ci0=ci)[0] == pytest.approx(lowest, abs=2e-8)


def test_a_state_averaged_gap_is_good_to_the_tolerance():
    def gaps(solver):
        mol = gto.M(atom="Li 0 0 0; F 0 0 3.5", basis="6-31g", symmetry="C2v", verbose=0)
        mc = mcscf.CASSCF(scf.RHF(mol).run(), 9, 8).set(chkfile=None)
        mc.fcisolver = solver(mol).set(wfnsym="A1")
        mc.fix_spin_(ss=0).state_average_([0.5, 0.5])
        mc.kernel(mc.sort_mo_by_irrep({"A1": 5, "B1": 2, "B2": 2}, {"A1": 2}))
        return np.diff(mc.e_states)

    ours = gaps(lambda mol: MCDFCI(mol, conv_tol=1e-4))
    assert ours == pytest.approx(gaps(lambda mol: MCDFCI(mol, conv_tol=1e-10)), abs=2e-4)


def lowest_on(vector, h1e, eri):
    """The lowest eigenvalue of H over the vector's determinants."""
    kept = np.flatnonzero(vector.to_dense(*WATER))
    absorbed = fci.direct_spin1.absorb_h1e(h1e, eri, *WATER, 0.5)
    columns = [
        fci.direct_spin1.contract_2e(absorbed, np.eye(1, 210**2, place), *WATER).ravel()[kept]
        for place in kept
    ]
    return np.linalg.eigvalsh(columns)[0]


def test_a_fixed_space_gives_the_eigenvalue_of_its_determinants():
    start = MCDFCI(conv_tol=1e-2, dense_limit=0, verbose=0).kernel(*water_in([0, 0, 0]))[1]
    start, shifted = start.truncated(40), water_in([0, 0.01, 0.02])
    solver = MCDFCI(fixed_space=True, dense_limit=0, verbose=0)
    energy, ci = solver.kernel(*shifted, ci0=start)
    assert energy == pytest.approx(lowest_on(start, *shifted[:2]), abs=1e-11)
    np.testing.assert_array_equal(ci.to_dense(*WATER) != 0, start.to_dense(*WATER) != 0)
    assert solver.converged
    assert solver.error_estimate > 1e-3


@pytest.mark.parametrize(
    "options",
    [{"dense_limit": 0}, {"dense_limit": 0, "orbitals": "optimised"}, {"orbitals": "optimised"}],
)
def test_energies_in_a_fixed_space_are_smooth(options):
    solver = MCDFCI(conv_tol=1e-3, fixed_space=True, verbose=0, **options)
    start = solver.kernel(*water_in([0, 0, 0]))[1]
    size, fields = solver.ndet, np.linspace(-2e-3, 2e-3, 7)
    energies = [solver.kernel(*water_in([0, 0, field]), ci0=start)[0] for field in fields]
    fit = np.polynomial.Polynomial.fit(fields, energies, 4)
    np.testing.assert_allclose(fit(fields), energies, atol=1e-11, rtol=0)
    assert solver.ndet <= size
    if "dense_limit" in options and "orbitals" in options:
        np.testing.assert_array_equal(solver.ci.rotation, start.rotation)


def test_a_fixed_space_needs_a_vector_for_each_root():
    start = SparseVector.from_determinants([[0, 1]], [[0, 1]], [1.0], 4)
    with pytest.raises(ValueError, match="a vector for each of the 2 roots"):
        MCDFCI(fixed_space=True, nroots=2).kernel(*hubbard(4, 4.0), 4, 4, ci0=start)
