"""Opens the pickles of release 0.1.0, which name its private modules and classes.

Problem, Target, SpinTarget, Expansion and SparseVector are still where they were, and fields added
to them need defaults. The other names are served from here.
"""

import sys
import types
from typing import Any

from ._corrections.extrapolation import Extrapolation
from ._files.checkpoint import Checkpoint, CheckpointError
from ._plugin.solver import MCDFCI
from ._runtime.progress import Record
from ._runtime.ranks import detached
from ._workflows.scan import ScanPoint, ScanTable, scan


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
            "high_spin": None if high is None else high.as_format_2(),
        }


_MODULES: dict[str, dict[str, Any]] = {
    "_checkpoint": {},
    "_checkpoint.contents": {"Checkpoint": Checkpoint},
    "_checkpoint.reading": {"CheckpointError": CheckpointError},
    "_perturbation": {"Extrapolation": Extrapolation},
    "_ranks": {},
    "_ranks.group": {"Group": _Attributes},
    "_ranks.mpi": {"_Detached": detached},
    "_result": {"Job": _Attributes, "Result": _Result},
    "_scan": {"ScanPoint": ScanPoint, "ScanTable": ScanTable, "scan": scan},
    "_search": {},
    "_search.outcome": {"Solution": _Solution},
    "_search.progress": {"Record": Record},
    "_search.settings": {"Settings": _Attributes},
    "_solver": {"MCDFCI": MCDFCI},
    "_warmstart": {"Trail": _Attributes},
}


def serve_old_modules() -> None:
    for name, members in _MODULES.items():
        module = types.ModuleType(f"{__package__}.{name}")
        vars(module).update(members)
        sys.modules[module.__name__] = module
