"""The package imports nothing heavy by itself, and its names behave as if it did."""

import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import pyscf_mcdfci

STORED = Path(__file__).parent / "data" / "release_0_1" / "objects.pickle"


def in_a_fresh_process(script):
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_importing_the_package_loads_neither_pyscf_nor_numpy():
    loaded = in_a_fresh_process("import sys, pyscf_mcdfci; print(*sys.modules)")
    assert "pyscf_mcdfci" in loaded
    assert not {"pyscf", "numpy"} & set(loaded)


@pytest.mark.parametrize("name", pyscf_mcdfci.__all__)
def test_each_public_name_pickles_under_the_package(name):
    public = getattr(pyscf_mcdfci, name)
    assert public.__module__ == "pyscf_mcdfci"
    assert pickle.loads(pickle.dumps(public)) is public
    assert name in dir(pyscf_mcdfci)


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(pyscf_mcdfci, "scan_")


def test_classes_are_public_when_a_private_import_or_an_old_pickle_comes_first():
    found = in_a_fresh_process("""
import pickle
from pyscf_mcdfci._vectors.sparse import SparseVector
print(SparseVector.__module__)
""") + in_a_fresh_process(f"""
import pickle
stored = pickle.loads(open({str(STORED)!r}, "rb").read())
kinds = stored["solvers"]["lone"], stored["vectors"][0], stored["history"][0], stored["table"][0]
print(*(type(x).__module__ for x in (*kinds, stored["checkpoint"], stored["extrapolation"])))
""")
    assert found == ["pyscf_mcdfci"] * 7
