"""Opens the pickles of release 0.1.0, which name its private modules and classes.

Problem, Target, SpinTarget, Expansion and SparseVector are still where they were, and fields added
to them need defaults. The other names are served from here.
"""

import functools
import sys
import types
from typing import Any

from ._public import imported


class _Attributes(types.SimpleNamespace):
    """An object that is only read for its fields. The defaults are those of one process."""

    rank, size = 0, 1


class _Solution(_Attributes):
    def as_format_2(self) -> dict[str, Any]:
        parts = [{**vars(part), "group": (part.group.rank, part.group.size)} for part in self.parts]
        return {**vars(self), "parts": parts}


class _Result(_Attributes):
    def as_format_2(self) -> dict[str, Any]:
        target, high = self.job.target, self.high_spin
        return {
            "problem": vars(self.job.problem),
            "target": {**vars(target), "spin": None if target.spin is None else vars(target.spin)},
            "conv_tol": self.job.settings.conv_tol,
            "energies": self.energies,
            "errors": self.errors,
            "vectors": tuple(self.vectors),
            "stop": self.stop_reason,
            "history": self.history,
            "inner": None if high is None else high.as_format_2(),
        }


def _detached(rank: int, size: int) -> Any:
    from ._runtime.ranks import detached

    return detached(rank, size)


# None stands for the public object of that name, which is imported when a pickle asks for it.
_MODULES: dict[str, dict[str, Any]] = {
    "_checkpoint": {},
    "_checkpoint.contents": {"Checkpoint": None},
    "_checkpoint.reading": {"CheckpointError": None},
    "_perturbation": {"Extrapolation": None},
    "_ranks": {},
    "_ranks.group": {"Group": _Attributes},
    "_ranks.mpi": {"_Detached": _detached},
    "_result": {"Job": _Attributes, "Result": _Result},
    "_scan": {"ScanPoint": None, "ScanTable": None, "scan": None},
    "_search": {},
    "_search.outcome": {"Solution": _Solution},
    "_search.progress": {"Record": None},
    "_search.settings": {"Settings": _Attributes},
    "_solver": {"MCDFCI": None},
    "_warmstart": {"Trail": _Attributes},
}


def serve_old_modules() -> None:
    for name in _MODULES:
        module = types.ModuleType(f"{__package__}.{name}")
        vars(module)["__getattr__"] = functools.partial(_member, name)
        sys.modules[module.__name__] = module


def _member(module: str, name: str) -> Any:
    if name not in _MODULES[module]:
        raise AttributeError(f"module '{__package__}.{module}' has no attribute {name!r}")
    return _MODULES[module][name] or imported(name)
