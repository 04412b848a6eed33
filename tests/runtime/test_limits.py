"""`max_memory`, `max_time` and Ctrl-C hold in every phase, and a finished result is never lost.

Times are CPU times of one thread, with wide margins, so the load of the machine does not count.
"""

import contextlib
import ctypes
import gc
import re
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from limit_phases import PHASES, new_solver, nitrogen, up_to
from pyscf import fci

from pyscf_mcdfci import MCDFCI, SparseVector, _core, load

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

PR_SET_THP_DISABLE = 41
CTRL_C_SECONDS = 2.0
# After max_time, the step under way is finished, and the vectors are brought into their form.
OVERRUN_SECONDS = 5.0


def megabytes(field):
    return 1024e-6 * int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0])


def limit_with(room):
    """Also resets the peak."""
    gc.collect()
    _core.trim_heap()
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS") + room


def amount_in(refusal):
    return float(re.search(r"at least (\d+) MB", str(refusal))[1])


@pytest.fixture(params=["huge pages as configured", "no huge pages"])
def pages(request):
    prctl = ctypes.CDLL(None).prctl
    prctl(PR_SET_THP_DISABLE, int(request.param == "no huge pages"), 0, 0, 0)
    yield
    prctl(PR_SET_THP_DISABLE, 0, 0, 0, 0)


@contextlib.contextmanager
def cpu_timer(handler, first, interval=0.0):
    handlers = {signal.SIGPROF: lambda *_: handler(), signal.SIGINT: signal.default_int_handler}
    previous = {number: signal.signal(number, new) for number, new in handlers.items()}
    signal.setitimer(signal.ITIMER_PROF, first, interval)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        for number, old in previous.items():
            signal.signal(number, old)


def assert_has_a_result(solver):
    assert np.isfinite(solver.e_tot).all()
    assert np.all(solver.error_estimate >= 0)
    assert solver.ci is not None


@pytest.mark.slow
@pytest.mark.parametrize("phase", PHASES)
def test_memory_holds_and_ctrl_c_would_be_heard_at_any_moment(phase, pages):
    job, heard = PHASES[phase](), []

    def listen():
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # not put off
            heard.append(time.thread_time())

    job.solver.max_memory = limit_with(job.room)
    with cpu_timer(listen, 0.02, 0.02):
        listen()
        job.run()
        listen()
    assert megabytes("VmHWM") <= job.solver.max_memory
    assert np.diff(heard).max() < CTRL_C_SECONDS
    assert_has_a_result(job.solver)


@pytest.mark.slow
@pytest.mark.parametrize("phase", PHASES)
def test_too_little_memory_is_refused_with_an_amount_that_serves(phase):
    job, refusals = PHASES[phase](), []
    job.solver.max_memory = limit_with(2)
    for _ in range(4):  # the transformation, the orbitals and the descent each name their own need
        limit_with(0)  # frees what a refused attempt left
        try:
            job.run()
            break
        except MemoryError as error:
            job.solver.max_memory = amount_in(error)
            refusals.append(str(error))
    else:
        pytest.fail(f"refused again and again: {refusals}")
    # Allocations too small to be worth a look at the memory may pass a limit this tight.
    assert megabytes("VmHWM") <= job.solver.max_memory + 16
    assert_has_a_result(job.solver)


@pytest.mark.slow
@pytest.mark.parametrize("phase", PHASES)
def test_max_time_holds_and_leaves_a_result(phase):
    job = PHASES[phase]()
    job.solver.set(max_time=1, callback=None, conv_tol=1e-11)
    began = time.thread_time()
    job.run()
    assert not job.has_time_limit or time.thread_time() - began < 1 + OVERRUN_SECONDS
    assert_has_a_result(job.solver)


@pytest.mark.slow
@pytest.mark.parametrize("moment", [0.05, 0.7])
@pytest.mark.parametrize("phase", PHASES)
def test_ctrl_c_ends_the_call_and_keeps_what_was_found(phase, moment):
    job, sent = PHASES[phase](), []
    records, before = [], job.solver.eci
    job.solver.set(callback=records.append, conv_tol=1e-11)

    def ctrl_c():
        sent.append(time.thread_time())
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), cpu_timer(ctrl_c, moment):
        job.run()
        signal.raise_signal(signal.SIGINT)  # it was quicker than the moment
    assert not sent or time.thread_time() - sent[0] < CTRL_C_SECONDS
    if records or before is not None:
        assert_has_a_result(job.solver)
        assert before is None or job.solver.eci == before


@pytest.mark.slow
def test_a_high_spin_keeps_both_limits_and_its_result():
    solver = fci.addons.fix_spin_(new_solver(max_time=3), ss=12)
    problem, began = nitrogen(), time.thread_time()
    solver.set(max_memory=limit_with(100)).kernel(*problem)
    assert time.thread_time() - began < 3 + 2 * OVERRUN_SECONDS
    dm1, dm2 = solver.make_rdm12(solver.ci, *problem[2:])
    assert megabytes("VmHWM") <= solver.max_memory
    assert solver.spin_squares == pytest.approx([12], abs=0.01)
    rebuilt = np.vdot(problem[0], dm1) + np.vdot(problem[1], dm2) / 2
    assert rebuilt == pytest.approx(solver.e_tot, abs=1e-9)


@pytest.mark.slow
def test_a_hundred_roots_keep_max_time():
    problem, began = nitrogen(), time.thread_time()
    energies, _ = new_solver(nroots=100, max_time=1).kernel(*problem)
    assert time.thread_time() - began < 1 + OVERRUN_SECONDS
    assert len(energies) == 100


@pytest.mark.slow
def test_what_follows_a_solve_fits_the_memory_that_the_solve_filled():
    problem, solver = nitrogen(), new_solver()
    solver.set(max_memory=limit_with(70)).kernel(*problem)
    assert solver.stop_reason == "max_memory"
    assert solver.pt2() < 0
    assert solver.extrapolate().energy < solver.e_tot
    assert np.trace(solver.make_rdm12(solver.ci, *problem[2:])[0]) == pytest.approx(14)
    assert megabytes("VmHWM") <= solver.max_memory


@pytest.mark.slow
def test_short_runs_from_a_checkpoint_get_as_far_as_one_long_run(tmp_path):
    problem, path = nitrogen(), tmp_path / "chk"
    for run in range(4):
        solver = new_solver(chkfile=path, max_steps=40, callback=up_to(2e5))
        solver.kernel(*problem, ci0=load(path) if run else None)
    unbroken = new_solver(max_steps=160, callback=up_to(2e5)).run(*problem)
    assert solver.e_tot < unbroken.e_tot + 2 * unbroken.error_estimate


@pytest.mark.parametrize("method", ["make_rdm1", "make_rdm12", "make_rdm12s"])
def test_densities_of_a_scattered_vector_say_at_the_start_what_they_need(method, pages):
    """No two of its determinants share a string, which is the costliest case."""
    random = np.random.default_rng(0)
    alpha, beta = np.argsort(random.random((2, 70000, 36)), axis=2)[:, :, :9]
    ci = SparseVector.from_determinants(alpha, beta, random.normal(size=70000), 36)
    solver = MCDFCI(threads=2, max_memory=limit_with(12))
    with pytest.raises(MemoryError, match="for the density matrices") as refusal:
        getattr(solver, method)(ci, 36, (9, 9))
    assert megabytes("VmHWM") <= solver.max_memory
    solver.max_memory, start = amount_in(refusal.value), solver.max_memory - 12
    del refusal
    getattr(solver, method)(ci, 36, (9, 9))
    assert 0.6 < (megabytes("VmHWM") - start) / (solver.max_memory - start) <= 1
