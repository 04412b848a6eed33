"""NEVPT2 and make_rdm123 against PySCF's dense code."""

import io
import re
import warnings

import numpy as np
import pytest
from oracles import active_space, mean_field
from pyscf import fci, mcscf, mrpt
from pyscf.mrpt import nevpt2

from pyscf_mcdfci import MCDFCI, SparseVector


def casci(name, norb, nelec, *, ours=True, symmetry=False, nroots=1, natorb=False, **options):
    mc = mcscf.CASCI(mean_field(name, "6-31g", symmetry), norb, nelec)
    if ours:
        mc.fcisolver = MCDFCI(mc.mol, **{"dense_limit": 0, "conv_tol": 1e-11, **options})
    else:
        mc.fcisolver.conv_tol = 1e-13
    mc.fcisolver.nroots = nroots
    return mc.set(natorb=natorb).run()


def dense_nevpt2(mc):
    """PySCF's own code on the very same vector."""
    stock = mcscf.CASCI(mc._scf, mc.ncas, mc.nelecas)
    stock.mo_coeff, stock.ci = mc.mo_coeff, mc.ci.to_dense(mc.ncas, mc.nelecas)
    return mrpt.NEVPT(stock).kernel()


CASES = {
    "singlet": (("h2o", 6, 6), {}),
    "stretched, with symmetry": (("n2_stretched", 6, 6), {"symmetry": True}),
    "triplet in natural orbitals": (("ch2", 6, (4, 2)), {"natorb": True}),
    "doublet": (("oh", 5, (3, 2)), {}),
    "two electrons and no core": (("lih", 4, 4), {}),
    "no beta electrons": (("ch2", 4, (2, 0)), {}),
}


@pytest.mark.parametrize("dense_limit", [0, 10**6])
@pytest.mark.parametrize("case", CASES)
def test_an_exact_vector_gives_the_dense_result(case, dense_limit):
    space, options = CASES[case]
    expected = mrpt.NEVPT(casci(*space, ours=False, **options)).kernel()
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        found = mrpt.NEVPT(casci(*space, dense_limit=dense_limit, **options)).kernel()
    assert isinstance(found, float)
    assert found == pytest.approx(expected, abs=1e-6)


def test_every_root():
    ours, stock = (casci("h2o", 5, 4, ours=flag, nroots=3) for flag in (True, False))
    for root in (2, 0, 1):
        expected = mrpt.NEVPT(stock, root=root).kernel()
        assert mrpt.NEVPT(ours, root=root).kernel() == pytest.approx(expected, abs=1e-6)


def test_after_casscf_with_fitted_integrals():
    energies = []
    for ours in (True, False):
        mc = mcscf.CASSCF(mean_field("lih", "6-31g").density_fit("weigend"), 3, 2)
        if ours:
            mc.fcisolver = MCDFCI(mc.mol, dense_limit=0)
        energies.append(mrpt.NEVPT(mc.run(conv_tol=1e-11)).kernel())
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


@pytest.mark.parametrize("rotated", [False, True])
def test_a_truncated_vector_loses_nothing_more_on_any_solver(rotated):
    generator = np.triu(np.random.default_rng(0).normal(size=(7, 7)) / 20, 1)
    rotation = np.linalg.qr(np.eye(7) + generator - generator.T)[0]
    mc = casci("h2o", 7, 8, **({"orbitals": rotation} if rotated else {}))
    mc.ci, mc.fcisolver = mc.ci.truncated(200), MCDFCI(mc.mol)
    assert (mc.ci.rotation is not None) == rotated
    nevpt = mrpt.NEVPT(mc)
    assert nevpt.kernel() == pytest.approx(dense_nevpt2(mc), abs=1e-9)
    assert nevpt.ci.ndet == 200


@pytest.mark.filterwarnings("ignore:NEVPT2 has")
def test_the_error_falls_with_the_truncation():
    mc = casci("n2", 8, 10)
    whole, exact = mc.ci, mrpt.NEVPT(mc).kernel()
    errors = [abs(mrpt.NEVPT(mc.set(ci=whole.truncated(n))).kernel() - exact) for n in (20, 300)]
    assert errors[1] < min(errors[0] / 10, 1e-4)


def test_a_false_intruder_is_reported_and_left_out(monkeypatch):
    mc = casci("n2_stretched", 6, 6)
    mc.ci = mc.ci.truncated(2)
    terms = []

    def recorded(norm, h, diff):
        present = abs(norm) > nevpt2.NUMERICAL_ZERO
        terms.append((norm[present], diff[present] + h[present] / norm[present]))
        return 0, 0

    with monkeypatch.context() as patch:
        patch.setattr(nevpt2, "_norm_to_energy", recorded)
        without_actives = dense_nevpt2(mc)
    norms, denominators = map(np.concatenate, zip(*terms, strict=True))
    assert denominators[norms > 1e-9].min() < 0.05
    with pytest.warns(RuntimeWarning, match="false intruder.*smaller conv_tol"):
        found = mrpt.NEVPT(mc).kernel()
    expected = without_actives - np.sum((norms / denominators)[denominators >= 0.05])
    assert found == pytest.approx(expected, abs=1e-8)


def test_a_true_intruder_is_reported_and_summed():
    ours, stock = (casci("lih", 2, 2, ours=flag, nroots=4) for flag in (True, False))
    for mc in (ours, stock):  # with a high orbital active, inactive ones lie below the state
        mc.kernel(mc.sort_mo([2, 11]))
    with pytest.warns(RuntimeWarning, match="true intruder"):
        found = mrpt.NEVPT(ours, root=3).kernel()
    assert found == pytest.approx(mrpt.NEVPT(stock, root=3).kernel(), abs=1e-6)


def test_what_cannot_fit_is_refused_at_once_with_the_amount():
    mc = mcscf.CASCI(mean_field("n2", "cc-pvdz"), 24, 6)
    mc.fcisolver = MCDFCI(mc.mol, dense_limit=0, conv_tol=0.1)
    mc.run(max_memory=4000)
    with pytest.raises(MemoryError, match="NEVPT2 with 24 active orbitals") as refusal:
        mrpt.NEVPT(mc).kernel()
    assert 9000 < int(re.search(r"at least (\d+) MB", str(refusal.value))[1]) < 12000
    with pytest.raises(MemoryError, match="three-body"):
        MCDFCI(max_memory=2000).make_rdm123(mc.ci, 24, 6)


def test_progress_is_logged():
    nevpt = mrpt.NEVPT(casci("h2o", 5, 4))
    nevpt.verbose, nevpt.stdout = 4, io.StringIO()
    nevpt._mc.stdout = io.StringIO()
    nevpt.kernel()
    assert "four-body terms of NEVPT2: 100%" in nevpt.stdout.getvalue()


def test_the_hook_says_what_it_is_for():
    with pytest.raises(ValueError, match=r"mrpt.NEVPT\(mc\)"):
        MCDFCI().nevpt_intermediate("A16", 2, (1, 1), np.eye(2))


@pytest.mark.parametrize("reorder", [True, False])
@pytest.mark.parametrize("nelec", [(3, 3), (4, 1), (1, 1), (0, 0)])
def test_make_rdm123(nelec, reorder):
    h1e, eri, _ = active_space("h2o", "6-31g", 6, 6)
    dense = fci.direct_spin1.kernel(h1e, eri, 6, (3, 3))[1]
    shape = [fci.cistring.num_strings(6, count) for count in nelec]
    dense = np.ascontiguousarray(dense[: shape[0], : shape[1]])
    expected = fci.direct_spin1.make_rdm123(dense, 6, nelec, reorder=reorder)
    for ci in (dense, SparseVector.from_dense(dense, 6, nelec)):
        found = MCDFCI().make_rdm123(ci, 6, nelec, reorder=reorder)
        for matrix, reference in zip(found, expected, strict=True):
            np.testing.assert_allclose(matrix, reference, atol=1e-11)


def test_ac0_on_a_sparse_vector():
    accas = pytest.importorskip("pyscf.cas_ac0.accas")
    ours, stock = (casci("h2o", 5, 4, ours=flag, natorb=True) for flag in (True, False))
    found, expected = (accas.get_cas_ac0_energy(mc._scf, mc) for mc in (ours, stock))
    assert found < ours.e_tot - 0.05
    assert found == pytest.approx(expected, abs=1e-6)
