"""The command's output. A console that is missing, closed or on a full disk does not fail the job."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from geosynth.errors import show_only_our_warnings

# Exit statuses.
BAD_INPUT = 2
OVER_CEILING = 3
INTERRUPTED = 130


def say(text: str) -> None:
    _write("stdout", text)


def complain(text: str) -> None:
    _write("stdout" if sys.stderr is None else "stderr", text)


@contextmanager
def telling(notice: Callable[[str], None], warning: Callable[[str], None]) -> Iterator[None]:
    """Hand the text of a job's notices and warnings to these two."""
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        """A job fits several times, and would warn of its cluster each time."""
        if str(message) not in shown:
            shown.add(str(message))
            warning(str(message))

    log, handler = logging.getLogger("geosynth"), _Notices(notice)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            show_only_our_warnings()
            warnings.showwarning = show_once
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


class _Notices(logging.Handler):
    def __init__(self, notice: Callable[[str], None]) -> None:
        super().__init__()
        self._notice = notice

    def emit(self, record: logging.LogRecord) -> None:
        self._notice(self.format(record))


def _write(name: str, text: str) -> None:
    stream = getattr(sys, name)
    if stream is None:
        return
    try:
        print(text, file=stream, flush=hasattr(stream, "flush"))
    except OSError:
        # Python would try again as it exits, and report the finished job as failed.
        setattr(sys, name, None)
