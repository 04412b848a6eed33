"""What test_concurrency.py runs in a new process: python process_programs.py NAME [ARGUMENT]

Imports are inside the functions, because their order is part of what is tested.
"""

import os
import runpy
import signal
import sys
import threading
import time


def water(basis="6-31g"):
    from pyscf import gto, scf

    return scf.RHF(gto.M(atom="O 0 0 0; H 0 0.8 0.6; H 0 -0.8 0.6", basis=basis, verbose=0)).run()


def forks():
    """The first fork comes after PySCF's threads have run, and before the solver's have."""
    import pyscf_mcdfci

    def solve():
        print(pyscf_mcdfci.MCDFCI(water(), frozen=2, conv_tol=1e-3).run().e_tot, flush=True)

    def in_child(*tasks):
        if (child := os.fork()) == 0:
            signal.alarm(200)  # so that a hung child does not outlive the test
            for task in tasks:
                task()
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0

    water()
    in_child(solve)
    solve()
    in_child(solve, lambda: in_child(solve))
    solve()


def bound_threads():
    """Prints the cores of the main thread, of the solver's others, and of PySCF's others."""
    from pyscf_mcdfci import MCDFCI

    def cores_of_new_threads(work):
        before = set(os.listdir("/proc/self/task"))
        work()
        threads = set(os.listdir("/proc/self/task")) - before
        return set().union(*(os.sched_getaffinity(int(thread)) for thread in threads))

    pyscfs = cores_of_new_threads(water)
    solvers = cores_of_new_threads(MCDFCI(water(), conv_tol=1e-3).run)
    for cores in (os.sched_getaffinity(0), solvers or pyscfs, pyscfs):  # one runtime may serve both
        print(*cores)


def daemons():
    from pyscf_mcdfci import MCDFCI

    class SlowToGo:
        """Keeps the interpreter shutting down for long enough that the threads ask for the GIL."""

        def __del__(self, sleep=time.sleep):
            sleep(0.5)

    mf = water("cc-pvdz")
    under_way = threading.Semaphore(0)

    def solve():
        def watch(record):
            if record.ndet > 20_000:
                under_way.release()

        MCDFCI(mf, conv_tol=1e-9, callback=watch).run()

    for _ in range(2):
        threading.Thread(target=solve, daemon=True).start()
    under_way.acquire()
    time.sleep(0.02)
    sys.modules["slow_to_go"] = SlowToGo()
    sys.exit(7)


def signal_in_import(name):
    def on_event(event, arguments):
        if event == "import" and arguments[0] == "numpy":
            signal.raise_signal(getattr(signal, name))

    sys.addaudithook(on_event)
    sys.argv[1:] = [os.devnull]
    runpy.run_module("pyscf_mcdfci", run_name="__main__")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
