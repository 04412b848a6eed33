"""Runs outside programs, whose paths the caller supplies, on the same orbitals and cores."""

import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyscf.tools import fcidump


@dataclass(frozen=True)
class Timing:
    """Up to the first iteration that is good enough. Memory is in MB, at its peak."""

    seconds: float
    memory: float
    energies: tuple[float, ...]


def run_dice(
    program: str, mf: Any, thresholds: Sequence[float], bounds: Sequence[float], cores: int
) -> Timing:
    """Dice (sanshar/Dice) on MPI ranks, until each root is below its bound."""
    schedule = [1e-3, 1e-3, 3e-4, *thresholds]
    electrons = mf.mol.nelectron
    text = "\n".join(
        [
            f"nocc {electrons}",
            *(" ".join(map(str, start)) for start in _dice_starts(mf, len(bounds))),
            f"end\norbitals FCIDUMP\nnroots {len(bounds)}\ndavidsonTol 5e-4\ndE 1e-8",
            "" if mf.mol.spin else "Treversal 1",
            "schedule",
            *(f"{iteration} {threshold}" for iteration, threshold in enumerate(schedule)),
            f"end\nmaxiter {len(schedule) + 3}\nnPTiter 0\nnoio\n",
        ]
    )
    row = re.compile(r"^\s*\d+\s+\d+\s+\S+e-\d+\s+\d+\s+(-\d+\.\d+)")
    command = ["mpirun", "-np", str(cores), program, "input.dat"]
    return _run(command, {"input.dat": text}, mf, row, bounds, threads=1)


def _dice_starts(mf: Any, roots: int) -> list[list[int]]:
    """Dice needs a determinant for each root: Hartree-Fock, then the top pairs moved up."""
    pairs = mf.mol.nelec[1]
    lone = [2 * p for p in range(pairs, mf.mol.nelec[0])]
    starts = [list(range(pairs))]
    starts += [[p for p in range(pairs + 1) if p != pairs - root] for root in range(1, roots)]
    return [[2 * p + spin for p in start for spin in (0, 1)] + lone for start in starts]


def _run(
    command: list[str],
    files: dict[str, str],
    mf: Any,
    row: re.Pattern[str],
    bounds: Sequence[float],
    threads: int,
) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        fcidump.from_scf(mf, f"{folder}/FCIDUMP", tol=1e-12, molpro_orbsym=True)
        for name, text in files.items():
            Path(folder, name).write_text(text)
        environment = {**os.environ, "OMP_NUM_THREADS": str(threads)}
        started = time.perf_counter()
        with subprocess.Popen(
            ["stdbuf", "-oL", *command],
            cwd=folder,
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            assert process.stdout is not None
            try:
                energies: list[float] = []
                for energy in _matches(process.stdout, row.match):
                    energies.append(energy)
                    latest = tuple(sorted(energies[-len(bounds) :]))
                    if len(energies) % len(bounds) == 0 and all(map(float.__lt__, latest, bounds)):
                        return Timing(
                            time.perf_counter() - started, _peak_memory(process.pid), latest
                        )
            finally:
                process.terminate()
    raise RuntimeError(f"{command} ended at {energies[-len(bounds) :]}, short of {bounds}")


def _matches(lines: Iterator[str], match: Callable[[str], re.Match[str] | None]) -> Iterator[float]:
    return (float(found[1]) for line in lines if (found := match(line)))


def _peak_memory(pid: int) -> float:
    """Of the process if it has no children, and otherwise of those: a launcher does not count."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return sum(map(_peak_memory, map(int, children))) if children else peak_resident(pid)


def peak_resident(pid: int | str = "self") -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return 1024e-6 * int(status.split("VmHWM:")[1].split()[0])
