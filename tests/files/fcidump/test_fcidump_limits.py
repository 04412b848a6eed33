"""What is past a limit is refused, and the reader stays within the memory it asks for."""

import contextlib
import gzip
import tracemalloc

import numpy as np
import pytest
from fcidump_samples import CLEAN, HEADER, read, refusal, with_keys, write

from pyscf_mcdfci._files.fcidump import FcidumpError, read_fcidump, records, tables
from pyscf_mcdfci._files.fcidump.limits import MAX_LINE_CHARS, WORKING_BYTES
from pyscf_mcdfci._model.problem import make_problem
from pyscf_mcdfci._runtime import deadline
from pyscf_mcdfci._runtime.advice import BudgetError
from pyscf_mcdfci._runtime.memory import resident_bytes


def peak_bytes(path, **options):
    tracemalloc.start()
    try:
        with contextlib.suppress(FcidumpError):
            read_fcidump(path, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


# Each file is a start, then a piece repeated so many times.
OVERSIZED = {
    "orbitals": (with_keys("NORB=257 NELEC=2"), "", 0, "limit of 256"),
    "spin orbitals": (with_keys("NORB=514 NELEC=2 UHF=T"), "", 0, "limit of 256"),
    "digits": (with_keys(f"NORB={'9' * 5000} NELEC=2"), "", 0, "18 digits"),
    "repeat count": (with_keys("NORB=2 NELEC=2 ORBSYM=999999999999*1"), "", 0, "limit of 512"),
    "title": ("", "title\n", 3_000_000, "in the first 131072"),
    "header": ("&FCI X=\n", "0.12345678901234,\n", 1_000_000, "not closed in the first 131072"),
    "line": (HEADER, "1", 17_000_000, "line 5: longer than"),
    "blank lines": (HEADER, "\n", 17_000_000, "lines for NORB=2"),
    "short lines": (HEADER, "11\n", 200_000, "five fields"),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_oversized_input_is_refused_in_bounded_memory(tmp_path, name):
    start, piece, count, expected = OVERSIZED[name]
    content = gzip.compress((start + piece * count).encode(), compresslevel=1)
    assert expected in refusal(tmp_path, content)
    assert peak_bytes(write(tmp_path, content)) < WORKING_BYTES


def test_line_limit_is_exact(tmp_path):
    assert read(tmp_path, CLEAN + " " * MAX_LINE_CHARS + "\n").norb == 2
    assert "line 12: longer" in refusal(tmp_path, CLEAN + " " * (MAX_LINE_CHARS + 1) + "\n")


@pytest.mark.parametrize("keys", ["", "UHF=T"])
def test_densest_body_fits_the_working_memory(tmp_path, keys):
    path = write(
        tmp_path, with_keys(f"NORB=2 NELEC=2 {keys}", "1 1 1 2 2\n" * 60_000 + "0 0 0 0 0")
    )
    assert read_fcidump(path, max_memory=17).nelec == (1, 1)
    assert peak_bytes(path) < WORKING_BYTES


def test_a_lattice_takes_only_the_memory_that_it_touches(tmp_path):
    sites = range(1, 129)  # 273 MB if all were listed
    body = "".join(f"4 {p} {p} {p} {p}\n-1 {p} {p % 128 + 1} 0 0\n" for p in sites)
    before = resident_bytes()
    dump = read(tmp_path, with_keys("NORB=128 NELEC=2", body), max_memory=20)
    problem = make_problem(dump.h1e, dump.eri, 128, 2)
    assert problem.eri[0].sum() == 4 * 128
    assert resident_bytes() - before < 20e6


@pytest.mark.parametrize(("keys", "needed"), [("NORB=100", 119), ("NORB=200 UHF=T", 425)])
def test_memory_is_checked_before_it_is_touched(tmp_path, keys, needed):
    scattered = 2 * np.random.default_rng(0).integers(50, size=(3000, 4)) + 1
    body = "".join("1 {} {} {} {}\n".format(*sorted(row)) for row in scattered)
    with pytest.raises(BudgetError, match=f"leaves 17 MB .* needs up to {needed} MB"):
        read(tmp_path, with_keys(f"{keys} NELEC=2", body), max_memory=17)


@pytest.mark.parametrize(("module", "name"), [(tables, "untouched_zeros"), (records, "_load")])
def test_failed_allocation_is_a_refusal(tmp_path, monkeypatch, module, name):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(module, name, fail)
    assert "more than the system grants" in refusal(tmp_path, CLEAN)


def test_max_time_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(deadline, "_GRACE_SECONDS", 0.0)
    with pytest.raises(ValueError, match="max_time=0 is too short to read"):
        read(tmp_path, CLEAN, max_time=0)
