"""The paper's tables of time and memory against error, and our cost for each determinant.

Each row is a run of its own, in Hartree-Fock orbitals.
"""

import argparse

from matplotlib.figure import Figure
from measuring import Timing, time_to_error
from systems import SYSTEMS


def microseconds_each(timing: Timing) -> float:
    return 1e6 * timing.seconds / timing.ndet


def bytes_each(timing: Timing) -> float:
    return 1e6 * (timing.memory - timing.memory_before) / timing.ndet


def plot(results: dict[str, list[Timing]], path: str) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = {"Microseconds a determinant": microseconds_each, "Bytes a determinant": bytes_each}
    for axes, (label, cost) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, timings in results.items():
            shown = [timing for timing in timings if timing.ndet > 7e4]
            axes.semilogx([t.ndet for t in shown], list(map(cost, shown)), "o-", label=name.upper())
        axes.set(xlabel="Determinants", ylabel=label, ylim=(0, None))
        axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--c2", type=float, default=1e-6, help="the last error for C2")
    parser.add_argument("--n2", type=float, default=1e-5, help="and for N2")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--plot", help="file name of a picture of the cost for each determinant")
    options = parser.parse_args()
    results: dict[str, list[Timing]] = {}
    for name in ("c2", "n2"):
        system = SYSTEMS[name]
        paper = {row.error: f"{row.seconds} s, {row.gigabytes} GB" for row in system.paper_rows}
        for error in sorted([*paper, 3e-3, 3e-4], reverse=True):
            if error < getattr(options, name):
                break
            repeats = 3 if error > 1e-4 else 1
            ours = time_to_error(system, system.exact, error, repeats, threads=options.threads)
            results.setdefault(name, []).append(ours)
            print(
                f"{name} {error:.0e} {ours.seconds:7.1f} s {ours.memory:6.0f} MB "
                f"{ours.ndet:11,} determinants, each {microseconds_each(ours):5.2f} us and "
                f"{bytes_each(ours):4.0f} bytes   the paper: {paper.get(error)}",
                flush=True,
            )
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
