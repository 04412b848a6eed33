"""Shows how much of a long sum is done: lines in PySCF's log, and a live bar on a terminal."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

from pyscf.lib import logger

_LINE_INTERVAL = 10.0
_BAR_DELAY = 0.3


@contextlib.contextmanager
def showing_fraction(log: Any, title: str) -> Iterator[Callable[[float], None]]:
    """Yields the function that takes the fraction."""
    from tqdm import tqdm

    started = last_line = time.perf_counter()
    on_terminal = log.verbose >= logger.NOTE and getattr(log.stdout, "isatty", bool)()
    shape = "MCDFCI {percentage:3.0f}%|{bar}| {desc}  {elapsed}"
    options = {"leave": False, "bar_format": shape, "delay": _BAR_DELAY, "desc": title}
    bar = tqdm(total=1, file=log.stdout, **options) if on_terminal else None

    def write_line(fraction: float) -> None:
        nonlocal last_line
        last_line = time.perf_counter()
        if bar is not None:
            bar.clear()
        log.info("MCDFCI %s: %.0f%% after %.1f s", title, 100 * fraction, last_line - started)

    def report(fraction: float) -> None:
        if time.perf_counter() - last_line >= _LINE_INTERVAL:
            write_line(fraction)
        if bar is not None:
            bar.update(min(fraction, 1) - bar.n)

    try:
        yield report
        write_line(1)
    finally:
        if bar is not None:
            bar.close()
