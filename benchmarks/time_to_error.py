"""Time and memory until the variational energy is within an error of the published one.

python benchmarks/time_to_error.py c2 n2 --error 1e-3 --dice PATH
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from peers import Timing, peak_resident, run_dice
from pyscf.fci.addons import fix_spin_
from systems import SYSTEMS

from pyscf_mcdfci import MCDFCI


def run_ours(
    name: str, conv_tol: float, bounds: list[float], threads: int, singlets: bool
) -> Timing:
    """From the mean field, so the integral transformation and all set-up are included."""
    solver = MCDFCI(
        SYSTEMS[name].mean_field(), conv_tol=conv_tol, nroots=len(bounds), threads=threads
    )
    if singlets:
        fix_spin_(solver, ss=0)
    solver.callback = lambda record: np.all(record.energy < np.array(bounds))
    record = solver.run().history[-1]
    if not np.all(record.energy < np.array(bounds)):
        raise RuntimeError(f"conv_tol={conv_tol} ended at {record.energy}, short of {bounds}")
    return Timing(record.seconds, peak_resident(), tuple(np.atleast_1d(record.energy).tolist()))


def median_of(repeats: int, *arguments: Any) -> Timing:
    """Each run has a fresh process, whose peak memory is its own."""
    timings = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            timings.append(pool.submit(run_ours, *arguments).result())
    return sorted(timings, key=lambda timing: timing.seconds)[len(timings) // 2]


def report(label: str, timing: Timing, ours: Timing) -> None:
    print(
        f"{label:28s} {timing.seconds:8.2f} s {timing.memory:7.0f} MB   "
        f"time x{timing.seconds / ours.seconds:5.1f}  memory x{timing.memory / ours.memory:5.1f}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="+", choices=SYSTEMS)
    parser.add_argument("--error", type=float, default=1e-3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="of our run; the median counts")
    parser.add_argument("--dice", help="path of the Dice executable")
    options = parser.parse_args()
    for name in options.systems:
        system = SYSTEMS[name]
        bounds = [system.exact + options.error]
        ours = median_of(options.repeats, name, 0.8 * options.error, bounds, options.threads, False)
        report(f"{name} to {options.error:g}: MCDFCI", ours, ours)
        if options.dice:
            thresholds = dict(system.dice_thresholds)[options.error]
            peer = run_dice(options.dice, system.mean_field(), thresholds, bounds, options.threads)
            report("  Dice", peer, ours)


if __name__ == "__main__":
    main()
