"""The seeded campaign of tests/campaign.py: wrong states, error estimates, and time against PySCF.

python benchmarks/right_states.py --first 0 --count 5000
"""

import argparse
import pickle
import sys
import time
from pathlib import Path

import numpy as np
from pyscf import fci

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import campaign

from pyscf_mcdfci._states import regime


def cached_problem(number: int, folder: Path | None) -> campaign.Problem:
    path = None if folder is None else folder / f"{number}.pickle"
    if path is not None and path.exists():
        return pickle.loads(path.read_bytes())
    return campaign.problem_of(number)


def pyscf_seconds(case: campaign.Case) -> float:
    stock = fci.direct_spin1.FCI().set(verbose=0, conv_tol=case.solver.conv_tol, max_cycle=500)
    if hasattr(case.solver, "ss_value"):
        fci.addons.fix_spin_(stock, shift=case.solver.ss_penalty, ss=case.solver.ss_value)
    began = time.perf_counter()
    stock.kernel(*case.arguments, nroots=len(case.exact))
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--stride", type=int, default=1, help="take every so many seeds")
    parser.add_argument("--cache", type=Path, help="a folder for the problems and their spectra")
    parser.add_argument("--orbitals", default="given")
    parser.add_argument("--against-pyscf", action="store_true", help="time the cold cases")
    parser.add_argument(
        "--sparse", action="store_true", help="choose the states as in spaces too large to check"
    )
    options = parser.parse_args()
    if options.sparse:
        regime.KNOWABLE_SIZE = 0
    seeds = np.arange(options.first, options.first + options.count, options.stride)
    wrong, ratios, times = 0, [], []
    for number in np.unique(seeds // campaign.CASES_PER_PROBLEM).tolist():
        problem = cached_problem(number, options.cache)
        for seed in seeds[seeds // campaign.CASES_PER_PROBLEM == number].tolist():
            case = campaign.case_of(seed, problem, orbitals=options.orbitals)
            began = time.perf_counter()
            errors = case.errors()
            seconds = time.perf_counter() - began
            if case.is_wrong(errors):
                wrong += 1
                print("WRONG", case.description, case.solver.stop_reason, errors, flush=True)
            measurable = errors > max(case.solver.conv_tol / 100, 1e-9)
            ratios.extend(
                np.atleast_1d(case.solver.error_estimate)[measurable] / errors[measurable]
            )
            if options.against_pyscf and case.ci0 is None:
                times.append((seconds, pyscf_seconds(case)))
        if options.cache is not None:
            options.cache.mkdir(exist_ok=True)
            (options.cache / f"{number}.pickle").write_bytes(pickle.dumps(problem))
    print(f"{wrong} wrong of {len(seeds)} cases")
    if ratios:
        spread = " ".join(f"{x:.2f}" for x in np.percentile(ratios, [0, 1, 50, 99, 100]))
        print(
            f"estimate / true error of {len(ratios)} roots (least, 1%, median, 99%, most): {spread}"
        )
    if times:
        ours, theirs = np.array(times).T
        print(f"{len(times)} cold cases: {ours.sum():.1f} s, and pyscf.fci {theirs.sum():.1f} s")
        print(f"longest: {ours.max():.2f} s, where pyscf.fci took {theirs[ours.argmax()]:.2f} s")


if __name__ == "__main__":
    main()
