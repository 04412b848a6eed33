"""Published full-CI energies (arXiv:2411.07565), all electrons in cc-pVDZ."""

import pytest
from pyscf import gto, scf

from pyscf_mcdfci import MCDFCI

PUBLISHED = {
    "c2": ("C 0 0 0; C 0 0 1.242543", "angstrom", -75.7319615),
    "n2": ("N 0 0 0; N 0 0 2.118", "bohr", -109.2821721),
    "n2_stretched": ("N 0 0 0; N 0 0 4.2", "bohr", -108.970132),
}


def solve(name, conv_tol, symmetry="D2h"):
    atom, unit, exact = PUBLISHED[name]
    mol = gto.M(atom=atom, unit=unit, basis="cc-pvdz", symmetry=symmetry, verbose=0)
    solver = MCDFCI(scf.RHF(mol).run(), conv_tol=conv_tol).run()
    assert solver.converged
    assert solver.error_estimate == pytest.approx(solver.e_tot - exact, rel=0.3)
    return solver, exact


@pytest.mark.parametrize("symmetry", ["D2h", False])
def test_c2_to_three_millihartree(symmetry):
    solve("c2", 3e-3, symmetry)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_to_one_millihartree(name):
    solve(name, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["c2", "n2"])
def test_extrapolation(name):
    solver, exact = solve(name, 3e-4)
    result = solver.extrapolate()
    print(name, result)
    assert abs(result.energy - exact) < min(1.5e-5, 3 * result.uncertainty)
