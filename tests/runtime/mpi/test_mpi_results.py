"""The same programs under a real mpiexec on 2, 3 and 1 ranks, against each other and pyscf.fci."""

import pytest
from launching import TCP_ONLY
from numpy.testing import assert_allclose
from oracles import active_space, rayleigh_quotient
from pyscf import fci, gto, mcscf, scf

SPACE = (10, (4, 4))
PROGRAMS = ["ground_state", "three_roots", "variants", "orbitals", "log", "checkpoint"]


@pytest.fixture(scope="module")
def runs(launcher, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    return {size: launcher.run_programs(size, folder / str(size), PROGRAMS) for size in (2, 3, 1)}


def on_all_ranks(runs, name):
    return [outcomes[name] for size in (1, 2, 3) for outcomes in runs[size]]


def assert_same(actual, expected):
    if isinstance(expected, dict):
        for name in expected.keys() - {"own", "largest"}:
            assert_same(actual[name], expected[name])
    elif isinstance(expected, tuple | list):
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
    else:
        assert_allclose(actual, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("name", ["ground_state", "three_roots", "variants"])
def test_results_do_not_depend_on_the_number_of_ranks(runs, name):
    alone, *others = on_all_ranks(runs, name)
    for outcome in others:
        assert_same(outcome, alone)


def test_the_spread_vector_has_the_energy_and_densities(runs):
    h1e, eri, _ = active_space("n2", "6-31g", 10, 8)
    found = runs[3][1]["ground_state"]
    assert_same(found["energy"], rayleigh_quotient(h1e, eri, found["ci"], *SPACE))
    assert_same(found["rayleigh"], found["energy"])
    assert_same(found["rdm12"], fci.direct_spin1.make_rdm12(found["ci"], *SPACE))
    assert_same(found["rdm12s"], fci.direct_spin1.make_rdm12s(found["ci"], *SPACE))
    expected = fci.addons.large_ci(found["ci"], *SPACE, tol=0.05)
    assert {row[1:] for row in found["largest"]} == {row[1:] for row in expected}
    roots = runs[3][2]["three_roots"]
    first, _, third = roots["ci"]
    assert_same(roots["transition"], fci.direct_spin1.trans_rdm1(first, third, *SPACE))


def test_each_rank_holds_its_share(runs):
    shares = [outcomes["ground_state"]["own"] for outcomes in runs[3]]
    assert sum(shares) == runs[1][0]["ground_state"]["ndet"]
    assert max(shares) < 0.5 * sum(shares)


def test_casscf_keeps_to_the_orbitals_of_rank_0(runs):
    mol = gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.75 0.55", basis="6-31g", verbose=0)
    mf = scf.RHF(mol).run(conv_tol=1e-12)
    casscf, casci = mcscf.CASSCF(mf, 4, 4).run(conv_tol=1e-10), mcscf.CASCI(mf, 8, 6).run()
    for size in (1, 2, 3):
        first = runs[size][0]["orbitals"]
        for outcomes in runs[size]:
            assert_same(outcomes["orbitals"], first)
        converged, energy, _, density = first["casscf"]
        assert converged and energy == pytest.approx(casscf.e_tot, abs=1e-7)
        assert_allclose(density, casscf.make_rdm1(), atol=1e-3)
        assert first["casci"][0] == pytest.approx(casci.e_tot, abs=1e-7)
        assert_allclose(first["casci"][1], casci.make_rdm1(), atol=1e-4)
        assert_same(first["natural"][0], runs[1][0]["orbitals"]["natural"][0])


def test_only_rank_0_logs(runs):
    first, *others = (outcomes["log"] for outcomes in runs[3])
    assert "determinants" in first and others == ["", ""]


def test_a_checkpoint_goes_from_2_ranks_to_3_to_1(runs):
    last = runs[2][0]["checkpoint"][-1]
    for size in (3, 1):
        saved, resumed, final = runs[size][-1]["checkpoint"]
        assert_same([saved, resumed], [last, last])
        assert final < last
        last = final


def test_over_tcp(launcher, runs, tmp_path):
    for outcomes in launcher.run_programs(2, tmp_path, ["ground_state"], environment=TCP_ONLY):
        assert_same(outcomes["ground_state"], runs[1][0]["ground_state"])
