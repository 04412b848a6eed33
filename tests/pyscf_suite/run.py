"""Runs PySCF's own tests with the stock solver and with ours, and compares the outcomes.

The tests come from a checkout, because PySCF's wheel has none; they run against the installed
PySCF. Outcomes are cached, so a second call goes on where the first one stopped.
"""

import argparse
import ast
import json
import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path
from typing import Any

MODULES = (
    "mcscf/test/test_casci.py",
    "mcscf/test/test_mc1step.py",
    "mcscf/test/test_addons.py",
    "mcscf/test/test_h2o.py",
    "mcscf/test/test_n2.py",
    "mcscf/test/test_n2_df.py",
    "mcscf/test/test_ucasci.py",
    "mcscf/test/test_umc1step.py",
    "grad/test/test_casci.py",
    "grad/test/test_casscf.py",
    "mrpt/test/test_nevpt2.py",
    "nac/test/test_sacasscf.py",
    "mcpdft/test/test_mcpdft.py",
)
SOLVERS = ("stock", "dense", "sparse")
OUTCOMES = ("passed", "refused", "failed", "timeout", "skipped")
Records = dict[str, dict[str, Any]]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("checkout", type=Path, help="the root of a PySCF checkout")
    add("--solvers", nargs="*", choices=SOLVERS, default=SOLVERS, help="none: only report")
    add("--lazy-stock", action="store_true", help="run stock last, on what fails with ours")
    add("--modules", nargs="+", choices=MODULES, default=MODULES, metavar="MODULE")
    add("--match", default="", help="only the tests whose name contains this")
    add("--skip", help="do not run the tests whose name matches this regular expression")
    add("--retry", action="store_true", help="run cached failures again")
    add("--limit", type=float, default=120, help="CPU seconds for each test")
    add("--cache", type=Path, default=Path("build/pyscf_suite"), help="delete it to start afresh")
    options = parser.parse_args()
    if missing := [name for name in MODULES if not (options.checkout / "pyscf" / name).is_file()]:
        parser.error(f"{options.checkout} has no pyscf/{missing[0]}: give the root of a checkout")
    options.cache = options.cache.resolve()
    return options


def list_tests(checkout: Path, module: str) -> list[str]:
    """Without those that PySCF's own configuration leaves out."""
    tree = ast.parse((checkout / "pyscf" / module).read_text())
    names = [
        f"{module}::{case.name}::{method.name}"
        for case in tree.body
        if isinstance(case, ast.ClassDef)
        for method in case.body
        if isinstance(method, ast.FunctionDef) and method.name.startswith("test")
    ]
    return [
        name for name in dict.fromkeys(names) if "_high_cost" not in name and "_skip" not in name
    ]


def read_records(cache: Path, solver: str) -> Records:
    path = cache / f"{solver}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return {record["test"]: record for record in map(json.loads, lines)}


def run_module(options: argparse.Namespace, solver: str, module: str, tests: list[str]) -> None:
    # A copy, so that Python imports the installed PySCF and not the checkout's unbuilt one.
    folder = options.cache / solver / Path(module).parent
    shutil.copytree((options.checkout / "pyscf" / module).parent, folder, dirs_exist_ok=True)
    (folder / "pytest.ini").write_text("[pytest]\n")
    task = {"solver": solver, "module": module, "tests": tests, "limit": options.limit}
    task["results"] = str(options.cache / f"{solver}.jsonl")
    paths = [
        str(Path(__file__).resolve().parent),
        *os.environ.get("PYTHONPATH", "").split(os.pathsep),
    ]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "swap"]
    command += [f"--task={json.dumps(task)}", Path(module).name]
    print(f"{solver}: {module}, {len(tests)} tests", flush=True)
    with (folder / Path(module).name).with_suffix(".log").open("w") as log:
        subprocess.run(command, cwd=folder, env=environment, stdout=log, stderr=log, check=False)


def run_solver(options: argparse.Namespace, solver: str, tests: list[str]) -> None:
    known = read_records(options.cache, solver)
    if options.retry:
        known = {name: record for name, record in known.items() if record["outcome"] == "passed"}
    tests = [name for name in tests if not (options.skip and re.search(options.skip, name))]
    for module in MODULES:
        if due := [name for name in tests if name.startswith(module) and name not in known]:
            run_module(options, solver, module, due)


def unsuccessful(records: Records, tests: list[str]) -> list[str]:
    return [t for t in tests if t in records and records[t]["outcome"] not in ("passed", "skipped")]


def report(cache: Path, solver: str, tests: list[str]) -> bool:
    """Prints one form's counts. Returns whether it did as well as stock, refusals aside."""
    records, stock = read_records(cache, solver), read_records(cache, "stock")
    ran = [records[name] for name in tests if name in records]
    print(f"\n{solver:<22}" + "".join(f"{outcome:>9}" for outcome in OUTCOMES))
    for states, label in (
        ("single", "single-state"),
        ("multi", "multi-state"),
        (None, "no kernel call"),
    ):
        counts = Counter(record["outcome"] for record in ran if record["states"] == states)
        print(f"  {label:<20}" + "".join(f"{counts[outcome]:>9}" for outcome in OUTCOMES))
    shared = sum(record["kernel"] == "setup" for record in ran)
    print(f"  in {shared} of these, our kernel ran only in the module's set-up")
    absent = Counter(name.split("::")[0] for name in tests if name not in records)
    for module, count in absent.items():
        print(f"  not run: {count} of {module}")
    clean = not absent
    for name in unsuccessful(records, tests):
        record, theirs = records[name], stock.get(name, {}).get("outcome", "not run")
        reason = record["message"] if record["outcome"] == "failed" else ""
        print(f"  {record['outcome']} (stock: {theirs}) {name} {reason}")
        clean &= theirs == "failed" or (solver, record["outcome"]) == ("sparse", "refused")
    return clean


def main() -> int:
    options = parse_arguments()
    tests = [name for module in options.modules for name in list_tests(options.checkout, module)]
    tests = [name for name in tests if options.match in name]
    if "stock" in options.solvers and not options.lazy_stock:
        run_solver(options, "stock", tests)
    for solver in SOLVERS[1:]:
        if solver in options.solvers:
            run_solver(options, solver, tests)
            if options.lazy_stock:
                records = read_records(options.cache, solver)
                doubtful = [
                    t for t in unsuccessful(records, tests) if records[t]["outcome"] == "failed"
                ]
                run_solver(options, "stock", doubtful)
    forms = [solver for solver in SOLVERS[1:] if read_records(options.cache, solver)]
    verdicts = [report(options.cache, solver, tests) for solver in forms]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
