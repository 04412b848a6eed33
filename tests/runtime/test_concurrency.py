"""Threads, forks and exits. What concerns a whole process runs in a new one."""

import multiprocessing
import os
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest
from oracles import active_space

from pyscf_mcdfci import MCDFCI

CORES = os.sched_getaffinity(0)
# A folder in which libgomp.so.1 is LLVM's runtime, as conda-forge's `_openmp_mutex=*=*_llvm` makes.
LLVM_FOLDER = os.environ.get("MCDFCI_TEST_LLVM_OPENMP")
RUNTIMES = {"own": {}} | ({"llvm": {"LD_LIBRARY_PATH": LLVM_FOLDER}} if LLVM_FOLDER else {})


def energy(problem):
    return MCDFCI(conv_tol=1e-4, threads=2, verbose=0).kernel(*problem)[0]


def run_program(name, *arguments, **environment):
    """A hang ends in TimeoutExpired."""
    return subprocess.run(
        [sys.executable, Path(__file__).with_name("process_programs.py"), name, *arguments],
        env={**os.environ, "OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive", **environment},
        capture_output=True,
        text=True,
        timeout=240,
    )


@pytest.fixture(scope="module")
def solved():
    problems = [(*active_space(name, "6-31g", 12, (4, 4))[:2], 12, 8) for name in ("h2o", "n2")]
    return problems, [energy(problem) for problem in problems]


@pytest.fixture(params=RUNTIMES)
def runtime(request):
    return RUNTIMES[request.param]


def test_two_solvers_in_two_threads(solved):
    problems, expected = solved
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(energy, problems)) == expected


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_process_pool_after_threaded_use(solved, method):
    problems, expected = solved
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context(method)) as pool:
        assert list(pool.map(energy, problems, timeout=120)) == expected
    assert energy(problems[0]) == expected[0]


def test_parent_child_and_grandchild_run_threaded_scf_and_solves(runtime):
    done = run_program("forks", **runtime)
    energies = [float(line) for line in done.stdout.split()]
    assert done.returncode == 0, done.stderr
    assert len(energies) == 5 and max(energies) - min(energies) < 1e-5


@pytest.mark.skipif(len(CORES) < 2, reason="needs two cores")
@pytest.mark.parametrize("variable", ["OMP_PROC_BIND", "OMP_PLACES"])
def test_bound_threads_have_different_cores(runtime, variable):
    first, second = sorted(CORES)[:2]
    value = "true" if variable == "OMP_PROC_BIND" else f"{{{first}}},{{{second}}}"
    done = run_program("bound_threads", **runtime, **{variable: value})
    assert done.returncode == 0 and done.stderr == ""
    main, solvers, pyscfs = (set(map(int, line.split())) for line in done.stdout.splitlines())
    assert main and solvers and pyscfs
    assert not main & solvers and not main & pyscfs


@pytest.mark.parametrize("threads", ["1", "2"])
def test_exit_while_daemon_threads_solve(threads):
    done = run_program("daemons", OMP_NUM_THREADS=threads)
    assert (done.returncode, done.stderr) == (7, "")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_while_the_command_imports(number):
    done = run_program("signal_in_import", number.name)
    assert done.returncode == 128 + number
    assert done.stderr == f"mcdfci: stopped by {number.name} before there was a result\n"
