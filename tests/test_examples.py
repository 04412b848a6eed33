"""The examples run, and give what PySCF's own solver gives wherever that is quick."""

import ast
import runpy
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, mcscf, scf

from pyscf_mcdfci import MCDFCI

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def run_with_pyscf(name):
    """Without the line that swaps the solver, and without the prints, which may need ours."""
    script = ast.parse((EXAMPLES / f"{name}.py").read_text())
    left_out = "from pyscf_mcdfci ", "mc.fcisolver = MCDFCI(", "print("
    script.body = [line for line in script.body if not ast.unparse(line).startswith(left_out)]
    names = {}
    exec(compile(script, name, "exec"), names)
    return names


@pytest.mark.parametrize(
    ("name", "tolerances"),
    [
        ("casci", {"mc.e_tot": 1e-6}),
        ("casscf", {"mc.e_tot": 1e-6, "occupations": 5e-4}),
        ("scan", {"list(curve.values())": 2e-6}),
        ("geometry", {"length": 2e-4}),
        ("excitations", {"gaps": 2e-5, "strengths": 1e-4}),
    ],
)
def test_swapping_the_solver_changes_nothing(name, tolerances):
    ours, theirs = run(name), run_with_pyscf(name)
    for result, tolerance in tolerances.items():
        np.testing.assert_allclose(eval(result, ours), eval(result, theirs), atol=tolerance, rtol=0)


def test_casci_lists_its_leading_determinant(capsys):
    run("casci")
    assert "alpha [0 1 2 3 4]  beta [0 1 2 3 4]" in capsys.readouterr().out


def test_the_entropies_pick_the_valence_space():
    found = run("active_space")
    assert found["mc"].e_tot == pytest.approx(mcscf.CASSCF(found["mf"], 6, 6).run().e_tot, abs=1e-6)
    assert Path("entanglement.png").stat().st_size > 0


def test_the_avoided_crossing_lies_within_its_error_bars():
    found = run("avoided_crossing")
    table = found["table"]
    closest = table.gaps.argmin()
    assert 0 < closest < len(table) - 1
    mol = found["mol"].set_geom_(found["geometries"][closest], inplace=False)
    tight = MCDFCI(scf.RHF(mol).run(), frozen=2, nroots=2, wfnsym="A1", conv_tol=1e-4)
    lower, upper = fci.addons.fix_spin_(tight, ss=0).run().e_tot
    assert abs(upper - lower - table.gaps[closest, 0]) < 2 * table.gap_uncertainties[closest, 0]
