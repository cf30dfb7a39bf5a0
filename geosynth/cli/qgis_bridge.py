"""The process that the plug-in starts. `geosynth.qgis_plugin.protocol` says how the two talk."""

import _thread
import json
import os
import re
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from io import StringIO
from pathlib import Path
from typing import IO, Any

from geosynth import __version__, options, settings_file
from geosynth.cli.console import BAD_INPUT, INTERRUPTED, OVER_CEILING, telling
from geosynth.cli.flags import Flags, with_settings
from geosynth.errors import CeilingError, InputError, Note, enough_memory
from geosynth.io.names import find_name, matches, tidy
from geosynth.io.write.atomic import check_destination, clear_abandoned, refused_folder
from geosynth.options import Settings
from geosynth.progress import listening, tell
from geosynth.qgis_plugin import protocol
from geosynth.settings_file import TemporaryCopy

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
        send(protocol.ERROR, text=str(error), report=report_of_refusal(request, error))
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
            return STEPS[request["step"]](request)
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


# What the plug-in can ask for. Each step takes the request, and returns the content of its result.

# These say where in a file its points are. A layer from QGIS has settled that.
_OF_A_FILE = ("layer", "x", "y", "geometry")
_SAFEGUARDS = ("epsilon", "max_type_s", "max_type_a", "max_membership", "person", "linked")
_REPORT = Path("confidential", "report.html")
# The layer that the plug-in loads is filtered to one replicate, and is likely to be chosen for an audit.
_ONLY_A_PART = Note(
    "Only a filtered or selected part of the released points was audited. If more of them are published, "
    "such as other replicates, the risk can be higher than it is here.",
    warning=True,
)


def _plan(request: dict[str, Any]) -> dict[str, Any]:
    """Refuse what can be refused before any record is copied, and name the fields to copy."""
    layers, known = request["layers"], options.of_command(request["command"])
    given = flags_of(request, {name: name for name in layers})
    settings = options.resolve({name: given[name] for name in given if name in known}, known)
    files = [Path(layer["file"]) for layer in layers.values() if layer["file"]]
    check_destination(request["out"], request["overwrite"], files)
    tell(_set_aside(request))
    return {
        "fields": {name: needed_fields(name, layer["fields"], settings) for name, layer in layers.items()}
    }


def _work(request: dict[str, Any]) -> dict[str, Any]:
    from geosynth.cli import commands  # The other steps have no need of the whole package.

    sources = {
        name: TemporaryCopy(source["copy"], source["original"]) if source["copy"] else source["original"]
        for name, source in request["sources"].items()
    }
    given = flags_of(request, sources)
    if request["command"] == "run":
        # By default, a large job would leave its fitted regions beside the destination when it is cancelled.
        given.setdefault("checkpoint", request["checkpoint"])
    elif request["layers"]["synthetic"]["is_part"]:
        given["notes"] = [_ONLY_A_PART]
    commands.execute(request["command"], out=request["out"], overwrite=request["overwrite"], **given)
    return {}


def _tidy(request: dict[str, Any]) -> dict[str, Any]:
    """Remove what a job that was killed has left beside its destination."""
    for target in _destinations(request):
        clear_abandoned(target.resolve())
    return {}


def report_of_refusal(request: dict[str, Any], error: CeilingError) -> str | None:
    """None if a run could write no report. One that lies there then is an earlier run's."""
    if request["command"] == "evaluate":
        return str(Path(request["out"]) / _REPORT)
    reports = (str(target / _REPORT) for target in _destinations(request))
    return next((report for report in reports if str(error).endswith(report)), None)


def _destinations(request: dict[str, Any]) -> list[Path]:
    """A run that is refused writes beside an earlier release, not over it."""
    out = Path(request["out"]).resolve()
    return [out, refused_folder(out)]


def flags_of(request: dict[str, Any], sources: Flags) -> Flags:
    """What the user chose in QGIS, over the settings file."""
    trusted = bool(request.get("trust_settings"))
    given = with_settings(request["command"], request["settings"], trusted, **request["options"], **sources)
    return {name: value for name, value in given.items() if name not in _OF_A_FILE}


def _set_aside(request: dict[str, Any]) -> list[Note]:
    """What the settings file says that will not be used."""
    saved = {} if request["settings"] is None else settings_file.read(request["settings"])
    notes = [
        Note(f"'{name}' in the settings file is not used, since the points come from QGIS.")
        for name in _OF_A_FILE
        if name in saved
    ]
    return notes + [
        Note(f"{name.upper()} takes the place of '{name}' in the settings file.", warning=name in _SAFEGUARDS)
        for name in (*request["layers"], *request["options"])
        if saved.get(name)
    ]


STEPS: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {
    protocol.PLAN: _plan,
    protocol.WORK: _work,
    protocol.TIDY: _tidy,
}


# One progress bar for a whole job, from the bars of its stages.

# Roughly the percentage of a job that each stage takes, by the first word of its title.
SHARES = {
    "run": {"Fitting": 55, "Refitting": 10, "Drawing": 5, "Auditing": 15, "Mapping": 5, "Writing": 5},
    "evaluate": {"Auditing": 85},
}
# A fit has several bars. The first fills this much of its share, and each later one as much of what is left.
_FILLED_BY_A_BAR = {"Fitting": 0.6, "Refitting": 0.6}


class Stages:
    """Stages may come in any order, side by side or several times. The percentage never falls."""

    def __init__(self, command: str, show: Callable[[str, int], None]) -> None:
        self._shares, self._show = SHARES[command], show
        self._bars_finished = dict.fromkeys(self._shares, 0)
        self._filled = dict.fromkeys(self._shares, 0.0)
        self._shown = ("", 0)

    def advance(self, title: str, done: int, total: int) -> None:
        stage = title.split()[0]
        if stage in self._shares:
            step = _FILLED_BY_A_BAR.get(stage, 1.0)
            left = (1 - step) ** self._bars_finished[stage]
            self._bars_finished[stage] += done == total
            filled = 1 - left + left * step * done / max(total, 1)
            self._filled[stage] = max(self._filled[stage], filled)
        percent = int(sum(share * self._filled[name] for name, share in self._shares.items()))
        if (title, percent) != self._shown:
            self._shown = title, percent
            self._show(title, percent)


# Which fields of a layer a job reads. The plug-in copies no others.

_SHAPEFILE_LETTERS = 10
_TAKEN_IN_A_RELEASE = ("replicate", "geometry")
_DESCRIBED = {"synthetic": "the released points", "holdout": "the hold-out records"}


def needed_fields(layer: str, fields: Sequence[str], settings: Settings) -> list[str]:
    """`layer` is the name of the command's argument or option, such as "points" or "area"."""
    count, person = ([] if name is None else [name] for name in (settings.count, settings.id_column))
    if layer in ("points", "real"):
        found = [
            find_name(name, fields, "column", "the points") for name in _marks(settings) + count + person
        ]
    elif layer in _DESCRIBED:
        required = _marks(settings) + (person if layer == "holdout" or settings.linked else [])
        found = [field for name in required for field in _released_as(name, fields, _DESCRIBED[layer])]
        found += [field for name in ("replicate", *count) for field in matches(name, fields)]
    else:
        found = []
    return [field for field in fields if field in found]


def _marks(settings: Settings) -> list[str]:
    """A label that is filled by place may be listed among the marks, but is read from no field."""
    read = [name for name in settings.categorical if not matches(name, settings.by_place)]
    return [name for name in map(tidy, (*read, *settings.numeric, *settings.time, *settings.period)) if name]


def _released_as(name: str, fields: Sequence[str], what: str) -> list[str]:
    """Every field that could hold a mark: a format may have numbered its name, or cut it short."""
    exact = matches(name, fields)
    if exact and name.lower() not in _TAKEN_IN_A_RELEASE:
        return exact
    numbered = [field for field in fields if re.fullmatch(rf"{re.escape(name)}_\d+", field)]
    found = exact + numbered + matches(name[:_SHAPEFILE_LETTERS], fields)
    return found or [find_name(name, fields, "column", what)]


if __name__ == "__main__":
    sys.exit(serve())
