"""The process that the plug-in starts. `geosynth.qgis_plugin.protocol` says how the two talk."""

import _thread
import json
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from io import StringIO
from typing import IO, Any

from geosynth import __version__
from geosynth.cli.console import BAD_INPUT, INTERRUPTED, OVER_CEILING, telling
from geosynth.cli.for_qgis import steps
from geosynth.cli.for_qgis.stages import Stages
from geosynth.errors import CeilingError, InputError, enough_memory
from geosynth.pipeline.progress import listening
from geosynth.qgis_plugin import protocol

_STDIN = 0


def serve() -> int:
    """Answer one request, and return the exit status."""
    send = partial(_send, sys.stdout.fileno(), threading.Lock())
    send(protocol.HELLO, version=__version__, protocol=protocol.VERSION)
    requests = _take_stdin()
    request = json.loads(requests.readline() or "{}")
    if request.get("protocol") != protocol.VERSION:
        return BAD_INPUT  # The plug-in sees why from the greeting.
    try:
        with _interrupted_at_end_of(requests), enough_memory():
            send(protocol.RESULT, **_answer(request, send))
    except InputError as error:
        send(protocol.ERROR, text=str(error))
        return BAD_INPUT
    except CeilingError as error:
        send(protocol.ERROR, text=str(error), report=steps.report_of_refusal(request, error))
        return OVER_CEILING
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _answer(request: dict[str, Any], send: Callable[..., None]) -> dict[str, Any]:
    def notice(text: str) -> None:
        send(protocol.NOTICE, text=text)

    def warning(text: str) -> None:
        send(protocol.WARNING, text=text)

    def progress(title: str, percent: int) -> None:
        send(protocol.PROGRESS, text=title, percent=percent)

    printed = StringIO()
    try:
        with (
            telling(notice, warning),
            listening(Stages(request["command"], progress).advance),
            redirect_stdout(printed),
        ):
            return steps.BY_NAME[request["step"]](request)
    finally:
        if summary := printed.getvalue().strip():
            notice(summary)


def _send(descriptor: int, lock: threading.Lock, event: str, **content: Any) -> None:
    # The first line break ends anything that a library has left half printed.
    line = f"\n{protocol.PREFIX}{json.dumps({'event': event, **content})}\n".encode()
    with lock, suppress(OSError):  # If QGIS has gone, the job still has to clear up.
        while line:
            line = line[os.write(descriptor, line) :]


def _take_stdin() -> IO[bytes]:
    """The pipe from the plug-in, for us alone. Windows cannot load a library while stdin is being read."""
    pipe = os.fdopen(os.dup(_STDIN), "rb")
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), _STDIN)
    return pipe


@contextmanager
def _interrupted_at_end_of(pipe: IO[bytes]) -> Iterator[None]:
    """Act as on Ctrl-C once the pipe is closed. That needs no console, and also follows a crash of QGIS."""

    def watch() -> None:
        pipe.read()
        _thread.interrupt_main()

    signal.signal(signal.SIGINT, signal.default_int_handler)  # QGIS may have been started to ignore it.
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.SIG_IGN)


if __name__ == "__main__":
    sys.exit(serve())
