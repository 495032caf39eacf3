"""Ctrl-C and pre-emption."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

STOPS = (signal.SIGINT, signal.SIGTERM)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def stop_on_sigterm() -> None:
    """Treat pre-emption like Ctrl-C, unless a launcher has its own plans for the signal."""
    if _in_main_thread() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, signal.default_int_handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold a stop back until the block ends: one within a transaction would lock the store."""
    held: list[int] = []
    stops = STOPS if _in_main_thread() else ()
    handlers = {stop: signal.signal(stop, lambda number, _: held.append(number)) for stop in stops}
    try:
        yield
    finally:
        for stop, handler in handlers.items():
            signal.signal(stop, handler)
        if held:
            signal.raise_signal(held[0])


@contextmanager
def stop_with_parent() -> Iterator[None]:
    """In a sweep's worker, stop once the sweep's own process has been killed."""
    if multiprocessing.parent_process() is None:
        yield
        return
    parent, ended = os.getppid(), threading.Event()

    def orphaned() -> bool:
        return os.getppid() != parent

    def watch() -> None:
        while not ended.wait(1):
            if orphaned():
                return os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        if orphaned():  # or the worker would go on to the next cell in its queue
            os._exit(1)
