"""Imports and includes run one way: each part uses only those before it in its list."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE, CORE = ROOT / "pyscf_mcdfci", ROOT / "csrc"
LAYERS = [
    "_core", "_public", "_runtime", "_model", "_vectors", "_properties", "_files", "_sector",
    "_states", "_corrections", "_orbitals", "_solve", "_plugin", "_workflows", "_released",
    "__init__", "_cli", "__main__",
]  # fmt: skip
# The folders of a row stand side by side, and include nothing of each other.
CORE_LAYERS = [
    ["support"], ["linalg"], ["model"], ["space"], ["properties"],
    ["descent", "dense", "orbitals", "manybody"], ["kernels"], ["bindings"],
]  # fmt: skip
CORE_HEIGHTS = {name: height for height, row in enumerate(CORE_LAYERS) for name in row}


def part_of(path, folder):
    return path.relative_to(folder).parts[0].split(".")[0]


def file_of(module):
    path = ROOT.joinpath(*module.split("."))
    options = path.with_suffix(".py"), path / "__init__.py", path / "__init__.pyi"
    return next((option for option in options if option.is_file()), None)


def imported_files(path):
    """The package's files that a module imports anywhere, inside functions too."""
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from filter(None, (file_of(alias.name) for alias in node.names))
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            found = (file_of(f"{base}.{alias.name}") or file_of(base) for alias in node.names)
            yield from filter(None, found)


@pytest.fixture(scope="module")
def imports():
    return {path: set(imported_files(path)) for path in PACKAGE.rglob("*.py")}


@pytest.fixture(scope="module")
def includes():
    return {
        path: {CORE / name for name in re.findall(r'#include "(.*)"', path.read_text())}
        for path in CORE.rglob("*.[ch]pp")
    }


def crossings(graph, folder, heights):
    """The uses of another part that is not lower."""
    return [
        f"{user.relative_to(folder)} uses {used.relative_to(folder)}"
        for user in graph
        for used in graph[user]
        if (own := part_of(user, folder)) != (other := part_of(used, folder))
        and heights[other] >= heights[own]
    ]


def test_each_part_has_its_place(imports, includes):
    assert {part_of(path, PACKAGE) for path in imports} <= set(LAYERS)
    assert {part_of(path, CORE) for path in includes} <= set(CORE_HEIGHTS)
    assert PACKAGE / "_model" / "problem.py" in imports[PACKAGE / "_solve.py"]


def test_python_imports_run_one_way(imports):
    assert crossings(imports, PACKAGE, {name: LAYERS.index(name) for name in LAYERS}) == []


def test_includes_run_one_way(includes):
    assert crossings(includes, CORE, CORE_HEIGHTS) == []


def test_no_files_use_each_other_in_a_circle(imports, includes):
    graph = imports | includes
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_only_the_bindings_see_python(includes):
    users = [path for path in includes if re.search(r"<pybind11/|<Python\.h>", path.read_text())]
    assert {part_of(path, CORE) for path in users} == {"bindings"}
