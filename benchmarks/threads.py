"""The efficiency of two threads, and a projection to more cores than the machine has.

For the projection, a run that is cut into tasks for 64 threads is made on one, and each task of
each parallel region is timed. The tasks are then dealt, in order, to the first free thread of many.
That shows serial work, imbalance and barriers, but not the limits of the memory system.
"""

import argparse
import functools
import heapq
from collections.abc import Sequence
from typing import Any
from unittest import mock

import numpy as np
from measuring import median_of, run_ours, seconds_of
from systems import SYSTEMS, System

from pyscf_mcdfci import MCDFCI, _core

# Assumed, for starting and joining the threads of one region.
BARRIER_SECONDS = 5e-6
SHARDS = 64


def makespan(tasks: Sequence[float], threads: int) -> float:
    free = [0.0] * threads
    for seconds in tasks:
        heapq.heapreplace(free, free[0] + seconds)
    return max(free)


def project(system: System, conv_tol: float) -> None:
    solver = MCDFCI(system.mean_field(), conv_tol=conv_tol, threads=64)
    whole, regions = seconds_of(lambda: _core.record_regions(solver.run))
    serial = whole - sum(map(sum, regions))
    by_shard = [tasks for tasks in regions if len(tasks) == SHARDS]
    print(
        f"{solver.ndet:,} determinants in {whole:.1f} s, of which {serial:.2f} s "
        f"({serial / whole:.1%}) are serial; {len(regions) / solver.history[-1].step:.0f} barriers "
        f"a step, one every {1e3 * whole / len(regions):.1f} ms of work; the slowest of {SHARDS} "
        f"shards takes x{sum(map(max, by_shard)) / sum(map(np.mean, by_shard)):.2f} the mean"
    )
    for threads in (2, 8, 16, 32, 64, 128):
        seconds = serial + sum(makespan(tasks, threads) + BARRIER_SECONDS for tasks in regions)
        print(f"  projected for {threads:3d}: {seconds:6.2f} s, {whole / threads / seconds:.0%}")


def measure_steps(system: System, conv_tol: float) -> None:
    """The steps alone, without set-up, sweeps and estimates."""
    advance = _core.Engine.advance
    steps: list[tuple[float, float]] = []

    def recorded(engine: Any, **options: Any) -> None:
        step = functools.partial(advance, engine, **options)
        seconds, regions = seconds_of(lambda: _core.record_regions(step))
        steps.append((seconds, seconds - sum(map(sum, regions))))

    with mock.patch.object(_core.Engine, "advance", recorded):
        MCDFCI(system.mean_field(), conv_tol=conv_tol, threads=64).run()
    whole, serial = np.mean(steps[-10:], axis=0)
    print(f"a late step: {1e3 * whole:.0f} ms, {1e3 * serial:.1f} ms ({serial / whole:.1%}) serial")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("--conv-tol", type=float, default=1e-4)
    parser.add_argument("--repeats", type=int, default=3, help="of the measurement; 0 skips it")
    options = parser.parse_args()
    system, conv_tol = SYSTEMS[options.system], options.conv_tol
    if options.repeats:
        one, two = (
            median_of(options.repeats, run_ours, system, conv_tol=conv_tol, threads=n).seconds
            for n in (1, 2)
        )
        print(f"one thread {one:.2f} s, two {two:.2f} s: {one / two / 2:.0%}", flush=True)
    project(system, conv_tol)
    measure_steps(system, conv_tol)


if __name__ == "__main__":
    main()
