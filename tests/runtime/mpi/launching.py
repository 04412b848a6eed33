import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("mpi4py")

BIN = Path(sys.executable).parent
MPIEXEC = shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")
ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive"}
# For the mpich wheel: ranks act as if on different machines, and only TCP on loopback is left.
TCP_ONLY = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
}


def mpiexec(ranks, *arguments, environment=(), **options):
    """A hang ends in TimeoutExpired."""
    return subprocess.run(
        [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)],
        env={**ENVIRONMENT, **dict(environment)},
        capture_output=True,
        text=True,
        timeout=240,
        **options,
    )


def run_programs(ranks, folder, names, environment=(), status=0):
    """For each rank, {name: outcome}."""
    folder.mkdir(exist_ok=True)
    script = Path(__file__).with_name("rank_programs.py")
    done = mpiexec(ranks, script, folder, *names, environment=environment)
    assert done.returncode == status, done.stderr
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]
