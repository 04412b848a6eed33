"""The pictures hold the data that they were given."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from oracles import hubbard

from pyscf_mcdfci import MCDFCI, ScanPoint, ScanTable, plot_entanglement, plot_scan
from pyscf_mcdfci._workflows.plot import plot_convergence, plot_curve, plot_extrapolation

pytest.importorskip("matplotlib")


def solved(nroots):
    solver = MCDFCI(nroots=nroots, conv_tol=1e-3, verbose=0)
    solver.kernel(*hubbard(8, 4.0), 8, (4, 4))
    return solver


@pytest.mark.parametrize("nroots", [1, 2])
def test_convergence(nroots):
    solver = solved(nroots)
    for source in (solver, solver.history):
        energy, _, by_size = plot_convergence(source).axes
        assert [line.get_ydata()[-1] for line in energy.lines] == list(np.ravel(solver.e_tot))
        assert by_size.lines[0].get_xdata()[-1] == solver.ndet


def test_convergence_needs_a_result():
    with pytest.raises(ValueError, match="call kernel"):
        plot_convergence(MCDFCI())


def test_extrapolation_has_a_panel_for_each_root():
    points = [((-0.2, -0.8), (-0.1, -0.9)), ((-0.1, -0.4),)]
    found = SimpleNamespace(energy=[-1.0, -0.5], uncertainty=[0.01, 0.02], points=points)
    first, second = plot_extrapolation(found).axes
    assert first.lines[0].get_xydata().tolist() == [[0.2, -0.8], [0.1, -0.9]]
    assert second.containers[0].lines[0].get_xydata().tolist() == [[0, -0.5]]


def test_extrapolation_of_a_solver():
    found = solved(1).extrapolate()
    (axes,) = plot_extrapolation(found).axes
    assert axes.lines[0].get_ydata().tolist() == [energy for _, energy in found.points[0]]


def test_curve_is_sorted_and_its_bars_point_down(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)  # any use of it raises
    figure = plot_curve([2, 1], [-3.0, -4.0], [0.5, 0.25], tmp_path / "curve.png", xlabel="R")
    line, _, (bars,) = figure.axes[0].containers[0]
    assert line.get_xydata().tolist() == [[1, -4], [2, -3]]
    assert bars.get_segments()[0].tolist() == [[1, -4.25], [1, -4]]
    assert figure.axes[1].get_xlabel() == "R"
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


def test_curve_of_several_roots_without_errors():
    (axes,) = plot_curve([1, 2, 3], np.arange(6).reshape(3, 2), None).axes
    assert [line.get_ydata().tolist() for line in axes.lines] == [[0, 2, 4], [1, 3, 5]]


@pytest.mark.parametrize(("energies", "errors"), [([1.0], [0.1]), ([1.0, 2.0], [0.1])])
def test_curve_refuses_unequal_shapes(energies, errors):
    with pytest.raises(ValueError, match="shape"):
        plot_curve([1, 2], energies, errors)


def test_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"pyscf-mcdfci\[plot\]"):
        plot_curve([1], [1], [1])


def test_a_scan_shows_its_gaps_with_their_error_bars():
    points = [ScanPoint((-1.0, -0.5), (0.003, 0.004)), ScanPoint((-2.0, -1.0), (0.0, 0.0))]
    energies, gaps = plot_scan([2, 1], ScanTable(points)).axes
    assert energies.containers[1][0].get_xydata().tolist() == [[1, -1.0], [2, -0.5]]
    bars = gaps.containers[0][2][0].get_segments()
    np.testing.assert_allclose(bars, [[[1, 1000], [1, 1000]], [[2, 495], [2, 505]]])
    assert len(plot_scan([1], ScanTable([ScanPoint(-1.0, 0.1)])).axes) == 1


def test_entanglement():
    solver = solved(2)
    bars, grid, _ = plot_entanglement(solver, root=1).axes
    state = solver.ci[1], 8, (4, 4)
    assert [bar.get_height() for bar in bars.patches] == list(solver.orbital_entropies(*state))
    np.testing.assert_array_equal(grid.images[0].get_array(), solver.mutual_information(*state))
