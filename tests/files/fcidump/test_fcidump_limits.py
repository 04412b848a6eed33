"""What is past a limit is refused, and the reader stays within the memory it asks for."""

import contextlib
import gzip
import tracemalloc

import pytest
from fcidump_samples import CLEAN, HEADER, read, refusal, with_keys, write

from pyscf_mcdfci._files.fcidump import FcidumpError, layouts, read_fcidump
from pyscf_mcdfci._files.fcidump.limits import MAX_LINE_CHARS, WORKING_BYTES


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
    path = write(tmp_path, with_keys(f"NORB=2 NELEC=2 {keys}", "1 1 1 2 2\n" * 60_000))
    assert read_fcidump(path, max_memory=17).nelec == (1, 1)
    assert peak_bytes(path) < WORKING_BYTES


@pytest.mark.parametrize(
    ("keys", "needed"),
    [("NORB=256", 4346), ("NORB=100 IUHF=1", 629), ("NORB=200 UHF=T", 629)],
)
def test_memory_is_checked_before_allocating(tmp_path, keys, needed):
    content = with_keys(f"{keys} NELEC=2")
    assert f"needs {needed} MB" in refusal(tmp_path, content, max_memory=needed - 1)
    assert peak_bytes(write(tmp_path, content), max_memory=needed - 1) < WORKING_BYTES


def test_failed_allocation_is_a_refusal(tmp_path, monkeypatch):
    def fail(*shape):
        raise MemoryError

    monkeypatch.setattr(layouts, "Table", fail)
    assert "more than the system grants" in refusal(tmp_path, CLEAN)
