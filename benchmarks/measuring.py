"""Times our solver, each run in a fresh process whose peak memory is its own."""

import multiprocessing
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.fci.addons import fix_spin_
from systems import System

from pyscf_mcdfci import MCDFCI


@dataclass(frozen=True)
class Timing:
    """Up to the first iteration that is good enough. Memory is in MB, at its peak."""

    seconds: float
    memory: float
    energies: tuple[float, ...]
    ndet: int = 0
    trail: tuple[tuple[float, float], ...] = ()  # seconds, and the lowest energy
    memory_before: float = 0.0  # Python, PySCF and the mean field


def seconds_of(work: Callable[[], Any]) -> tuple[float, Any]:
    """Also returns the work's result."""
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def peak_resident(pid: int | str = "self") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024e-6 * int(status.split("VmHWM:")[1].split()[0])


def run_ours(
    system: System, bounds: Sequence[float] = (-np.inf,), singlets: bool = False, **options: Any
) -> Timing:
    """From the mean field, so all set-up is included, until each root is below its bound."""
    solver = MCDFCI(system.mean_field(), nroots=len(bounds), **options)
    before = peak_resident()
    if singlets:
        fix_spin_(solver, ss=0)
    solver.callback = lambda record: np.all(record.energy < np.array(bounds))
    last = solver.run().history[-1]
    if np.isfinite(bounds[0]) and not np.all(last.energy < np.array(bounds)):
        raise RuntimeError(f"{options} ended at {last.energy}, short of {bounds}")
    return Timing(
        last.seconds,
        peak_resident(),
        tuple(np.atleast_1d(last.energy).tolist()),
        last.ndet,
        tuple((record.seconds, float(np.min(record.energy))) for record in solver.history),
        before,
    )


def median_of(repeats: int, run: Callable[..., Timing], *arguments: Any, **options: Any) -> Timing:
    timings = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            timings.append(pool.submit(run, *arguments, **options).result())
    return sorted(timings, key=lambda timing: timing.seconds)[len(timings) // 2]


def time_to_error(
    system: System, exact: Any, error: float, repeats: int, singlets: bool = False, **options: Any
) -> Timing:
    """conv_tol is a little lower by default, since the solver stops by its own estimate."""
    bounds = (np.atleast_1d(exact) + error).tolist()
    options["conv_tol"] = options.get("conv_tol") or 0.8 * error
    return median_of(repeats, run_ours, system, bounds, singlets, **options)


def report(label: str, timing: Timing, ours: Timing) -> None:
    print(
        f"{label:36s} {timing.seconds:8.2f} s {timing.memory:7.0f} MB   "
        f"time x{timing.seconds / ours.seconds:5.2f}  memory x{timing.memory / ours.memory:5.2f}  "
        f"E {timing.energies[0]:.7f}",
        flush=True,
    )
