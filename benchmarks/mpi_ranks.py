"""One-thread MPI ranks against one process: efficiency, memory, and what is sent."""

import argparse
import json
import os
import subprocess
import sys
from dataclasses import asdict
from typing import Any

from measuring import peak_resident
from systems import SYSTEMS

from pyscf_mcdfci import MCDFCI
from pyscf_mcdfci._runtime.ranks import group_of


def run_rank(name: str, conv_tol: float) -> None:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    solver = MCDFCI(SYSTEMS[name].mean_field(), conv_tol=conv_tol, threads=1, comm=comm)
    before = peak_resident()
    comm.Barrier()
    last = solver.run().history[-1]
    memory = max(comm.allgather(peak_resident()))
    if comm.rank == 0:
        traffic = asdict(group_of(comm).traffic) if comm.size > 1 else {}
        print(json.dumps({**asdict(last), **traffic, "memory": memory, "before": before}))


def launch(ranks: int, repeats: int) -> dict[str, Any]:
    command = ["mpiexec", "-n", str(ranks), sys.executable, *sys.argv, "--as-rank"]
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    runs = [json.loads(subprocess.check_output(command, env=environment)) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("--conv-tol", type=float, default=1e-4)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_rank:
        return run_rank(options.system, options.conv_tol)
    one, many = (launch(ranks, options.repeats) for ranks in (1, options.ranks))
    for label, run in (("one process", one), (f"{options.ranks} ranks", many)):
        print(
            f"{label:12s} {run['seconds']:6.2f} s {run['memory']:6.0f} MB, {run['before']:.0f} of "
            f"them before the solver; E {run['energy']:.10f}, {run['ndet']:,} determinants"
        )
    solver_share = (many["memory"] - many["before"]) / (one["memory"] - one["before"])
    print(
        f"efficiency {one['seconds'] / many['seconds'] / options.ranks:.0%}; a rank has "
        f"{many['memory'] / one['memory']:.0%} of the memory, {solver_share:.0%} of the solver's\n"
        f"{many['step']} steps, {many['collectives'] / many['step']:.0f} collectives each; rank 0 "
        f"spends {many['waiting_seconds']:.2f} s in them"
    )
    for kind in ("summed", "gathered", "exchanged"):
        each = many[f"{kind}_bytes"] / many["ndet"]
        print(f"  {kind:10s} {many[f'{kind}_bytes'] / 1e6:8.1f} MB, {each:.0f} bytes a determinant")


if __name__ == "__main__":
    main()
