"""Pictures of results. They need matplotlib, and leave pyplot and its backend alone."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._runtime.progress import Record
from .._runtime.types import Integers, Reals
from .._vectors.sparse import rotation_of, without_rotation
from .root import root_of
from .scan import ScanTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Path = str | os.PathLike[str]
_ENERGY = "Energy / hartree"
_MOST_LEGEND_ENTRIES = 10  # the colours repeat after that


def plot_convergence(solver_or_history: Any, path: _Path | None = None) -> "Figure":
    """The energy against time, and its estimated error against time and determinants.

    Takes a solver that has run, or its `history`. The figure is saved if `path` is given.
    """
    history: Sequence[Record] = list(getattr(solver_or_history, "history", solver_or_history))
    if not history:
        raise ValueError("there is no history to plot: call kernel() or run() first")
    seconds = [record.seconds for record in history]
    energies = _by_root([record.energy for record in history])
    errors = _by_root([record.error_estimate for record in history])
    figure = _new_figure(11, 3.5)
    energy, by_time, by_size = figure.subplots(1, 3)
    by_size.sharey(by_time)
    for root in range(energies.shape[1]):
        style = {"marker": ".", "label": f"Root {root + 1}"}
        energy.plot(seconds, energies[:, root], **style)
        by_time.semilogy(seconds, errors[:, root], **style)
        by_size.loglog([record.ndet for record in history], errors[:, root], **style)
    _label(energy, "Time / s", _ENERGY)
    _label(by_time, "Time / s", "Estimated error / hartree")
    _label(by_size, "Determinants", "Estimated error / hartree")
    by_size.tick_params(axis="x", which="minor", labelrotation=45)  # upright, they would collide
    _add_legend(energy, energies.shape[1])
    return _finish(figure, path)


def plot_extrapolation(extrapolation: Any, path: _Path | None = None) -> "Figure":
    """What `extrapolate()` returned: energies against their second-order corrections.

    Each root has a panel, with the estimate and its uncertainty at a correction of zero.
    """
    energies = np.atleast_1d(extrapolation.energy)
    uncertainties = np.atleast_1d(extrapolation.uncertainty)
    columns = min(len(energies), 3)
    rows = -(-len(energies) // columns)
    figure = _new_figure(5 * columns, 3.8 * rows)
    for root, (energy, uncertainty) in enumerate(zip(energies, uncertainties, strict=True)):
        axes = figure.add_subplot(rows, columns, root + 1)
        corrections, variational = np.reshape(extrapolation.points[root], (-1, 2)).T
        sizes = np.abs(corrections)
        axes.plot(sizes, variational, "o", color="C0", label="Variational")
        axes.plot(sizes, variational + corrections, "s", color="C1", label="With second order")
        # These lines guide the eye to the estimate; they are not the fit.
        order = np.argsort(sizes)
        for colour, values in (("C0", variational), ("C1", variational + corrections)):
            axes.plot([0, *sizes[order]], [energy, *values[order]], ":", color=colour)
        label = f"Estimate {energy:.8f} $\\pm$ {uncertainty:.1e}"
        axes.errorbar([0], [energy], [uncertainty], fmt="k*", capsize=4, label=label)
        _label(axes, "|Second-order correction| / hartree", _ENERGY)
        axes.ticklabel_format(axis="x", scilimits=(-2, 3))
        axes.legend(title=f"Root {root + 1}" if len(energies) > 1 else None)
    return _finish(figure, path)


def plot_curve(
    x: Any, energies: Any, errors: Any, path: _Path | None = None, xlabel: str = "Coordinate"
) -> "Figure":
    """Energies along a scan, of shape (points,) or (points, roots), above their errors.

    The energies are upper bounds, so each error bar points down. `errors` may be None.
    """
    values = np.asarray(energies, dtype=float)
    places, order = _sorted_places(x, values)
    if errors is not None and np.shape(errors) != values.shape:
        raise ValueError(
            f"errors has the shape {np.shape(errors)}: give one for each energy, {values.shape}"
        )
    values = _by_root(values)[order]
    bars = np.zeros_like(values) if errors is None else _by_root(errors)[order]
    figure = _new_figure(6, 5)
    if np.any(bars > 0):
        curve, lowest = figure.subplots(2, 1, sharex=True, height_ratios=(3, 1))
        lowest.semilogy(places, np.where(bars > 0, bars, np.nan), marker=".")
        _label(lowest, xlabel, "Estimated error")
        _label(curve, "", _ENERGY)
    else:
        curve = figure.subplots()
        _label(curve, xlabel, _ENERGY)
    for root, (value, bar) in enumerate(zip(values.T, bars.T, strict=True)):
        curve.errorbar(places, value, [bar, 0 * bar], marker=".", label=f"Root {root + 1}")
    _add_legend(curve, values.shape[1])
    return _finish(figure, path)


def plot_scan(
    x: Any, table: ScanTable, path: _Path | None = None, xlabel: str = "Coordinate"
) -> "Figure":
    """What `scan` returned, with its uncertainties; for several roots, their gaps below."""
    places, order = _sorted_places(x, table.energies)
    panels = [(table.energies, table.uncertainties, _ENERGY)]
    if table.gaps.size:
        panels.append((1e3 * table.gaps, 1e3 * table.gap_uncertainties, "Gap / millihartree"))
    figure = _new_figure(6, 1.5 + 2.5 * len(panels))
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for first, (axes, (values, bars, label)) in enumerate(zip(column, panels, strict=True)):
        curves = zip(_by_root(values)[order].T, _by_root(bars)[order].T, strict=True)
        for root, (value, bar) in enumerate(curves, first):
            style = {"color": f"C{root}", "label": f"Root {root + 1}"}
            axes.errorbar(places, value, bar, marker=".", capsize=3, **style)
        _label(axes, xlabel if axes is column[-1] else "", label)
    _add_legend(column[0], 1 + table.gaps.shape[1])
    return _finish(figure, path)


def plot_entanglement(mc: Any, path: _Path | None = None, root: int = 0) -> "Figure":
    """A state's orbital entropies beside its mutual information.

    `mc` is a CASCI or CASSCF object, or a solver that has run. Both panels are in the orbitals of
    the vector: those of its `rotation`, if it has one.
    """
    figure = _new_figure(10, 4)
    state = root_of(mc, root)
    arguments = without_rotation(state.ci), state.norb, state.nelec
    bars, grid = figure.subplots(1, 2)
    name = "Active orbital" if rotation_of(state.ci) is None else "Orbital of ci.rotation"
    bars.bar(range(state.norb), state.reader.orbital_entropies(*arguments))
    _label(bars, name, "Entropy")
    image = grid.imshow(state.reader.mutual_information(*arguments), cmap="Blues", vmin=0)
    grid.set(xlabel=name, ylabel=name)
    for axis in (bars.xaxis, grid.xaxis, grid.yaxis):
        axis.get_major_locator().set_params(integer=True)
    figure.colorbar(image, label="Mutual information")
    return _finish(figure, path)


def check_plot_path(path: _Path) -> None:
    """Raises now what saving a figure would raise after the calculation."""
    name = os.fspath(path)
    formats = _new_figure(1, 1).canvas.get_supported_filetypes()
    if os.path.splitext(name)[1][1:].lower() not in formats:
        raise ValueError(f"cannot plot to {name!r}: give a name that ends in .png, .pdf or .svg")
    if os.path.isdir(name) or not os.path.isdir(os.path.dirname(name) or "."):
        raise ValueError(f"cannot plot to {name!r}: give a file name in a folder that exists")


def _new_figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib: install it with pip install 'pyscf-mcdfci[plot]'"
        ) from error
    return Figure(figsize=(width, height), layout="constrained")


def _sorted_places(x: Any, energies: Reals) -> tuple[Reals, Integers]:
    """Also returns the order that sorts them."""
    places = np.asarray(x, dtype=float)
    if not places.size or energies.ndim not in (1, 2) or energies.shape[:1] != places.shape:
        raise ValueError(
            f"x has the shape {places.shape} and energies {energies.shape}: give one energy, or "
            "one row of roots, for each point"
        )
    order = np.argsort(places, kind="stable")
    return places[order], order


def _by_root(values: Any) -> Reals:
    return np.asarray(values, dtype=float).reshape(len(values), -1)


def _label(axes: Any, xlabel: str, ylabel: str) -> None:
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(alpha=0.3)
    if axes.get_yscale() == "linear":
        axes.ticklabel_format(axis="y", useOffset=False)


def _add_legend(axes: Any, roots: int) -> None:
    if 1 < roots <= _MOST_LEGEND_ENTRIES:
        axes.legend()


def _finish(figure: "Figure", path: _Path | None) -> "Figure":
    if path is not None:
        figure.savefig(path, dpi=150)
    return figure
