"""Starts ranks on this machine, with the environment's own MPI and with Debian's Open MPI."""

import os
import pickle
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

BIN = Path(sys.executable).parent
# Each library reads its own variables. They keep all traffic to shared memory and loopback.
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OMP_WAIT_POLICY": "passive",
    "HYDRA_IFACE": "lo",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
}
# Ranks act as if on different machines, and only TCP on loopback is left.
TCP_ONLY = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}
# Open MPI kills the ranks this many seconds after Ctrl-C. Its own 1 is short on a busy machine.
PATIENT = {"OMPI_MCA_odls_base_sigkill_timeout": "4"}


@dataclass(frozen=True)
class Launcher:
    path: str | None
    library: str | None = None  # None leaves the choice to mpi4py

    @property
    def environment(self):
        chosen = {"MPI4PY_LIBMPI": self.library} if self.library else {}
        return {**os.environ, **ENVIRONMENT, **chosen}

    def run(self, ranks, *arguments, environment=(), interrupt_after=None, cwd=None):
        """A hang ends in TimeoutExpired. Ctrl-C goes to the launcher once a line is logged."""
        with subprocess.Popen(
            [self.path, "-n", str(ranks), sys.executable, *map(str, arguments)],
            env={**self.environment, **dict(environment)},
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as job:
            try:
                if interrupt_after and any(interrupt_after in line for line in job.stderr):
                    job.send_signal(signal.SIGINT)
                output = job.communicate(timeout=240)
            finally:
                job.terminate()  # unlike a kill, this lets it end its ranks
        return subprocess.CompletedProcess(job.args, job.returncode, *output)

    def run_programs(self, ranks, folder, names, status=0, **options):
        """For each rank, {name: outcome}. A status of None stands for any."""
        folder.mkdir(exist_ok=True)
        script = Path(__file__).with_name("rank_programs.py")
        done = self.run(ranks, script, folder, *names, **options)
        assert status in (None, done.returncode), done.stderr
        return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(ranks)]


LAUNCHERS = {
    "own": Launcher(shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")),
    "openmpi": Launcher(shutil.which("mpiexec.openmpi"), "libmpi.so.40"),
}
