"""Imports the public names on first use, and makes the package their `__module__`.

PySCF takes seconds to import, and the command has to catch Ctrl-C before that. Pickles name the
package, so that they do not depend on its private layout.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.rpartition(".")[0]
_NAMES_IN = {
    "_corrections.extrapolation": ["Extrapolation"],
    "_files.checkpoint": ["Checkpoint", "CheckpointError", "load"],
    "_plugin.solver": ["MCDFCI"],
    "_runtime.progress": ["Record"],
    "_vectors.sparse": ["SparseVector"],
    "_workflows.basis": ["optimised_orbitals"],
    "_workflows.export": ["to_ipie", "to_pyqmc", "to_trexio"],
    "_workflows.plot": [
        "plot_convergence",
        "plot_curve",
        "plot_entanglement",
        "plot_extrapolation",
        "plot_scan",
    ],
    "_workflows.scan": ["ScanPoint", "ScanTable", "scan"],
}
_HOMES = {f"{_PACKAGE}.{module}": names for module, names in _NAMES_IN.items()}


def imported(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module {_PACKAGE!r} has no attribute {name!r}")


def adopt_on_import() -> None:
    """A class can be loaded without the package being asked for it, as by an old pickle."""
    if _Adopter not in sys.meta_path:
        sys.meta_path.insert(0, _Adopter)


class _Adopter:
    """Leaves finding and loading to the usual importers, and only adds a step at the end."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if fullname not in _HOMES:
            return None
        for finder in sys.meta_path[sys.meta_path.index(cls) + 1 :]:
            if (spec := finder.find_spec(fullname, path, target)) is not None:
                spec.loader = _AdoptingLoader(spec.loader)  # type: ignore[assignment]
                return spec
        return None


class _AdoptingLoader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        for name in _HOMES[module.__name__]:
            getattr(module, name).__module__ = _PACKAGE
