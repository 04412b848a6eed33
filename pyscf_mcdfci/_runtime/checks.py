"""Checks of single options."""

import math
import numbers
from typing import Any

from .advice import OptionError, option


def is_integer(value: object) -> bool:
    return isinstance(value, int | numbers.Integral) and not isinstance(value, bool)


def check_number(name: str, value: Any, zero_allowed: bool = False) -> None:
    is_real = isinstance(value, float | int | numbers.Real) and not isinstance(value, bool)
    if not is_real or math.isnan(value) or value < 0 or (value == 0 and not zero_allowed):
        kind = "a number that is not negative" if zero_allowed else "a positive number"
        raise OptionError(option(name, repr(value)), f": give {kind}")


def check_count(name: str, value: Any, least: int = 1, most: int = 2**62) -> None:
    if not is_integer(value) or not least <= value <= most:
        bounds = f"from {least} to {most}" if most < 2**62 else f"of at least {least}"
        raise OptionError(option(name, repr(value)), f": give a whole number {bounds}")
