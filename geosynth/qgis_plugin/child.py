"""Running geosynth as a separate process, and passing on what it says. This needs no QGIS."""

from __future__ import annotations

import json
import os
import queue
import signal
import subprocess
import threading
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from . import protocol
from .protocol import JobCancelled, JobError

# A job that is cancelled gets so long to stop its workers and clear up. It is then killed.
SECONDS_TO_STOP = 10.0
# Workers that outlive their job get so long.
SECONDS_FOR_WORKERS = 3.0
_SECONDS_BETWEEN_CHECKS = 0.1
_CREATE_NO_WINDOW = 0x08000000
_REBUILD = (
    "Run `geosynth qgis-plugin --out geosynth.zip` there and install that file in QGIS, or leave the Python "
    "empty under Settings > Options > Processing > Providers > geosynth."
)


class Geosynth:
    """The installed geosynth. `feedback` is Processing's, and `scratch` a private folder with no modules."""

    def __init__(self, python: Path, scratch: Path, feedback: Any) -> None:
        self._python, self._scratch, self._feedback = python, scratch, feedback
        self._stage = ""

    def ask(self, step: str, request: dict[str, Any]) -> dict[str, Any]:
        """The result of a step. When this returns or raises, the process and its workers have ended."""
        if self._feedback.isCanceled():
            raise JobCancelled
        call = self._call(step, request)
        if step == protocol.PLAN and protocol.HELLO in call.events:
            self._check_version(call.events[protocol.HELLO])
        if protocol.RESULT in call.events:
            return call.events[protocol.RESULT]
        if protocol.ERROR in call.events:
            error = call.events[protocol.ERROR]
            raise JobError(error["text"], error.get("report"))
        if step == protocol.WORK:
            self._call(protocol.TIDY, request)
        if self._feedback.isCanceled():
            raise JobCancelled
        raise JobError(self._explain(call))

    def _call(self, step: str, request: dict[str, Any]) -> Call:
        message = {**request, "protocol": protocol.VERSION, "step": step}
        try:
            call = Call(self._python, ["-m", protocol.MODULE], self._scratch, json.dumps(message))
        except OSError as error:
            raise JobError(f"{self._python} cannot be started: {error.strerror}. {HOW_TO_CHOOSE}") from None
        try:
            while call.is_running():
                if step != protocol.TIDY and self._feedback.isCanceled():
                    call.cancel()
                self._show(call.next_event())
        finally:
            call.finish()
        return call

    def _show(self, event: dict[str, Any]) -> None:
        kind = event.get("event")
        if kind == protocol.NOTICE:
            self._feedback.pushInfo(event["text"])
        elif kind == protocol.WARNING:
            self._feedback.pushWarning(f"Warning: {event['text']}")
        elif kind == protocol.PROGRESS:
            self._feedback.setProgress(event["percent"])
            if event["text"] != self._stage:  # Each text is also a line in the log.
                self._stage = event["text"]
                self._feedback.setProgressText(self._stage)

    def _check_version(self, hello: dict[str, Any]) -> None:
        ours = built_with()["version"]
        versions = f"This plug-in is from geosynth {ours}, but {self._python} has geosynth {hello['version']}"
        if hello["protocol"] != protocol.VERSION:
            raise JobError(f"{versions}, which it cannot work with. {_REBUILD}")
        if hello["version"] != ours:
            self._feedback.pushWarning(f"Warning: {versions}. {_REBUILD}")

    def _explain(self, call: Call) -> str:
        """For a process that ended without a word of its own."""
        for line in call.printed:
            self._feedback.pushConsoleInfo(line)
        if protocol.HELLO not in call.events:
            return (
                f"{self._python} does not have geosynth, or has one that is too old for this plug-in. "
                f"{HOW_TO_CHOOSE}"
            )
        if call.printed:
            return f"geosynth failed with exit status {call.status}. The log has what it printed."
        return (
            f"geosynth was stopped from outside (exit status {call.status}), most likely for lack of memory. "
            "Close other programs, or lower --workers or --region-size."
        )


class Call:
    """One process. `events` holds the last event of each kind, and `printed` all its other lines.

    `passed` are the beginnings of the names of further variables of the environment that it may see.
    """

    def __init__(
        self,
        python: Path,
        arguments: list[str],
        scratch: Path,
        request: str = "",
        passed: tuple[str, ...] = (),
    ) -> None:
        self.events: dict[str, dict[str, Any]] = {}
        self.printed: list[str] = []
        self._lines: queue.Queue[bytes] = queue.Queue()
        self._deadline, self._all_read = float("inf"), False
        self._process: Any = subprocess.Popen(
            [str(python), *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=str(scratch),  # Python looks for modules there first.
            env=clean_environment(python, scratch, passed),
            **_apart(),
        )
        self._cancelled = threading.Event()
        threading.Thread(target=self._write, args=(request,), daemon=True).start()
        threading.Thread(target=self._read, daemon=True).start()

    @property
    def status(self) -> int | None:
        return self._process.returncode

    def is_running(self) -> bool:
        """Workers share the output, so it ends when the last of them does. False too once time is up."""
        if self._process.poll() is not None:
            self._end_within(SECONDS_FOR_WORKERS)
        in_time = time.monotonic() < self._deadline
        return not self._all_read and (in_time or (self.status is not None and not self._lines.empty()))

    def next_event(self) -> dict[str, Any]:
        """Empty if there is none for a moment."""
        try:
            line = self._lines.get(timeout=_SECONDS_BETWEEN_CHECKS)
        except queue.Empty:
            return {}
        self._all_read = not line
        text = line.decode("utf-8", "replace").rstrip()
        if text.startswith(protocol.PREFIX):
            with suppress(ValueError):  # A process that is killed may leave half a line.
                event = dict(json.loads(text[len(protocol.PREFIX) :]))
                self.events[event["event"]] = event
                return event
        if text:
            self.printed.append(text)
        return {}

    def cancel(self) -> None:
        self._cancelled.set()
        self._end_within(SECONDS_TO_STOP)

    def finish(self) -> None:
        """Kill whatever has not ended by itself."""
        self._cancelled.set()
        if not self._all_read:
            _kill_with_workers(self._process)
        self._process.wait()

    def _end_within(self, seconds: float) -> None:
        self._deadline = min(self._deadline, time.monotonic() + seconds)

    def _write(self, request: str) -> None:
        with suppress(OSError), self._process.stdin as pipe:  # It may have ended without reading.
            pipe.write(f"{request}\n".encode())
            pipe.flush()
            self._cancelled.wait()

    def _read(self) -> None:
        with self._process.stdout as pipe:
            for line in pipe:
                self._lines.put(line)
        self._lines.put(b"")


def _apart() -> dict[str, Any]:
    """How to start a process with no window of its own, and so that it can be killed with its workers."""
    return {"creationflags": _CREATE_NO_WINDOW} if WINDOWS else {"start_new_session": True}


def _kill_with_workers(process: Any) -> None:
    with suppress(OSError):
        if not WINDOWS:
            os.killpg(process.pid, signal.SIGKILL)
        elif process.poll() is None:
            command = [
                str(system_folder() / "taskkill.exe"),
                "/F",
                "/T",
                "/PID",
                str(process.pid),
            ]
            subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False, **_apart())
    process.kill()


# The Python that has geosynth, and the environment that it is started in.

WINDOWS = os.name == "nt"
HOW_TO_CHOOSE = (
    "Under Settings > Options > Processing > Providers > geosynth, name a Python that has geosynth, or the "
    "folder of its virtual environment. Or leave that empty, and run 'Install geosynth' in the Toolbox."
)

# QGIS points Python, GDAL, PROJ, Qt and the linker at its own versions, and a user's environment may hold
# passwords. So nothing is passed on but who and where the user is, and how to use the processor.
_KEPT = (
    *("HOME", "USER", "LOGNAME", "LANG", "TZ", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"),
    *("SYSTEMROOT", "SYSTEMDRIVE", "WINDIR", "COMSPEC", "PATHEXT", "NUMBER_OF_PROCESSORS"),
    *("USERNAME", "USERPROFILE", "HOMEDRIVE", "HOMEPATH", "APPDATA", "LOCALAPPDATA", "PROGRAMDATA"),
    "OMP_NUM_THREADS",
)
_KEPT_PREFIXES = ("LC_", "PROCESSOR_", "OPENBLAS_")
_TEMPORARY = ("TMPDIR", "TEMP", "TMP")
_IN_AN_ENVIRONMENT = ("bin/python", "Scripts/python.exe", "python.exe")


@lru_cache(maxsize=None)
def built_with() -> dict[str, Any]:
    return dict(json.loads(Path(__file__).with_name(protocol.BUILD_FILE).read_text(encoding="utf-8")))


def find_python(chosen: str, remedy: str = HOW_TO_CHOOSE) -> Path:
    """`chosen` is a Python or its environment's folder. Links are not followed, since they lead out of it."""
    # Windows's "Copy as path" adds the quotation marks.
    path = Path(os.path.abspath(os.path.expanduser(chosen.strip().strip('"'))))
    for candidate in (path, *(path / name for name in _IN_AN_ENVIRONMENT)):
        if os.path.isfile(candidate):
            return candidate
    raise JobError(f"There is no Python at {path}. {remedy}")


def clean_environment(python: Path, scratch: Path, passed: tuple[str, ...]) -> dict[str, str]:
    """Temporary files go to `scratch`."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if name.upper() in _KEPT or name.upper().startswith(_KEPT_PREFIXES + passed)
    }
    if WINDOWS:
        system = system_folder()
        # A conda environment keeps its libraries in Library/bin.
        programs = [python.parent, python.parent / "Library" / "bin", system, system / "Wbem"]
        programs.append(system / "WindowsPowerShell" / "v1.0")
    else:
        programs = [python.parent, *map(Path, ("/usr/bin", "/bin", "/usr/sbin", "/sbin"))]
    return {**kept, **dict.fromkeys(_TEMPORARY, str(scratch)), "PATH": os.pathsep.join(map(str, programs))}


def system_folder() -> Path:
    """Where Windows keeps its own programs."""
    return Path(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32")
