"""Holds Ctrl-C back while something must be done whole."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def handlers_replaced(stand_in: Callable[[Any, int, Any], None]) -> Iterator[None]:
    """In the block, SIGINT and SIGTERM call stand_in(the usual handler, number, frame)."""
    handlers: dict[int, Any] = {}
    try:
        if threading.current_thread() is threading.main_thread():  # no other runs handlers
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    handlers[number] = handler
                    signal.signal(number, functools.partial(stand_in, handler))
        yield
    finally:
        for caught, handler in handlers.items():
            signal.signal(caught, handler)


@contextlib.contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """In the block, a SIGTERM that would kill the process raises KeyboardInterrupt.

    That is the signal as which Open MPI passes on Ctrl-C.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    try:
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def signals_deferred() -> Iterator[None]:
    """The handlers of SIGINT and SIGTERM run when the block is left."""
    arrived: list[tuple[Any, int, Any]] = []
    try:
        with handlers_replaced(lambda *call: arrived.append(call)):
            yield
    finally:
        for handler, number, frame in arrived:
            handler(number, frame)
