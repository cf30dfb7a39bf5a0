"""Loading the package in a process that is ours: the command's, or a worker."""

import gc
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from importlib import import_module
from multiprocessing import parent_process, resource_tracker
from types import ModuleType

from geosynth.errors import show_only_our_warnings


def load_for_good(name: str) -> ModuleType:
    """Import a module, and keep the garbage collector from what that loads.

    Those objects are many and never garbage. Searching them while they load, during the work and again at the
    exit takes about half as long as the loading itself.
    """
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        with holding_interrupts():
            return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


# A local worker lives as long as the job does. Ctrl-C is for the main process, which then stops it.

_SECONDS_BETWEEN_LOOKS = 0.3


def settle_in(parent: int) -> None:
    """The first thing that a worker does. `parent` is the id of the main process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    show_only_our_warnings()  # It shares the user's console.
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


# Running without a console. Under pythonw or in QGIS, `sys.stdout` and `sys.stderr` may be None.

# Unless this is set, a joblib worker starts by attaching the fault handler to its stderr, and dies of None.
_FAULT_HANDLER = "PYTHONFAULTHANDLER"


class _Nowhere(io.TextIOBase):
    def write(self, text: str) -> int:
        return len(text)


class _StandIns:
    """Streams for libraries that take them for granted. Blocks may overlap: the last to end removes them."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.RLock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if sys.stdout is None:
                self._undo.enter_context(redirect_stdout(_Nowhere()))
            if sys.stderr is None:
                self._undo.enter_context(redirect_stderr(_Nowhere()))
            if sys.__stderr__ is None and _FAULT_HANDLER not in os.environ:
                os.environ[_FAULT_HANDLER] = "0"
                self._undo.callback(os.environ.pop, _FAULT_HANDLER, None)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


stand_ins = _StandIns()
