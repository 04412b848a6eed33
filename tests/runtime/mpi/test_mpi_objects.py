"""The user's PySCF objects and communicators are left as they were found."""

import pytest
from numpy.testing import assert_allclose
from oracles import active_space
from pyscf import fci, gto, mcscf, scf


@pytest.fixture(scope="module")
def ranks(launcher, tmp_path_factory):
    names = ["untouched_objects", "averaged_gradient", "many_communicators", "only_rank_0_talks"]
    return launcher.run_programs(2, tmp_path_factory.mktemp("objects"), names)


@pytest.fixture(scope="module")
def mf():
    mol = gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.75 0.55", basis="sto-3g", verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-12)


def test_the_caller_has_its_own_class_however_the_run_ends(ranks):
    for outcomes in ranks:
        kept = outcomes["untouched_objects"]
        assert len(kept) == 7 and all(kept.values()), kept


def test_state_averaged_gradients(ranks, mf):
    mc = mcscf.CASSCF(mf, 3, 4).state_average_([0.5, 0.5]).run(conv_tol=1e-10)
    expected = mc.nuc_grad_method().kernel(state=1)
    for outcomes in ranks:
        assert_allclose(outcomes["averaged_gradient"], expected, atol=2e-5)


def test_ranks_may_differ_in_verbosity(ranks, mf):
    expected = [kind(mf, 3, 4).run().e_tot for kind in (mcscf.CASCI, mcscf.CASSCF)]
    for outcomes in ranks:
        assert outcomes["only_rank_0_talks"] == pytest.approx(expected, abs=1e-6)


def test_communicators_do_not_run_out(ranks):
    exact = fci.direct_spin1.kernel(*active_space("n2", "6-31g", 4, 4)[:2], 4, 4)[0]
    for outcomes in ranks:
        energy, handles = outcomes["many_communicators"]
        assert energy == pytest.approx(exact, abs=1e-4) and handles < 10
