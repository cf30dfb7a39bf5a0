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
from geosynth.cli.flags import Flags, as_typed, require_plain, with_settings
from geosynth.errors import CeilingError, InputError, Note, enough_memory
from geosynth.io.names import find_name, matches, tidy
from geosynth.io.write.destination import check_destination, check_file, refused_folder
from geosynth.io.write.workspace import clear_abandoned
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
    if not given.get("dry_run"):
        check = check_file if request["command"] == "tabulate" else check_destination
        check(request["out"], request["overwrite"], files)
    tell(_set_aside(request))
    return {"fields": {name: needed_fields(name, request, settings) for name in layers}}


def _work(request: dict[str, Any]) -> dict[str, Any]:
    from geosynth.cli import commands  # The other steps have no need of the whole package.

    columns = request.get("columns", {})
    sources = {name: _source(columns.get(name), **source) for name, source in request["sources"].items()}
    given = flags_of(request, sources)
    if request["command"] == "run":
        # By default, a large job would leave its fitted regions beside the destination when it is cancelled.
        given.setdefault("checkpoint", request["checkpoint"])
    elif request["command"] == "evaluate" and request["layers"]["synthetic"]["is_part"]:
        given["notes"] = [_ONLY_A_PART]
    commands.execute(request["command"], out=request["out"], overwrite=request["overwrite"], **given)
    return {}


def _source(column: str | None, copy: str | None, original: str | None) -> TemporaryCopy | str | None:
    ending = f":{column}" if column else ""
    original = original and original + ending
    return TemporaryCopy(copy + ending, original) if copy else original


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
    trusted, folder = bool(request.get("trust_settings")), request.get("folder", "")
    chosen = {name: _typed(name, value, folder) for name, value in request["options"].items()}
    if not trusted:  # A model for Processing may come from anyone, as a settings file may.
        require_plain(chosen.get("formulas", ()), "--formulas")
    for name, source in sources.items():
        option, _, number = name.partition(".")
        chosen[option] = [*chosen.get(option, []), source] if number else source
    given = with_settings(request["command"], request["settings"], trusted, **chosen)
    return {name: value for name, value in given.items() if name not in _OF_A_FILE}


def _typed(name: str, value: Any, folder: str) -> Any:
    """Text for several values is read as after its flag. The paths in it start from `folder`."""
    option = options.OPTIONS.get(name)
    if option is None or option.kind.shape == "one" or not isinstance(value, str):
        return value
    value = as_typed(option, value)
    if not option.kind.is_source:
        return value
    if isinstance(value, dict):
        return {key: os.path.join(folder, os.path.expanduser(path)) for key, path in value.items()}
    return [os.path.join(folder, os.path.expanduser(path)) for path in value]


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
        for name in dict.fromkeys(one.partition(".")[0] for one in (*request["layers"], *request["options"]))
        if saved.get(name)
    ]


STEPS: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {
    protocol.PLAN: _plan,
    protocol.WORK: _work,
    protocol.TIDY: _tidy,
}


# One progress bar for a whole job, from the bars of its stages.

# Roughly the percentage of a job that each stage takes, in their order, by the first word of their titles.
# The rest is for reading, which has no bar.
SHARES = {
    "run": {"Fitting": 34, "Refitting": 15, "Drawing": 4, "Auditing": 25, "Mapping": 7, "Writing": 7},
    "evaluate": {"Auditing": 65, "Writing": 15},
    "tabulate": {},
}


class Stages:
    """Each bar shares what is left of the job with the stages after it.

    So the percentage never falls, and goes on rising if a stage is left out, or comes again for a ceiling.
    """

    def __init__(self, command: str, show: Callable[[str, int], None]) -> None:
        self._shares, self._show = SHARES[command], show
        self._start = self._reached = 100.0 - sum(self._shares.values())
        self._shown = ("", 0)

    def advance(self, title: str, done: int, total: int) -> None:
        stage = title.split()[0]
        if done == 0:
            self._start = self._reached
        if stage in self._shares:
            ahead = list(self._shares.values())[list(self._shares).index(stage) :]
            filled = ahead[0] / sum(ahead) * done / max(total, 1)
            self._reached = max(self._reached, self._start + (100 - self._start) * filled)
        shown = title, min(int(self._reached), 99)  # Only the result ends the job.
        if shown != self._shown:
            self._shown = shown
            self._show(*shown)


# Which fields of a layer a job reads. The plug-in copies no others.

_SHAPEFILE_LETTERS = 10
_TAKEN_IN_A_RELEASE = ("replicate", "geometry")
_DESCRIBED = {"synthetic": "the released points", "holdout": "the hold-out records"}


def needed_fields(layer: str, request: dict[str, Any], settings: Settings) -> list[str]:
    """`layer` is the name of the command's argument or option, such as "points" or "area"."""
    fields, columns = request["layers"][layer]["fields"], request.get("columns", {})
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
        found = [find_name(columns[layer], fields, "column", f"--{layer}")] if layer in columns else []
    if (request["command"], layer) == ("tabulate", "population"):
        found = fields  # Any of them may say whose people a row counts.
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
