"""Runs outside programs, whose paths the caller supplies, on the same orbitals and cores."""

import contextlib
import json
import os
import re
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from measuring import Timing, peak_resident
from pyscf.tools import fcidump
from systems import ActiveSpace

# The usual advice: bond dimensions that double, with noise while they grow, and SU(2) symmetry.
_BLOCK2_SCRIPT = """
from pyblock2.driver.core import DMRGDriver, SymmetryTypes

driver = DMRGDriver(scratch="scratch", symm_type=SymmetryTypes.SU2, stack_mem=8 << 30,
                    n_threads={cores})
driver.read_fcidump("FCIDUMP", pg="d2h", iprint=0)
driver.initialize_system(driver.n_sites, driver.n_elec, driver.spin, orb_sym=driver.orb_sym)
mpo = driver.get_qc_mpo(driver.h1e, driver.g2e, ecore=driver.ecore, reorder="fiedler", iprint=0)
bonds = [50 << step // 2 for step in range(14)]
driver.dmrg(mpo, driver.get_random_mps("KET", bonds[0]), n_sweeps=len(bonds), bond_dims=bonds,
            noises=[1e-4, 1e-5] * 7, thrds=[1e-6] * len(bonds), tol=0, iprint=1)
"""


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
    row = r"\s*\d+\s+\d+\s+\S+e-\d+\s+\d+\s+(-\d+\.\d+)"
    command = ["mpirun", "-np", str(cores), program, "input.dat"]
    with _started(command, {"input.dat": text}, mf, threads=1) as process:
        return _follow(process, row, bounds)


def run_block2(
    python: str, mf: Any, bound: float, cores: int, seconds: float | None = None
) -> Timing:
    """DMRG by block2, in the interpreter `python`, until a sweep is below the bound.

    `mf` may be an ActiveSpace. With `seconds`, it may end short of the bound, at that time.
    """
    script = {"dmrg.py": _BLOCK2_SCRIPT.format(cores=cores)}
    with _started([python, "-u", "dmrg.py"], script, mf, cores) as process:
        return _follow(process, r"Time elapsed.*?\| E = +(-\d+\.\d+)", [bound], seconds)


def run_cdfci(program: str, mf: Any, k: int, steps: int, tau: float, cores: int) -> Timing:
    """The authors' code (CDFCI/CDFCI). Its own clock counts, which leaves out all set-up."""
    options = {
        "coordinate_update": "eig",
        "num_iterations": steps,
        "report_interval": steps,
        "z_threshold": tau,
        "z_threshold_search": False,
        "num_coordinates": k,
        "stopping_dx_threshold": 0.0,
    }
    settings = {
        "hamiltonian": {
            "type": "molecule",
            "molecule": {"fcidump_path": "FCIDUMP", "threshold": 0.0},
        },
        "solver": {"type": "cdfci", "cdfci": options},
        "max_memory": 12,
    }
    files = {"input.json": json.dumps(settings)}
    with _started([program, "input.json"], files, mf, cores) as process:
        for line in process.stdout:
            if found := re.match(rf"{steps} +(-\d+\.\d+) +\S+ +(\d+) .* (\S+)$", line):
                return Timing(
                    float(found[3]), _peak_memory(process.pid), (float(found[1]),), int(found[2])
                )
    raise RuntimeError(f"{program} did not report step {steps}")


def _dice_starts(mf: Any, roots: int) -> list[list[int]]:
    """Dice needs a determinant for each root: Hartree-Fock, then the top pairs moved up."""
    pairs = mf.mol.nelec[1]
    lone = [2 * p for p in range(pairs, mf.mol.nelec[0])]
    starts = [list(range(pairs))]
    starts += [[p for p in range(pairs + 1) if p != pairs - root] for root in range(1, roots)]
    return [[2 * p + spin for p in start for spin in (0, 1)] + lone for start in starts]


@contextlib.contextmanager
def _started(command: list[str], files: dict[str, str], mf: Any, threads: int) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/FCIDUMP"
        if isinstance(mf, ActiveSpace):
            fcidump.from_integrals(path, mf.h1e, mf.eri, len(mf.h1e), mf.nelec, mf.ecore, tol=1e-12)
        else:
            fcidump.from_scf(mf, path, tol=1e-12, molpro_orbsym=bool(mf.mol.symmetry))
        for name, text in files.items():
            Path(folder, name).write_text(text)
        with subprocess.Popen(
            ["stdbuf", "-oL", *command],
            cwd=folder,
            env={**os.environ, "OMP_NUM_THREADS": str(threads)},
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.terminate()


def _follow(
    process: Any, row: str, bounds: Sequence[float], seconds: float | None = None
) -> Timing:
    """`row` matches a line with one root's energy."""
    started = time.perf_counter()
    energies: list[float] = []
    trail = []
    if seconds is not None:
        timer = threading.Timer(seconds, process.terminate)
        timer.daemon = True
        timer.start()
    for line in process.stdout:
        if found := re.match(row, line):
            energies.append(float(found[1]))
        if found and len(energies) % len(bounds) == 0:
            latest = tuple(sorted(energies[-len(bounds) :]))
            trail.append((time.perf_counter() - started, latest[0]))
            if all(map(float.__lt__, latest, bounds)):
                return Timing(trail[-1][0], _peak_memory(process.pid), latest, trail=tuple(trail))
    if seconds is not None and (trail or time.perf_counter() - started >= seconds):
        return Timing(seconds, 0.0, tuple(energies[-1:]), trail=tuple(trail))
    raise RuntimeError(f"{process.args} ended at {energies[-len(bounds) :]}, short of {bounds}")


def _peak_memory(pid: int) -> float:
    """Of the process if it has no children, and otherwise of those: a launcher does not count."""
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return sum(map(_peak_memory, map(int, children))) if children else peak_resident(pid)
