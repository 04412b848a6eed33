"""How honest error_estimate and extrapolate() are, on problems whose exact energies are known.

Each problem is solved to several tolerances. The truth is from pyscf.fci, or for the large spaces
the best energy published.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf.fci.addons import fix_spin_
from systems import hard_case
from varied_set import cases

from pyscf_mcdfci import MCDFCI

TOLERANCES = 3e-2, 3e-3, 3e-4, 3e-5
HARD_CASES = "fe2s2", "mn_salen", "c20h22", "tetracene", "pentacene", "h14", "h20", "hubbard_4x4"
HARD_SIZES = 2e4, 2e5
# Smaller errors than this share of the tolerance are not resolved by the references.
RESOLVED = 0.01


class Outcome(NamedTuple):
    """One root of one run."""

    family: str
    ratio: float  # error_estimate over the true error
    excess: float  # the true error over conv_tol, or 0 if the run did not converge
    deviation: float  # of the extrapolation, in its uncertainties


def measure(
    family: str, problem: tuple, exact: np.ndarray, ss: float | None = None, **options: object
) -> list[Outcome]:
    solver = MCDFCI(nroots=len(exact), verbose=0, **options)
    if ss is not None:
        fix_spin_(solver, ss=ss, shift=0.02)
    errors = np.atleast_1d(solver.kernel(*problem)[0]) - exact
    limit = solver.extrapolate()
    columns = (
        solver.error_estimate / np.maximum(errors, 1e-300),
        solver.converged * errors / solver.conv_tol,
        (limit.energy - exact) / limit.uncertainty,
    )
    resolved = errors > RESOLVED * solver.conv_tol
    return [Outcome(family, *row) for row in np.transpose(columns)[resolved]]


def varied_outcomes(options: argparse.Namespace) -> Iterator[tuple[str, list[Outcome]]]:
    for case in cases():
        if not options.only or any(word in str(case) for word in options.only):
            problem, exact = case.load(options.cache)
            step_tol = 0 if options.sparse else None  # any step_tol rules out the dense solver
            runs = (
                measure(case.family, problem, exact, case.ss, conv_tol=conv_tol, step_tol=step_tol)
                for conv_tol in options.conv_tol
            )
            yield str(case), list(itertools.chain(*runs))


def hard_outcomes(options: argparse.Namespace) -> Iterator[tuple[str, list[Outcome]]]:
    """The runs are stopped at given sizes."""
    for name in HARD_CASES if options.hard_cases else ():
        if not options.only or name in options.only:
            h1e, eri, nelec, ecore, exact = hard_case(options.hard_cases, name)
            runs = (
                measure(
                    "Large spaces, stopped early",
                    (h1e, eri, len(h1e), nelec),
                    np.array([exact - ecore]),
                    conv_tol=1e-4,
                    callback=lambda record, size=size: record.ndet > size,
                )
                for size in HARD_SIZES
            )
            yield name, list(itertools.chain(*runs))


def summary(label: str, outcomes: list[Outcome]) -> str:
    ratios, excesses, deviations = np.array([outcome[1:] for outcome in outcomes]).T
    cells = (
        label,
        len(outcomes),
        f"{ratios.min():.2f}, {np.median(ratios):.2f}, {ratios.max():.2f}",
        f"{excesses.max():.2f}",
        *(f"{np.mean(np.abs(deviations) <= width):.0%}" for width in (1, 3)),
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="parts of the names of the problems to run")
    parser.add_argument("--conv-tol", type=float, nargs="+", default=TOLERANCES)
    parser.add_argument("--sparse", action="store_true", help="never use the dense solver")
    parser.add_argument("--hard-cases", type=Path, help="a folder with cases.json")
    parser.add_argument("--cache", type=Path, default=Path(__file__).parents[1] / "build/exact")
    options = parser.parse_args()
    print("For each run: estimate / true error (deviation of the extrapolation / its uncertainty)")
    outcomes, started = [], time.process_time()
    for name, own in itertools.chain(varied_outcomes(options), hard_outcomes(options)):
        cells = (f"{outcome.ratio:5.2f} ({outcome.deviation:+.1f})" for outcome in own)
        print(f"{time.process_time() - started:4.0f} s  {name:36s}", *cells, flush=True)
        outcomes += own
    print(
        "| | Results | Estimate / error: least, median, most | Largest error / `conv_tol` "
        "| Within one uncertainty | Within three |\n|---|---|---|---|---|---|"
    )
    for family in dict.fromkeys(outcome.family for outcome in outcomes):
        print(summary(family, [outcome for outcome in outcomes if outcome.family == family]))
    print(summary("All", outcomes))


if __name__ == "__main__":
    main()
