"""Telling the user what is going on: progress bars, log lines and warnings."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from multiprocessing import parent_process
from threading import RLock
from typing import Any, TypeVar

from geosynth.errors import GeosynthWarning, Note

T = TypeVar("T")

# Is given a stage's title, its steps done and its steps in all, from any thread.
Listener = Callable[[str, int, int], None]

log = logging.getLogger("geosynth")
_listeners: list[Listener] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Tell `listener` of every bar in this process, whether or not the bar is shown."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def _pass_on(title: str, done: int, total: int) -> None:
    for listener in _listeners:
        listener(title, done, total)


def _tqdm(title: str, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets the text bar
        from tqdm.auto import tqdm
    hidden = not _watched()
    if parent_process() is not None:
        # A worker's bar would garble the others, and its usual lock would outlive it if it were stopped.
        hidden = True
        tqdm.set_lock(RLock())
    return tqdm(desc=title, leave=False, disable=hidden, **options)


def _watched() -> bool:
    """Nobody watches a log file. Without a console, stderr is None, or a stand-in that may lack `isatty`."""
    if sys.stderr is None:
        return False
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


def bar(items: Iterable[T], total: int, title: str) -> Iterator[T]:
    _pass_on(title, 0, total)
    for done, item in enumerate(_tqdm(title, iterable=items, total=total), start=1):
        _pass_on(title, done, total)
        yield item


@contextmanager
def reporter(title: str) -> Iterator[Callable[[int, int], None]]:
    """A bar for work that calls back with the steps done and the steps in all."""
    with _tqdm(title) as shown:

        def report(done: int, total: int) -> None:
            shown.total = total
            shown.update(done - shown.n)
            _pass_on(title, done, total)

        _pass_on(title, 0, 1)
        yield report


def tell(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.warning:
            warnings.warn(note.text, GeosynthWarning, stacklevel=4)
        else:
            log.info("Note: %s", note.text)
