"""A TREXIO file gives the energy and the orbitals back, read with that library alone."""

import numpy as np
import pytest
from calculations import KINDS, casci, dense, truncated_energy
from oracles import hubbard
from pyscf import ao2mo, fci, gto, scf
from scipy.special import sph_legendre_p

from pyscf_mcdfci import MCDFCI, to_trexio

trexio = pytest.importorskip("trexio")


class Stored:
    def __init__(self, path):
        self.file = trexio.File(str(path), "r", trexio.TREXIO_AUTO)

    def __getattr__(self, name):
        return getattr(trexio, f"read_{name}")(self.file)

    def determinants(self):
        words = trexio.read_determinant_list(self.file, 0, self.determinant_num)[0]
        values = trexio.read_determinant_coefficient(self.file, 0, self.determinant_num)[0]
        width = trexio.get_int64_num(self.file)
        return values, [trexio.to_orbital_list_up_dn(width, row) for row in words]

    def two_body(self):
        size = trexio.read_mo_2e_int_eri_size(self.file)
        indices, values, *_ = trexio.read_mo_2e_int_eri(self.file, 0, size)
        p, r, q, s = indices.T
        eri = np.zeros((indices.max() + 1,) * 4)
        for first in ((p, q), (q, p)):
            for second in ((r, s), (s, r)):
                eri[first + second] = eri[second + first] = values
        return eri

    def energy(self):
        eri, nelec = self.two_body(), (self.electron_up_num, self.electron_dn_num)
        norb = len(eri)
        ci = np.zeros([fci.cistring.num_strings(norb, count) for count in nelec])
        for value, strings in zip(*self.determinants(), strict=True):
            bits = [(len(string), sum(1 << int(p) for p in string)) for string in strings]
            ci[tuple(fci.cistring.str2addr(norb, *string) for string in bits)] = value
        h1e = self.mo_1e_int_core_hamiltonian[:norb, :norb]
        return self.nucleus_repulsion + fci.direct_spin1.energy(h1e, eri, ci, norb, nelec)

    def orbital_values(self, points):
        """By the formulas of TREXIO's specification."""
        columns = []
        for shell, momentum in enumerate(self.basis_shell_ang_mom):
            r = points - self.nucleus_coord[self.basis_nucleus_index[shell]]
            own = self.basis_shell_index == shell
            gaussians = np.exp(-np.outer(np.sum(r**2, axis=1), self.basis_exponent[own]))
            radial = gaussians @ (self.basis_coefficient * self.basis_prim_factor)[own]
            polynomials = (monomials if self.ao_cartesian else solid_harmonics)(momentum, r)
            columns += [self.basis_shell_factor[shell] * radial * p for p in polynomials]
        return np.transpose(columns) * self.ao_normalization @ self.mo_coefficient.T


def monomials(degree, r):
    powers = [(a, b, degree - a - b) for a in range(degree + 1) for b in range(degree - a + 1)]
    return [np.prod(r**power, axis=1) for power in sorted(powers, reverse=True)]


def solid_harmonics(degree, r):
    length, azimuth = np.linalg.norm(r, axis=1), np.arctan2(r[:, 1], r[:, 0])
    for m in range(degree + 1):
        polar = (-1) ** m * np.ravel(sph_legendre_p(degree, m, np.arccos(r[:, 2] / length)))
        polar = polar * length**degree * np.sqrt(4 * np.pi / (2 * degree + 1))
        yield from [2**0.5 * polar * f(m * azimuth) for f in (np.cos, np.sin)] if m else [polar]


@pytest.fixture
def written(tmp_path):
    def write(mc, **options):
        to_trexio(mc, tmp_path / "state.h5", **options)
        return Stored(tmp_path / "state.h5")

    return write


@pytest.mark.parametrize("kind", KINDS)
def test_the_energy_is_rebuilt(kind, written):
    case = kind()
    stored = written(case.mc, root=case.root)
    assert stored.energy() == pytest.approx(case.energy, abs=1e-9)
    assert stored.state_energy == pytest.approx(case.energy, abs=1e-9)
    assert stored.mo_occupation.sum() == pytest.approx(case.mc.mol.nelectron)


def test_a_truncated_state_replaces_the_file(written, tmp_path):
    mc = dense().mc
    to_trexio(mc, tmp_path / "state.h5")
    stored = written(mc, ndet=2)
    assert stored.determinant_num == 2
    assert stored.energy() == pytest.approx(truncated_energy(mc, 2), abs=1e-10)
    assert stored.state_energy == pytest.approx(stored.energy(), abs=1e-10)
    assert [path.name for path in tmp_path.iterdir()] == ["state.h5"]


@pytest.mark.parametrize("cart", [False, True])
def test_orbitals_in_space_up_to_f_functions_and_general_contractions(cart, written):
    extra = [[2, (0.9, 1.0, 0.2), (0.3, 0.4, 1.0)], [3, (0.8, 1.0)]]
    basis = {"Li": ["sto-3g", extra], "H": "cc-pvdz"}
    mol = gto.M(atom="Li 0 0 0; H 0.5 0.7 1.3", basis=basis, cart=cart, verbose=0)
    mc = casci(scf.RHF(mol).run(), 2, 2)
    points = np.random.default_rng(0).normal(size=(7, 3))
    stored = written(mc)
    expected = mol.eval_gto("GTOval", points) @ mc.mo_coeff
    np.testing.assert_allclose(stored.orbital_values(points), expected, atol=1e-11)
    overlap = stored.mo_coefficient @ stored.ao_1e_int_overlap @ stored.mo_coefficient.T
    np.testing.assert_allclose(overlap, np.eye(mol.nao), atol=1e-9)


def test_a_pseudopotential(written):
    mol = gto.M(atom="H 0 0 0; F 0 0 0.9", basis="ccecp-ccpvdz", ecp={"F": "ccecp"}, verbose=0)
    mc = casci(scf.RHF(mol).run(), 2, 2)
    stored = written(mc)
    assert stored.energy() == pytest.approx(mc.e_tot, abs=1e-9)
    assert (stored.ecp_z_core.tolist(), stored.nucleus_charge.tolist()) == ([0, 2], [1, 7])
    columns = stored.ecp_ang_mom, stored.ecp_power, stored.ecp_exponent, stored.ecp_coefficient
    local = stored.ecp_max_ang_mom_plus_1[1]
    assert set(zip(*columns, strict=True)) == {
        (local if channel < 0 else channel, power - 2, *term)
        for channel, by_power in mol._ecp["F"][1]
        for power, terms in enumerate(by_power)
        for term in terms
    }
    assert local == 1


def test_all_integrals(written):
    mc = casci(dense().mc._scf, 2, 2)
    expected = ao2mo.restore(1, ao2mo.full(mc.mol, mc.mo_coeff), mc.mol.nao)
    np.testing.assert_allclose(written(mc, all_integrals=True).two_body(), expected, atol=1e-12)


def test_a_lattice_whose_active_orbitals_cross_a_word(written):
    h1e, eri = hubbard(66, 4.0, ring=False)
    mf = scf.RHF(gto.M(verbose=0).set(nelectron=126, incore_anyway=True))
    mf.get_hcore, mf.get_ovlp = lambda *_: h1e, lambda *_: np.eye(66)
    mf._eri, mf.mo_coeff = ao2mo.restore(8, eri, 66), np.eye(66)
    solver = MCDFCI(mf, frozen=62).run()
    stored = written(solver)
    assert stored.state_energy == pytest.approx(solver.e_tot, abs=1e-9)
    for value, (alpha, beta) in zip(*stored.determinants(), strict=True):
        assert list(alpha[:-1]) == list(beta[:-1]) == list(range(62))
        assert value == pytest.approx(solver.ci[alpha[-1] - 62, beta[-1] - 62])


def test_a_path_that_cannot_be_written(tmp_path):
    with pytest.raises(ValueError, match="folder that exists"):
        to_trexio(dense().mc, tmp_path / "missing" / "state.h5")
