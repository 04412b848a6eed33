"""Metal clusters, pi systems and lattices: given orbitals, optimised ones, and DMRG by block2.

python benchmarks/hard_cases.py FOLDER --plot docs/images/hard-cases.png

FOLDER holds cases.json, with each system's best energy, and the FCIDUMP files that it names.
"""

import argparse
import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from peers import run_block2
from systems import ActiveSpace, hard_case

from pyscf_mcdfci import MCDFCI
from pyscf_mcdfci._model.problem import make_problem
from pyscf_mcdfci._orbitals.guesses import localised
from pyscf_mcdfci._orbitals.integrals import RotatingIntegrals


@dataclass(frozen=True)
class Case:
    title: str
    ndet: float  # at which errors are compared
    goal: float  # the error to which times are compared
    conv_tol: float
    peer_seconds: float = 60
    localise: bool = True  # for DMRG. The published files were made for it.


CASES = {
    "fe2s2": Case("Fe2S2 (30e,20o)", 3e5, 1.6e-3, 1.2e-3, 150, localise=False),
    "mn_salen": Case("Mn(salen) (28e,22o)", 4e5, 1e-3, 5e-4, 150, localise=False),
    "hubbard_4x4": Case("Hubbard 4x4, U = 4", 4e5, 0.05, 5e-3),
    "c20h22": Case("C20H22 (20e,20o)", 7e5, 1e-3, 5e-4),
    "tetracene": Case("Tetracene (18e,18o)", 4e5, 5e-3, 2e-3),
    "h14": Case("H14", 3e5, 2e-3, 1e-3),
}


@dataclass(frozen=True)
class Curve:
    seconds: np.ndarray
    errors: np.ndarray
    ndet: np.ndarray | None = None
    remark: str = ""

    def error_at(self, ndet: float) -> str:
        if self.ndet is None or self.ndet[-1] < ndet:
            return "-"
        return f"{1e3 * np.interp(ndet, self.ndet, self.errors):.2f}"

    def time_to(self, error: float) -> str:
        if (reached := self.seconds[self.errors < error]).size:
            return f"{reached[0]:.1f}"
        return (
            f"{1e3 * self.errors[-1]:.1f} mEh at {self.seconds[-1]:.0f}"
            if self.errors.size
            else "-"
        )


def run_ours(space: ActiveSpace, case: Case, orbitals: str, seconds: float, threads: int) -> Curve:
    solver = MCDFCI(verbose=0, max_memory=12000, threads=threads, max_time=seconds)
    solver.set(orbitals=orbitals, conv_tol=case.conv_tol)
    solver.dense_limit = 0  # or it would be free to optimise the given orbitals too
    if case.conv_tol < 0.7 * case.goal:  # otherwise it is to converge by its own estimate
        solver.callback = lambda r: r.ndet > case.ndet and r.energy < space.exact + case.goal
    norb = len(space.h1e)
    ci = solver.kernel(space.h1e, space.eri, norb, space.nelec, ecore=space.ecore)[1]
    times, energies, ndet = np.array([(r.seconds, r.energy, r.ndet) for r in solver.history]).T
    square = solver.spin_square(ci, norb, space.nelec)[0]
    remark = f"{solver.stop_reason} at {times[-1]:.1f} s, S^2 = {square:.3f}"
    return Curve(times, energies - space.exact, ndet, remark)


def run_peer(space: ActiveSpace, case: Case, python: str, scale: float, threads: int) -> Curve:
    """With SU(2) symmetry and ordered orbitals. Localising them is not counted."""
    if case.localise:
        norb = len(space.h1e)
        integrals = RotatingIntegrals(make_problem(space.h1e, space.eri, norb, space.nelec), 1)
        if np.count_nonzero(space.eri) > norb:  # a lattice's sites are local already
            local = localised(integrals, np.eye(norb), np.zeros(norb, dtype=np.int64), seed=0)[0]
            problem = integrals.problem(local)
            space = space._replace(h1e=problem.h1e[0], eri=problem.eri[0])
    timing = run_block2(python, space, space.exact + case.goal, threads, scale * case.peer_seconds)
    seconds, energies = np.reshape(timing.trail, (-1, 2)).T
    return Curve(seconds, energies - space.exact)


def plot(results: dict[str, dict[str, Curve]], path: str) -> None:
    figure = Figure(figsize=(10, 3 * -(-len(results) // 3)), layout="constrained")
    for place, (name, curves) in enumerate(results.items(), 1):
        axes = figure.add_subplot(-(-len(results) // 3), 3, place)
        for label, curve in curves.items():
            style = "o-" if curve.ndet is None else "-"
            axes.loglog(curve.seconds, 1e3 * curve.errors, style, label=label, markersize=3)
        axes.axhline(1e3 * CASES[name].goal, color="grey", linestyle=":")
        unit = "t/1000" if name.startswith("hubbard") else "mEh"
        axes.set(title=CASES[name].title, xlabel="Time / s", ylabel=f"Error / {unit}")
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--time-scale", type=float, default=1, help="a factor of all time limits")
    here = sys.executable if importlib.util.find_spec("pyblock2") else None
    parser.add_argument("--block2", default=here, help="a Python interpreter that has block2")
    parser.add_argument("--plot", help="file name of a picture of error against time")
    options = parser.parse_args()
    scale, threads = options.time_scale, options.threads
    print("| System | Determinants | Error, given | optimised | Goal / mEh ", end="")
    print("| Seconds, given | optimised | block2 | Optimised run |\n" + "|---" * 9 + "|")
    results = {}
    for name in options.cases:
        space, case = hard_case(options.folder, name), CASES[name]
        ours = {
            orbitals: run_ours(space, case, orbitals, scale * seconds, threads)
            for orbitals, seconds in [("given", 20), ("optimised", 60)]
        }
        peer = Curve(np.zeros(0), np.zeros(0))
        if options.block2:
            peer = run_peer(space, case, options.block2, scale, threads)
        results[name] = curves = {**ours, "block2": peer}
        cells = [
            case.title,
            f"{case.ndet:.0e}",
            *(curve.error_at(case.ndet) for curve in ours.values()),
            f"{1e3 * case.goal:g}",
            *(curve.time_to(case.goal) for curve in curves.values()),
            ours["optimised"].remark,
        ]
        print("|", " | ".join(cells), "|", flush=True)
        if options.plot:
            plot(results, options.plot)


if __name__ == "__main__":
    main()
