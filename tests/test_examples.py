"""The examples run, and give what they give with PySCF's own solver in place of ours."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_casci(run, capsys):
    assert run("casci")["mc"].e_tot == pytest.approx(-108.960572079, abs=1e-6)
    assert "alpha [0 1 2 3 4]  beta [0 1 2 3 4]" in capsys.readouterr().out


def test_casscf(run):
    found = run("casscf")
    assert found["mc"].e_tot == pytest.approx(-149.637054348, abs=1e-6)
    assert found["occupations"].sum() == pytest.approx(8)


def test_scan(run):
    expected = [-108.961200568, -109.008953856, -108.886195479, -108.773492314]
    np.testing.assert_allclose(list(run("scan")["curve"].values()), expected, atol=2e-6, rtol=0)


def test_geometry(run):
    pytest.importorskip("geometric")
    assert run("geometry")["length"] == pytest.approx(1.13105, abs=2e-4)


def test_excitations(run):
    found = run("excitations")
    np.testing.assert_allclose(found["gaps"], [0.287088, 0.375842, 0.386720], atol=2e-5)
    np.testing.assert_allclose(found["strengths"], [0.00785, 0, 0.09177], atol=1e-4)
