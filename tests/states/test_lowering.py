"""States of spin S at a lower Ms: their energies, their overlaps, and what limits do to them."""

import io
import signal

import numpy as np
import pytest
from oracles import active_space, as_dense, hubbard, rayleigh_quotient
from pyscf import fci

from pyscf_mcdfci import MCDFCI
from pyscf_mcdfci._states import lowering

NITROGEN = (*active_space("n2", "6-31g", 10, 10)[:2], 10)


def solver_for(spin, **options):
    solver = MCDFCI(**{"verbose": 2, "conv_tol": 1e-3, "dense_limit": 0, **options})
    solver.stdout = io.StringIO()
    return fci.addons.fix_spin_(solver, ss=spin * (spin + 1))


def energy_of(ci, nelec):
    return rayleigh_quotient(*NITROGEN[:2], ci, 10, nelec)


@pytest.fixture(scope="module")
def quintet():
    return fci.direct_spin1.kernel(*NITROGEN, (7, 3), nroots=3)[0][0]


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("spin", "nelec"), [(1, (5, 5)), (3, (5, 5)), (2, (6, 4)), (2, (4, 6)), (1.5, (5, 4))]
)
def test_roots_are_orthonormal_and_have_the_energies_returned(monkeypatch, spin, nelec, dense):
    monkeypatch.setattr(lowering, "descent_seconds", lambda *counts: np.inf if dense else 0)
    solver = solver_for(spin, nroots=3)
    energies, roots = solver.kernel(*NITROGEN, nelec)
    vectors = np.array([as_dense(ci, 10, nelec).ravel() for ci in roots])
    assert vectors @ vectors.T == pytest.approx(np.eye(3), abs=1e-12)
    assert [energy_of(ci, nelec) for ci in roots] == pytest.approx(energies, abs=1e-10)
    assert solver.spin_squares == pytest.approx([spin * (spin + 1)] * 3, abs=0.01)
    assert np.all(np.diff(energies) >= 0)
    assert solver.stdout.getvalue() == ""


def test_a_vector_that_does_not_fit_is_cut_and_measured(monkeypatch, quintet):
    monkeypatch.setattr(lowering, "_fitting_rows", lambda *arguments: 0)
    monkeypatch.setattr(lowering, "_LEAST_ROWS", 300)
    solver = solver_for(2, conv_tol=1e-5)
    energy, ci = solver.kernel(*NITROGEN, (5, 5))
    assert ci.ndet <= 600
    assert (solver.stop_reason, solver.converged) == ("max_memory", False)
    assert energy == pytest.approx(energy_of(ci, (5, 5)), abs=1e-10)
    assert solver.error_estimate == pytest.approx(energy - quintet, abs=2e-5)
    assert energy + solver.pt2() == pytest.approx(quintet, abs=1e-5)
    assert "of the weight, and the energy returned is that of ci" in solver.stdout.getvalue()


def test_ctrl_c_while_measuring_keeps_the_energy_and_a_start(monkeypatch, quintet):
    monkeypatch.setattr(lowering, "_ROWS_PER_SECOND", 500)
    monkeypatch.setattr(
        lowering, "_energies", lambda *arguments: signal.default_int_handler(2, None)
    )
    solver = solver_for(2, conv_tol=1e-5)
    with pytest.raises(KeyboardInterrupt):
        solver.kernel(*NITROGEN, (5, 5))
    assert solver.e_tot == pytest.approx(quintet, abs=2e-5)
    assert "that of the whole state, not of ci" in solver.stdout.getvalue()
    monkeypatch.undo()
    assert solver.kernel(*NITROGEN, (5, 5), ci0=solver.ci)[0] == pytest.approx(quintet, abs=2e-5)


def test_a_ferromagnet_that_cannot_be_lowered_keeps_its_high_spin_vector():
    """Its one determinant would become 1.4e11."""
    solver = solver_for(20, verbose=3)
    energy, ci = solver.kernel(*hubbard(40, 4.0), 40, (20, 20))
    assert energy == pytest.approx(0, abs=1e-12)
    assert "returns ci for (40, 0) electrons" in solver.stdout.getvalue()
    assert solver.make_rdm1(ci, 40, (40, 0)) == pytest.approx(np.eye(40))
    with pytest.raises(ValueError, match=r"not one of \(20, 20\) electrons"):
        solver.make_rdm1(ci, 40, (20, 20))
