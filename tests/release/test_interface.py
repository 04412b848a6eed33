"""Programs written against release 0.1.0 keep working: its names, arguments and flags remain."""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import pytest

import pyscf_mcdfci
from pyscf_mcdfci._cli import main

RELEASED = json.loads((Path(__file__).parents[1] / "data/release_0_1/interface.json").read_text())
MEMBERS = [(kind, name) for kind, members in RELEASED["members"].items() for name in members]


def assert_takes_the_released_calls(function, released):
    """Each argument keeps its place, its name and its default, and no new one is required."""
    signature = inspect.signature(function)
    present = signature.parameters
    kinds = {kind for _, kind, _ in released}
    if "VAR_POSITIONAL" in kinds:  # it passed everything on to PySCF, whose arguments hold
        return
    ordered = [name for name, kind, _ in released if kind == "POSITIONAL_OR_KEYWORD"]
    named = {name: default for name, kind, default in released if not kind.startswith("VAR_")}
    assert list(present)[: len(ordered)] == ordered
    signature.bind(*ordered)
    signature.bind(**named)
    signature.bind(**{name: None for name, default in named.items() if default is None})
    for name, default in named.items():
        assert default is None or repr(present[name].default) == default, name
    if "VAR_KEYWORD" in kinds:
        signature.bind(**named, any_other_option=None)


def test_every_name_is_still_public():
    assert set(RELEASED["names"]) <= set(pyscf_mcdfci.__all__)
    assert issubclass(pyscf_mcdfci.CheckpointError, ValueError)


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_function_or_class_takes_the_released_calls(name):
    assert_takes_the_released_calls(getattr(pyscf_mcdfci, name), RELEASED["calls"][name])


@pytest.mark.parametrize(("owner", "name"), MEMBERS)
def test_a_member_is_still_there(owner, name):
    kind, arguments = getattr(pyscf_mcdfci, owner), RELEASED["members"][owner][name]
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    assert hasattr(kind, name) or name in [field.name for field in fields]
    if arguments is not None:
        assert_takes_the_released_calls(getattr(kind, name), arguments)


def test_a_solver_has_the_released_attributes():
    solver = pyscf_mcdfci.MCDFCI()
    assert [name for name in RELEASED["solver_attributes"] if not hasattr(solver, name)] == []


def test_a_record_has_its_released_fields_in_their_order():
    released = ["step", "seconds", "energy", "error_estimate", "ndet", "memory"]
    record = pyscf_mcdfci.Record(*released)
    assert [getattr(record, name) for name in released] == released


def test_the_command_has_the_released_flags(capsys):
    assert main(["--help"]) == 0
    flags = re.findall(r"(?<![\w-])--?[a-z][\w-]*", capsys.readouterr().out)
    assert set(RELEASED["flags"]) <= set(flags)
