"""PySCF's single-state workflows give the stock solver's numbers, in both forms of ci."""

import io

import numpy as np
import pytest
from oracles import MOLECULES, as_dense, mean_field
from pyscf import fci, gto, lib, mcpdft, mcscf, mrpt, scf, symm
from pyscf.lib.exceptions import PointGroupSymmetryError, WfnSymmetryError

from pyscf_mcdfci import MCDFCI, SparseVector

DENSE, SPARSE = 10**7, 0
WATER = MOLECULES["h2o"][0]
ORBITAL_KINDS = [(mcscf.CASCI, False), (mcscf.CASCI, True), (mcscf.CASSCF, True)]


@pytest.fixture(params=[DENSE, SPARSE], ids=["dense", "sparse"])
def limit(request):
    return request.param


def both(make, limit, **options):
    """Two objects from `make`: one with our solver, and one with the stock solver."""
    ours, stock = make(), make()
    ours.fcisolver = MCDFCI(ours.mol, dense_limit=limit, **options)
    stock.fcisolver.conv_tol = 1e-12
    ours.chkfile = stock.chkfile = None
    return ours, stock


def nitrogen(symmetry=False):
    return scf.RHF(gto.M(atom=MOLECULES["n2"][0], symmetry=symmetry, verbose=0))


def assert_same_state(ours, stock, tolerance=1e-7):
    assert getattr(ours, "converged", True) and ours.fcisolver.converged  # UCASCI has none
    assert isinstance(ours.ci, fci.FCIvector if ours.fcisolver.dense_limit else SparseVector)
    assert ours.e_tot == pytest.approx(stock.e_tot, abs=tolerance)
    np.testing.assert_allclose(ours.make_rdm1(), stock.make_rdm1(), atol=2e-3)


@pytest.mark.parametrize(("method", "symmetry"), [("mc1step", True), ("mc2step", False)])
def test_casscf(limit, method, symmetry):
    ours, stock = both(lambda: mcscf.CASSCF(mean_field("n2", "sto-3g", symmetry), 6, 6), limit)
    getattr(ours, method)(), getattr(stock, method)()
    assert_same_state(ours, stock)


def test_casscf_with_a_vector_that_has_to_be_grown():
    ours, stock = both(lambda: mcscf.CASSCF(mean_field("n2_stretched"), 8, 10), SPARSE)
    assert_same_state(ours.run(), stock.run(), 3e-7)


def test_density_fitted_casscf(limit):
    mf = nitrogen(True).density_fit().run()
    ours, stock = both(lambda: mcscf.CASSCF(mf, 6, 6), limit)
    assert_same_state(ours.run(), stock.run())


def test_solvent():
    ours, stock = both(lambda: mcscf.CASCI(mean_field("h2o"), 4, 4).ddCOSMO(), SPARSE)
    ours.with_solvent.lebedev_order = stock.with_solvent.lebedev_order = 7
    assert ours.run().e_tot == pytest.approx(stock.run().e_tot, abs=1e-6)


@pytest.mark.parametrize(("method", "symmetry"), ORBITAL_KINDS)
def test_natural_orbitals(limit, method, symmetry):
    # Sorting changes the mean field's labels in place, so each object gets its own.
    ours, stock = both(lambda: method(nitrogen(symmetry).run(), 6, 6), limit)
    for mc in (ours, stock):
        mc.run(natorb=True, sorting_mo_energy=True)
    assert_same_state(ours, stock)
    occupations = np.diag(stock.fcisolver.make_rdm1(stock.ci, 6, 6))
    np.testing.assert_allclose(
        ours.fcisolver.make_rdm1(ours.ci, 6, 6), np.diag(occupations), atol=2e-4
    )


@pytest.mark.parametrize("symmetry", [False, True])
def test_analyze(limit, symmetry):
    ours, stock = both(lambda: mcscf.CASCI(mean_field("oh", "6-31g", symmetry), 5, 5), limit)
    ours.run(), stock.run()
    ours.stdout = io.StringIO()
    densities = ours.analyze(verbose=4)
    assert "Largest CI components" in ours.stdout.getvalue()
    np.testing.assert_allclose(densities, stock.analyze(), atol=1e-3)


def test_the_vector_survives_the_chkfile(limit, tmp_path):
    first, _ = both(lambda: mcscf.CASSCF(mean_field("n2", "sto-3g", True), 6, 6), limit)
    first.run(chk_ci=True, natorb=True, chkfile=str(tmp_path / "casscf.chk"))
    second, _ = both(lambda: mcscf.CASSCF(mean_field("n2", "sto-3g", True), 6, 6), limit)
    second.update_from_chk(first.chkfile)
    assert second.fcisolver.overlap(second.ci, first.ci, 6, 6) == pytest.approx(1)
    np.testing.assert_allclose(second.make_rdm1(), first.make_rdm1(), atol=1e-10)
    assert second.run().e_tot == pytest.approx(first.e_tot, abs=1e-7)


@pytest.mark.parametrize("group", ["D2h", "C2h", "C2v", "D2", "Cs", "Ci", "C2", "C1"])
def test_every_irrep_of_the_finite_groups(group):
    atoms = "H 1 0.7 0; H -1 0.7 0; H 1 -0.7 0; H -1 -0.7 0; He 0 0 0.9; He 0 0 -0.9"
    if group == "D2":  # PySCF takes it only for a molecule without mirror planes
        atoms = "H 1 0.7 0.3; H -1 0.7 -0.3; H 1 -0.7 -0.3; H -1 -0.7 0.3; He 0 0 1; He 0 0 -1"
    mf = scf.RHF(gto.M(atom=atoms, basis="sto-3g", symmetry=group, verbose=0)).run()
    assert mf.mol.groupname == group
    for irrep in symm.param.IRREP_ID_TABLE[group]:
        ours, stock = both(lambda: mcscf.CASCI(mf, 6, 8), SPARSE)
        assert ours.run(wfnsym=irrep).e_tot == pytest.approx(
            stock.run(wfnsym=irrep).e_tot, abs=1e-7
        )


@pytest.mark.parametrize(
    ("name", "irreps"),
    [
        ("n2", "A1g A2g A1u A2u E1gx E1gy E1ux E1uy E2gx E2gy E2ux E2uy"),
        ("oh", "A1 A2 E1x E1y E2x E2y"),
    ],
)
def test_irreps_of_linear_molecules(limit, name, irreps):
    mf = mean_field(name, "sto-3g", True)
    norb, nelec = (6, 6) if name == "n2" else (5, 7)
    for irrep in irreps.split():
        ours, stock = both(lambda: mcscf.CASCI(mf, norb, nelec), limit)
        stock.fcisolver.nroots = 1 if name == "oh" else 2  # one root alone can miss the lowest
        lowest = np.min(stock.run(wfnsym=irrep).e_tot)
        assert ours.run(wfnsym=irrep).e_tot == pytest.approx(lowest, abs=1e-7), irrep


def test_an_atom_in_so3(limit):
    mf = scf.RHF(gto.M(atom="Be", basis="6-31g", symmetry=True, verbose=0)).run()
    ours, stock = both(lambda: mcscf.CASCI(mf, 4, 2), limit)
    assert mf.mol.groupname == "SO3"
    assert_same_state(ours.run(), stock.run())


def test_casscf_stays_on_a_sigma_state_above_a_delta_state(limit):
    ours, stock = both(lambda: mcscf.CASSCF(mean_field("o2", "sto-3g", True), 6, (4, 4)), limit)
    assert_same_state(ours.run(wfnsym="A1g"), stock.run(wfnsym="A1g"))


def test_without_wfnsym_symmetry_decides_between_pyscfs_irrep_and_the_lowest(limit):
    def energy(symmetry):
        mol = gto.M(atom=MOLECULES["ch2"][0], symmetry=symmetry, verbose=0)
        mf = scf.RHF(mol).run()
        ours, stock = both(lambda: mcscf.CASCI(mf, 6, 6), limit)
        assert ours.run().e_tot == pytest.approx(stock.run().e_tot, abs=1e-7)
        return ours.e_tot

    assert energy(False) < energy(True) - 0.01


def test_impossible_irreps_raise():
    ours, _ = both(lambda: mcscf.CASCI(mean_field("h2o", "sto-3g", True), 2, 2), DENSE)
    with pytest.raises(WfnSymmetryError, match="no state"):
        ours.run(wfnsym="A2")
    with pytest.raises(PointGroupSymmetryError, match="no irrep of C2v"):
        ours.run(wfnsym="B3u")


@pytest.mark.parametrize(
    ("limit", "ss", "high_spin"), [(DENSE, 0, (3, 3)), (DENSE, 2, (4, 2)), (SPARSE, 6, (5, 1))]
)
def test_casscf_with_a_fixed_spin(limit, ss, high_spin):
    mf = mean_field("ch2")
    ours, _ = both(lambda: mcscf.CASSCF(mf, 6, (3, 3)), limit)
    stock = mcscf.CASSCF(mf, 6, high_spin).fix_spin_(ss=ss).run(conv_tol=1e-9)
    ours.fix_spin_(ss=ss).run(conv_tol=1e-9)
    assert ours.converged and ours.e_tot == pytest.approx(stock.e_tot, abs=1e-6)
    assert ours.fcisolver.spin_square(ours.ci, 6, (3, 3))[0] == pytest.approx(ss, abs=1e-6)


def test_the_spin_attribute_overrides_the_split(limit):
    ours, stock = both(lambda: mcscf.CASCI(mean_field("h2o"), 4, 4), limit)
    ours.fcisolver.spin = stock.fcisolver.spin = 2
    assert_same_state(ours.run(natorb=True), stock.run(natorb=True))


@pytest.mark.parametrize(("method", "symmetry"), ORBITAL_KINDS)
def test_scanner(limit, method, symmetry):
    pair = both(lambda: method(nitrogen(symmetry), 6, 6), limit)
    ours, stock = (mc.as_scanner() for mc in pair)
    # The sigma and pi orbitals change places on the way.
    for length in (1.0, 1.1, 1.3):
        atoms = f"N 0 0 0; N 0 0 {length}"
        stock.fcisolver.orbsym = stock.ci = None
        assert ours(atoms) == pytest.approx(stock(atoms), abs=2e-7), length


def test_a_scan_keeps_the_irrep_of_its_first_guess_when_orbitals_swap(limit):
    scanner = both(lambda: mcscf.CASCI(nitrogen(True), 6, (4, 2)), limit)[0].set(wfnsym="E1gx")
    scanner = scanner.as_scanner()
    scanner("N 0 0 0; N 0 0 1.0")
    before = list(scanner.fcisolver.orbsym)
    energy = scanner.set(wfnsym=None)("N 0 0 0; N 0 0 1.3")
    assert list(scanner.fcisolver.orbsym) != before
    stock = mcscf.CASCI(scf.RHF(scanner.mol).run(), 6, (4, 2)).run(wfnsym="E1gx")
    assert energy == pytest.approx(stock.e_tot, abs=1e-6)


def test_a_casscf_scan_of_one_member_of_a_pi_state():
    def make():
        mf = scf.RHF(mean_field("oh", "sto-3g", True).mol).run()
        return mcscf.CASSCF(mf, 4, 5)

    ours, stock = (mc.as_scanner() for mc in both(make, DENSE))
    for atoms in ("O 0 0 0; H 0 0 0.97", "O 0 0 0; H 0 0 1.1"):
        assert ours(atoms) == pytest.approx(stock(atoms), abs=1e-6)


@pytest.mark.parametrize("method", [mcscf.CASCI, mcscf.CASSCF])
def test_gradient_scanner(limit, method):
    def make():
        return method(nitrogen(True), 6, 6).set(conv_tol=1e-10)

    ours, stock = (mc.nuc_grad_method().as_scanner() for mc in both(make, limit))
    for atoms in ("N 0 0 0; N 0 0 1.1", "N 0 0 0; N 0 0 1.12"):
        for found, expected in zip(ours(atoms), stock(atoms), strict=True):
            np.testing.assert_allclose(found, expected, atol=2e-5)


def test_geometry_optimisation(tmp_path, monkeypatch):
    pytest.importorskip("geometric")
    monkeypatch.chdir(tmp_path)
    lengths = []
    for mc in both(lambda: mcscf.CASSCF(scf.RHF(mean_field("lih").mol).run(), 2, 2), SPARSE):
        ends = mc.nuc_grad_method().optimizer(solver="geomeTRIC").kernel().atom_coords()
        lengths.append(np.linalg.norm(ends[0] - ends[1]))
    assert lengths[0] == pytest.approx(lengths[1], abs=1e-4)
    assert abs(lengths[0] - 1.6 / lib.param.BOHR) > 0.01


@pytest.mark.parametrize("method", [mcscf.UCASCI, mcscf.UCASSCF])
def test_unrestricted(limit, method):
    mol = gto.M(atom="H 0 0 0; H 0 0 1; H 0 0.4 2.1", basis="6-31g", spin=1, verbose=0)
    mf = scf.UHF(mol).run()
    ours, stock = both(lambda: method(mf, 3, 3), limit)
    spins = []
    for mc in (ours, stock):
        mc.run(verbose=3, stdout=io.StringIO())
        spins.append(float(mc.stdout.getvalue().split("S^2 =")[-1].split()[0]))
    assert_same_state(ours, stock, 1e-6)
    assert spins[0] == pytest.approx(spins[1], abs=1e-4)
    np.testing.assert_allclose(ours.analyze(verbose=4), stock.analyze(), atol=2e-3)


@pytest.mark.parametrize("method", [scf.RHF, scf.UHF])
@pytest.mark.parametrize("symmetry", [False, True])
def test_full_ci_from_a_mean_field(limit, method, symmetry):
    mf = method(gto.M(atom=WATER, charge=1, spin=1, symmetry=symmetry, verbose=0)).run()
    assert MCDFCI(mf, dense_limit=limit).run().e_tot == pytest.approx(
        fci.FCI(mf).run().e_tot, abs=1e-7
    )
    frozen = (mcscf.CASCI if method is scf.RHF else mcscf.UCASCI)(mf, 6, 7).run()
    assert MCDFCI(mf, frozen=1).run().e_tot == pytest.approx(frozen.e_tot, abs=1e-7)


DENSE_WORKFLOWS = {
    "nevpt2": lambda mc: mrpt.NEVPT(mc.run()).kernel(),
    "newton": lambda mc: mc.newton().run().e_tot,
    "spin_square": lambda mc: mcscf.addons.spin_square(mc.run())[0],
    "make_rdm123": lambda mc: np.linalg.norm(mc.run().fcisolver.make_rdm123(mc.ci, 5, (1, 1))[1]),
}


def lithium_hydride():
    return mcscf.CASSCF(mean_field("lih", "sto-3g", True), 5, 2).set(conv_tol=1e-9)


@pytest.mark.parametrize("name", DENSE_WORKFLOWS)
def test_workflows_on_the_dense_form(name):
    ours, stock = map(DENSE_WORKFLOWS[name], both(lithium_hydride, DENSE))
    assert ours == pytest.approx(stock, abs=1e-5)


@pytest.mark.parametrize("name", ["newton", "spin_square"])
def test_the_sparse_form_refuses_them_and_names_the_remedy(name):
    with pytest.raises(NotImplementedError, match="dense_limit"):
        DENSE_WORKFLOWS[name](both(lithium_hydride, SPARSE)[0])


def test_nevpt2_after_conversion_to_the_dense_form():
    ours, stock = both(lambda: mcscf.CASCI(mean_field("n2", "6-31g"), 6, 6), SPARSE)
    ours.ci = as_dense(ours.run().ci, 6, 6)
    assert mrpt.NEVPT(ours).kernel() == pytest.approx(mrpt.NEVPT(stock.run()).kernel(), abs=1e-6)


def test_mcpdft(limit):
    def make():
        return mcpdft.CASSCF(mean_field("lih"), "tPBE", 2, 2, grids_level=1).set(conv_tol=1e-10)

    ours, stock = both(make, limit)
    assert ours.run().e_tot == pytest.approx(stock.run().e_tot, abs=1e-6)
    gradients = [mc.nuc_grad_method().kernel() for mc in (ours, stock)]
    np.testing.assert_allclose(*gradients, atol=1e-5)
