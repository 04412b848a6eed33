"""PySCF's workflows with several states give the stock solver's numbers, in both forms of ci."""

import numpy as np
import pytest
from oracles import MOLECULES, as_dense, mean_field
from pyscf import fci, gto, mcpdft, mcscf, scf

from pyscf_mcdfci import MCDFCI

DENSE, SPARSE = 10**7, 0
# Each state's energy is of first order in the orbitals' error, so these are converged tightly.
TIGHT = {"conv_tol": 1e-10, "chkfile": None}


@pytest.fixture(params=[DENSE, SPARSE], ids=["dense", "sparse"])
def limit(request):
    return request.param


def factories(limit):
    """For our solver and for the stock one."""
    return (
        lambda mol, **options: MCDFCI(mol, dense_limit=limit, **options),
        lambda mol, **options: fci.solver(mol).set(conv_tol=1e-13, **options),
    )


def both(limit, mf, norb, nelec, method=mcscf.CASSCF):
    pair = [method(mf, norb, nelec) for _ in range(2)]
    for mc, factory in zip(pair, factories(limit), strict=True):
        mc.fcisolver = factory(mf.mol)
        if method is mcscf.CASSCF:
            mc.set(**TIGHT)
    return pair


def both_mixed(limit, mf, norb, nelec, kinds, method=mcscf.CASSCF):
    """Equal weights over sub-solvers with the options in `kinds`, each of its lowest spin."""
    pair = both(limit, mf, norb, nelec, method)
    count = sum(kind.get("nroots", 1) for kind in kinds)
    for mc, factory in zip(pair, factories(limit), strict=True):
        solvers = [fci.addons.fix_spin_(factory(mf.mol, **kind), shift=0.5) for kind in kinds]
        mcscf.state_average_mix_(mc, solvers, np.ones(count) / count)
    return pair


def assert_same_states(ours, stock):
    assert ours.converged
    assert ours.e_tot == pytest.approx(stock.e_tot, abs=1e-8)
    np.testing.assert_allclose(ours.e_states, stock.e_states, atol=1e-6, rtol=0)
    spins = [mc.fcisolver.states_spin_square(mc.ci, mc.ncas, mc.nelecas)[0] for mc in (ours, stock)]
    np.testing.assert_allclose(*spins, atol=1e-5)


def assert_vectors_fit_orbitals(mc):
    (h1e, ecore), eri = mc.get_h1eff(), mc.get_h2eff()
    densities = zip(*mc.fcisolver.states_make_rdm12(mc.ci, mc.ncas, mc.nelecas), strict=True)
    eri = fci.direct_spin1.ao2mo.restore(1, eri, mc.ncas)
    energies = [ecore + np.sum(h1e * one) + np.sum(eri * two) / 2 for one, two in densities]
    np.testing.assert_allclose(energies, mc.e_states, atol=1e-7, rtol=0)


def lithium_hydride():
    """A mean field of its own, since scanners change theirs."""
    return scf.RHF(gto.M(atom=MOLECULES["lih"][0], verbose=0)).run(conv_tol=1e-12)


@pytest.mark.parametrize(("limit", "method"), [(DENSE, "mc2step"), (SPARSE, "mc1step")])
def test_state_average(limit, method):
    pair = both(limit, mean_field("lih"), 2, 2)
    for mc in pair:
        getattr(mc.state_average_([0.5, 0.3, 0.2]), method)()
    assert_same_states(*pair)


def test_state_average_of_vectors_that_have_to_be_grown():
    pair = both(SPARSE, mean_field("h2o", "6-31g"), 8, 8, mcscf.CASCI)
    assert_same_states(*(mc.state_average_([0.5, 0.5]).run() for mc in pair))


@pytest.mark.parametrize(
    ("limit", "wfnsym", "spin_first"), [(DENSE, "A1", False), (SPARSE, "B1", True)]
)
def test_state_average_with_an_irrep_and_a_spin(limit, wfnsym, spin_first):
    pair = both(limit, mean_field("h2o", "sto-3g", True), 5, 6)
    for mc in pair:
        if spin_first:
            mc.fix_spin_(shift=1, ss=0).state_average_([0.5, 0.5], wfnsym)
        else:
            mc.state_average_([0.5, 0.5], wfnsym).fix_spin_(shift=1, ss=0)
    assert_same_states(*(mc.run() for mc in pair))


def test_state_average_over_sigma_states_leaves_out_delta(limit):
    pair = both(limit, mean_field("c2", "sto-3g", True), 6, 6, mcscf.CASCI)
    for mc in pair:
        mc.fix_spin_(shift=0.5, ss=0).state_average_([0.5, 0.5], "A1g").run()
    assert_same_states(*pair)


@pytest.mark.parametrize(("limit", "symmetry"), [(DENSE, False), (SPARSE, True)])
def test_state_average_with_natural_orbitals(limit, symmetry):
    pair = both(limit, mean_field("h2o", "sto-3g", symmetry), 5, 6)
    for mc in pair:
        mc.state_average_([0.5, 0.5]).run(natorb=True)
    assert_same_states(*pair)
    assert_vectors_fit_orbitals(pair[0])
    average = pair[0].fcisolver.make_rdm1(pair[0].ci, 5, 6)
    np.testing.assert_allclose(average, np.diag(np.diag(average)), atol=1e-4)


def test_mixed_spins_and_irreps_with_natural_orbitals(limit):
    kinds = [
        {"wfnsym": "A1", "spin": 0, "nroots": 2},
        {"wfnsym": "B1", "spin": 2},
        {"wfnsym": "B1", "spin": 0},
    ]
    pair = both_mixed(limit, mean_field("h2o", "sto-3g", True), 5, 6, kinds)
    assert_same_states(*(mc.run(natorb=True) for mc in pair))
    assert_vectors_fit_orbitals(pair[0])
    np.testing.assert_allclose(*(mc.analyze() for mc in pair), atol=1e-4)


def test_both_members_of_a_pi_state():
    kinds = [{"wfnsym": "E1x"}, {"wfnsym": "E1y"}]
    pair = both_mixed(SPARSE, mean_field("oh", "sto-3g", True), 4, 5, kinds)
    assert_same_states(*(mc.run() for mc in pair))
    assert pair[0].e_states[0] == pytest.approx(pair[0].e_states[1], abs=1e-8)


@pytest.mark.parametrize("state", [0, 1])
def test_state_specific(limit, state):
    ours, stock = both(limit, mean_field("lih"), 2, 2)
    for mc in (ours, stock):
        mc.state_specific_(state).run(natorb=True, conv_tol=1e-9)
    assert ours.converged and ours.e_tot == pytest.approx(stock.e_tot, abs=1e-7)
    np.testing.assert_allclose(ours.make_rdm1(), stock.make_rdm1(), atol=1e-3)


def test_state_specific_with_an_irrep_and_a_spin(limit):
    ours, stock = both(limit, mean_field("h2o", "sto-3g", True), 5, 6, mcscf.CASCI)
    for mc in (ours, stock):
        mcscf.state_specific_(mc.fix_spin_(shift=1, ss=0), 1, wfnsym="B2").run()
    assert ours.e_tot == pytest.approx(stock.e_tot, abs=1e-7)


def test_casci_roots_and_the_gradient_of_one(limit):
    pair = both(limit, mean_field("h2o"), 4, 4, mcscf.CASCI)
    for mc in pair:
        mc.fcisolver.nroots = 3
    np.testing.assert_allclose(*(mc.run().e_tot for mc in pair), atol=1e-7, rtol=0)
    np.testing.assert_allclose(*(mc.nuc_grad_method().kernel(state=2) for mc in pair), atol=1e-5)


@pytest.mark.parametrize(("limit", "ss"), [(DENSE, None), (SPARSE, None), (SPARSE, 2)])
def test_averaged_vectors_survive_the_chkfile(limit, ss, tmp_path):
    first, second = (both(limit, mean_field("h2o"), 6, 8)[0] for _ in range(2))
    for mc in (first, second):
        (mc if ss is None else mc.fix_spin_(ss=ss)).state_average_([0.4, 0.3, 0.3])
    first.run(chk_ci=True, chkfile=str(tmp_path / "average.chk"))
    second.update_from_chk(first.chkfile)
    for loaded, saved in zip(second.ci, first.ci, strict=True):
        assert second.fcisolver.overlap(loaded, saved, 6, 8) == pytest.approx(1)
    np.testing.assert_allclose(second.run().e_states, first.e_states, atol=1e-6, rtol=0)


@pytest.mark.parametrize(("limit", "mixed"), [(DENSE, True), (SPARSE, False)])
def test_scanner_of_the_averaged_gradient(limit, mixed):
    if mixed:
        pair = both_mixed(limit, lithium_hydride(), 2, 2, [{"spin": 0}, {"spin": 2}])
    else:
        pair = [mc.state_average_([0.6, 0.4]) for mc in both(limit, lithium_hydride(), 2, 2)]
    ours, stock = (mcscf.mc1step.CASSCF.nuc_grad_method(mc).as_scanner() for mc in pair)
    for atoms in ("Li 0 0 0; H 0 0 1.6", "Li 0 0 0; H 0 0 1.9"):
        for found, expected in zip(ours(atoms), stock(atoms), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-6, rtol=0)
        assert_same_states(ours.base, stock.base)


def averaged(limit, count=2):
    pair = both(limit, lithium_hydride(), 2, 2)[:count]
    return [mc.fix_spin_(shift=1, ss=0).state_average_([0.5, 0.5]).run() for mc in pair]


RESPONSES = {
    "gradient": lambda mc: mc.nuc_grad_method().kernel(state=1),
    "coupling": lambda mc: np.abs(mc.nac_method().kernel(state=(0, 1))),
    "newton": lambda mc: mc.newton().run().e_states,
}


@pytest.mark.parametrize("name", RESPONSES)
def test_response_of_single_states(name, limit):
    if (name, limit) == ("newton", SPARSE):
        with pytest.raises(NotImplementedError, match="dense_limit"):
            RESPONSES[name](averaged(SPARSE, 1)[0])
    else:
        np.testing.assert_allclose(*map(RESPONSES[name], averaged(limit)), atol=1e-5, rtol=0)


def test_state_averaged_mcpdft(limit):
    def method(mf, norb, nelec):
        return mcpdft.CASSCF(mf, "tPBE", norb, nelec, grids_level=1).set(**TIGHT)

    pair = both(limit, mean_field("lih"), 2, 2, method)
    energies = [mc.state_average_([0.5, 0.5]).run().e_states for mc in pair]
    np.testing.assert_allclose(*energies, atol=1e-6, rtol=0)


def test_transition_densities_between_averaged_states(limit):
    mc = both(limit, mean_field("h2o"), 4, 4, mcscf.CASCI)[0]
    mc.fix_spin_(ss=0).state_average_([0.5, 0.5]).run()
    expected = fci.direct_spin1.trans_rdm1(*(as_dense(ci, 4, 4) for ci in mc.ci), 4, 4)
    assert np.abs(expected).max() > 0.5
    np.testing.assert_allclose(mc.fcisolver.trans_rdm1(*mc.ci, 4, 4), expected, atol=1e-10)
