"""The pytest plugin behind run.py: swaps the solver into PySCF, and records each test's outcome."""

import json
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest
from pyscf import fci
from pyscf.mcscf.addons import StateAverageFCISolver

from pyscf_mcdfci import MCDFCI

# A module's set-up runs several calculations that its tests share.
SETUP_ALLOWANCE = 4
# Every refusal of the sparse form names the first. NumPy's errors have the others, where a test
# does arithmetic on the bare records.
NEEDS_DENSE = ("dense_limit", "VoidDType", "can't multiply sequence")


class OutOfTime(Exception):
    pass


def swap_solver(form: str, calls: list[str]) -> None:
    """Each call of our kernel then appends "single" or "multi" to `calls`."""

    class Swapped(MCDFCI):
        def __init__(self, mol: Any = None) -> None:
            super().__init__(mol, **({"dense_limit": 0} if form == "sparse" else {}))

        def kernel(self, *args: Any, **kwargs: Any) -> Any:
            # state_average_mix_ asks each of several solvers for what may be a single root.
            mixed = isinstance(sys._getframe(1).f_locals.get("self"), StateAverageFCISolver)
            calls.append(
                "multi" if mixed or (kwargs.get("nroots") or self.nroots) > 1 else "single"
            )
            return super().kernel(*args, **kwargs)

    class Unrestricted(Swapped):
        """A class of its own, because fix_spin_ refuses instances of PySCF's unrestricted one."""

    def solver(mol: Any = None, singlet: bool = False, symm: Any = None) -> Any:
        return fci.addons.fix_spin_(Swapped(mol), ss=0) if singlet else Swapped(mol)

    def make_dm1234(kernel: str, bra: Any, ket: Any, norb: int, nelec: Any) -> Any:
        """NEVPT2's tests call PySCF's dense function in their set-up, so all would fail there."""
        dense = (ci.to_dense(norb, nelec) if hasattr(ci, "to_dense") else ci for ci in (bra, ket))
        return stock_dm1234(kernel, *dense, norb, nelec)

    stock_dm1234, fci.rdm.make_dm1234 = fci.rdm.make_dm1234, make_dm1234
    fci.solver = solver
    fci.direct_spin1_symm.FCISolver = Swapped
    fci.direct_uhf.FCISolver = Unrestricted


class Recorder:
    def __init__(self, task: dict[str, Any]) -> None:
        self.task = task
        self.calls: list[str] = []
        self.shared: list[str] = []  # the calls of the module's set-up
        self.problems: list[str] = []
        if task["solver"] != "stock":
            swap_solver(task["solver"], self.calls)
        signal.signal(signal.SIGPROF, self.expire)

    def expire(self, *_: object) -> None:
        raise OutOfTime

    def name(self, item: pytest.Item) -> str:
        return f"{self.task['module']}::{item.nodeid.split('::', 1)[1]}"

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        items[:] = [item for item in items if self.name(item) in self.task["tests"]]

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_setup(self) -> Iterator[None]:
        signal.setitimer(signal.ITIMER_PROF, SETUP_ALLOWANCE * self.task["limit"])
        try:
            return (yield)
        finally:
            self.shared += self.calls
            self.calls.clear()
            self.started = time.process_time()
            signal.setitimer(signal.ITIMER_PROF, self.task["limit"])

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.skipped:
            self.problems.append("Skipped")
        elif report.failed:
            crash = getattr(report.longrepr, "reprcrash", None)
            self.problems.append(crash.message if crash else str(report.longrepr))

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Iterator[None]:
        self.problems = []
        result = yield
        signal.setitimer(signal.ITIMER_PROF, 0)
        calls = self.calls or self.shared
        record = {
            "test": self.name(item),
            "outcome": self.outcome(),
            "kernel": "test" if self.calls else "setup" if self.shared else None,
            "states": "multi" if "multi" in calls else "single" if calls else None,
            "seconds": round(time.process_time() - self.started, 2),
            "message": " ".join(" ".join(self.problems[:1]).split())[:200],
        }
        self.calls.clear()
        with Path(self.task["results"]).open("a") as results:
            print(json.dumps(record), file=results)
        return result

    def outcome(self) -> str:
        if not self.problems:
            return "passed"
        signs = {"Skipped": "skipped", "OutOfTime": "timeout"}
        signs |= dict.fromkeys(NEEDS_DENSE, "refused")
        return next((name for sign, name in signs.items() if sign in self.problems[0]), "failed")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--task", type=json.loads)


def pytest_configure(config: pytest.Config) -> None:
    config.pluginmanager.register(Recorder(config.getoption("task")))
