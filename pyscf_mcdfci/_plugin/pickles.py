"""A solver's pickled state, as plain data that names no private class.

Format 2 is a dictionary of the solver's attributes, with its last result as nested dictionaries.
Format 1 has no version, and holds the objects of release 0.1.0: see _released.py.
"""

from typing import Any

from .._model.problem import Problem
from .._model.target import SpinTarget, Target
from .._runtime.stops import Stop
from .._vectors.solution import solution_from_plain, solution_to_plain
from .result import Result

_FORMAT = 2
_DROPPED = ("stdout", "callback", "comm", "_densities", "_rotated")


def packed_state(attributes: dict[str, Any]) -> dict[str, Any]:
    last = attributes.get("_last")
    return {
        **attributes,
        **dict.fromkeys(_DROPPED),
        "_last": None if last is None else _result_to_plain(last),
        "_format": _FORMAT,
    }


def unpacked_state(state: dict[str, Any]) -> dict[str, Any]:
    attributes = {**state, **dict.fromkeys(_DROPPED)}
    version, last = attributes.pop("_format", 1), attributes["_last"]
    for released in ("_trail", "_latest"):
        attributes.pop(released, None)
    if version > _FORMAT:
        raise ValueError(f"this solver was pickled in format {version}: upgrade pyscf-mcdfci")
    if last is not None:
        attributes["_last"] = _result_from_plain(last if version > 1 else last.as_format_2())
    return attributes


def _result_to_plain(result: Result) -> dict[str, Any]:
    spin, high = result.target.spin, result.inner
    return {
        **{name: value for name, value in vars(result).items() if name not in ("anchor", "sums")},
        "problem": dict(vars(result.problem)),
        "target": {**vars(result.target), "spin": None if spin is None else dict(vars(spin))},
        "stop": result.stop.value,
        "inner": None if high is None else solution_to_plain(high),
    }


def _result_from_plain(plain: dict[str, Any]) -> Result:
    spin, high = plain["target"]["spin"], plain["inner"]
    objects: dict[str, Any] = {
        "problem": Problem(**plain["problem"]),
        "target": Target(
            **plain["target"] | {"spin": None if spin is None else SpinTarget(**spin)}
        ),
        "stop": Stop(plain["stop"]),
        "inner": None if high is None else solution_from_plain(high),
    }
    return Result(**plain | objects)
