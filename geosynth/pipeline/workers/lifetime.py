"""A local worker lives as long as the job does. Ctrl-C is for the main process, which then stops it."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import parent_process, resource_tracker

from geosynth.errors import GeosynthWarning

_SECONDS_BETWEEN_LOOKS = 0.3


def settle_in(parent: int) -> None:
    """The first thing that a worker does. `parent` is the id of the main process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # It shares the user's console, where a library's warning would mean nothing and might quote a record.
    warnings.simplefilter("ignore")
    warnings.simplefilter("default", GeosynthWarning)
    threading.Thread(target=_leave_with, args=(parent,), daemon=True).start()


def _leave_with(parent: int) -> None:
    if os.name == "nt" and (process := parent_process()) is not None:
        process.join()
    else:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)


@contextmanager
def holding_interrupts() -> Iterator[None]:
    """Ctrl-C waits until the block ends. A library that is loading or starting processes can swallow it."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    pressed: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if pressed:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def deaf_children() -> Iterator[None]:
    """A process that starts within the block never gets Ctrl-C, so that it cannot print a traceback."""
    if os.name == "nt":
        yield
        return
    from joblib.externals.loky.backend import resource_tracker as joblibs_tracker

    # These would otherwise start along with the first worker, and unblock the signal as they do.
    resource_tracker.ensure_running()
    joblibs_tracker.ensure_running()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
