"""Time and memory until the variational energy is within an error of the exact one.

python benchmarks/time_to_error.py c2 n2 --error 1e-3 --dice PATH
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from measuring import Timing, report, time_to_error
from peers import run_block2, run_dice
from systems import SYSTEMS, System

from pyscf_mcdfci import MCDFCI


def exact_energy(system: System, error: float) -> float:
    """Where none is published, all sides aim at an extrapolated one."""
    if system.exact is not None:
        return system.exact
    exact = MCDFCI(system.mean_field(), conv_tol=error, natural_orbitals=True).run().extrapolate()
    print(f"extrapolated {exact.energy:.7f} +- {exact.uncertainty:.0e}", flush=True)
    return exact.energy


def plot(system: System, timings: dict[str, Timing], exact: float, title: str, path: str) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for label, timing in timings.items():
        seconds, energies = np.transpose(timing.trail)
        axes.loglog(seconds, energies - exact, "-" if label == "MCDFCI" else "o-", label=label)
    if rows := [row for row in system.paper_rows if row.error > (energies[-1] - exact) / 2]:
        seconds, errors = zip(*((row.seconds, row.error) for row in rows), strict=True)
        axes.loglog(seconds, errors, "s--", color="grey", label="The paper, on 64 other cores")
    axes.set(xlabel="Time / s", ylabel="Error of the variational energy / hartree", title=title)
    axes.set_ylim(top=0.05)
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("systems", nargs="+", choices=SYSTEMS)
    parser.add_argument("--error", type=float, default=1e-3)
    parser.add_argument("--conv-tol", type=float, help="for a system whose estimate is too small")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="of our run; the median counts")
    parser.add_argument("--dice", help="path of the Dice executable")
    parser.add_argument("--block2", help="path of a Python interpreter that has block2")
    parser.add_argument("--plot", help="file name of a picture of the last system")
    options = parser.parse_args()
    error, threads = options.error, options.threads
    for name in options.systems:
        system = SYSTEMS[name]
        exact = exact_energy(system, error)
        ours = time_to_error(
            system, exact, error, options.repeats, threads=threads, conv_tol=options.conv_tol
        )
        report(f"{name} to {error:g}: MCDFCI", ours, ours)
        timings = {"MCDFCI": ours}
        if options.dice:
            thresholds = dict(system.dice_thresholds)[error]
            peer = run_dice(options.dice, system.mean_field(), thresholds, [exact + error], threads)
            report("  Dice", timings.setdefault("Dice", peer), ours)
        if options.block2:
            peer = run_block2(options.block2, system.localised(), exact + error, threads)
            report("  block2, in atomic orbitals", timings.setdefault("block2", peer), ours)
        if options.plot:
            title = f"{name.upper()}/{system.basis} on {threads} cores"
            plot(system, timings, exact, title, options.plot)


if __name__ == "__main__":
    main()
