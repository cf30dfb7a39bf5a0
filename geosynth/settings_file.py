"""Settings as TOML: a key for each flag, and `points` for the input."""

import os
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any

import tomli_w

from geosynth.errors import InputError
from geosynth.option_kinds import SavedSeed
from geosynth.options import OF_A_MODEL, OPTIONS, SOURCES, Settings

# Each version added keys and changed none, so an older file is read as it is.
FORMAT_VERSION = 3
IN_MEMORY = "<given in memory>"
_FINGERPRINT = "records_fingerprint"
_ON_A_SERVER = "<on another server>"

# A key such as a.b.c, with so many parts that parsing it would take minutes.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")
# The keys that name files, and the shape of each one's value.
_SOURCES = {"points": "one"} | {name: OPTIONS[name].kind.shape for name in SOURCES}


@dataclass(frozen=True)
class TemporaryCopy:
    """An input that is gone after the job. Saved settings name its `original`, if a file holds the same."""

    path: str
    original: str | None = None

    def __fspath__(self) -> str:
        return self.path


def read(path: str | Path) -> dict[str, Any]:
    """The options in a file. Relative paths in it start from the file's own folder."""
    try:
        raw = Path(path).read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read the settings {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"The settings {path} are not UTF-8 text. Save the file as UTF-8.") from None
    folder = Path(path).resolve().parent
    return _each_source(parse(text, str(path)), lambda source: _absolute(source, folder))


def parse(text: str, origin: str) -> dict[str, Any]:
    too_deep = InputError(f"The settings {origin} are nested far deeper than any option is. Check the file.")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        options = {name.replace("-", "_"): value for name, value in tomllib.loads(text).items()}
    except RecursionError:
        raise too_deep from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The settings {origin} are not valid TOML: {error}. Write a Windows path in 'single quotes'."
        ) from None
    was_saved = "format_version" in options
    if options.pop("format_version", FORMAT_VERSION) not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"The settings {origin} are from a newer geosynth. Upgrade to use them.")
    fingerprint = options.pop(_FINGERPRINT, "")
    if type(options.get("seed")) is int:
        options["seed"] = seed = SavedSeed(options["seed"])
        seed.was_used, seed.fingerprint = was_saved, str(fingerprint)
    return options


def require_files(options: Mapping[str, Any]) -> None:
    """Saved settings cannot hold a data frame, or a layer of QGIS that is no file."""
    for name in _SOURCES:
        value = options.get(name)
        if isinstance(value, str | list | dict) and IN_MEMORY in repr(value):
            raise InputError(
                f"'{name}' was a data frame or a layer in QGIS, which saved settings do not hold. "
                "Give it again."
            )
        if isinstance(value, str | list | dict) and _ON_A_SERVER in repr(value):
            raise InputError(f"The model names a file on another server for '{name}'. Give it yourself.")


def is_at_hand(source: Any) -> bool:
    """Whether it is a source, and no saved stand-in for one."""
    return not (isinstance(source, str) and source in (IN_MEMORY, _ON_A_SERVER))


def of_model(text: str, path: Path) -> tuple[dict[str, Any], list[str]]:
    """The options with which the model at `path` was fitted, and the names of any others, which are dropped.

    A model may come from anyone. Formulas are code, and a scheduler would be sent the records.
    """
    stored = parse(text, f"in {path}")

    def unless_remote(source: Any) -> Any:
        # Windows logs in to the server of a path such as \\server\share as soon as it looks at the path.
        drive = PureWindowsPath(str(source[0] if isinstance(source, list) and source else source)).drive
        foreign = drive.startswith("\\\\") and drive.lower() != PureWindowsPath(path.resolve()).drive.lower()
        return _ON_A_SERVER if foreign else source

    options = _each_source({name: stored[name] for name in stored if name in OF_A_MODEL}, unless_remote)
    return options, [name for name in stored if name not in OF_A_MODEL]


def dump(points: Any, settings: Settings, names: Collection[str], fingerprint: str | None = None) -> str:
    """All of the named options, defaults too, so that the file means the same to later versions.

    `fingerprint` is that of the records with which the seed was used.
    """
    options = {"points": points} | {name: getattr(settings, name) for name in names if OPTIONS[name].saved}
    options[_FINGERPRINT] = fingerprint
    options = _each_source({name: value for name, value in options.items() if value is not None}, _as_saved)
    heading = "# CONFIDENTIAL: the seed helps to test guesses about the input.\n"
    return heading + tomli_w.dumps(_plain({"format_version": FORMAT_VERSION, **options}))


def files(points: Any, settings: Settings) -> list[Any]:
    """The sources that are files."""
    found: list[Any] = []
    _each_source({name: getattr(settings, name, points) for name in _SOURCES}, found.append)
    return [source for source in found if _is_path(source)]


def _as_saved(source: Any) -> Any:
    if isinstance(source, TemporaryCopy):
        return source.original or IN_MEMORY
    return _absolute(source, Path.cwd()) if _is_path(source) else IN_MEMORY


def _is_path(source: Any) -> bool:
    return isinstance(source[0] if isinstance(source, tuple | list) and source else source, str | os.PathLike)


def _absolute(source: Any, folder: Path) -> Any:
    if not _is_path(source) or source == IN_MEMORY or "://" in str(source):
        return source
    if isinstance(source, tuple | list):
        return ":".join([_absolute(source[0], folder), *map(str, source[1:])])
    return os.path.join(folder, os.path.expanduser(source))


def _each_source(options: Mapping[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    changed = dict(options)
    for name, value in options.items():
        if _SOURCES.get(name) == "list" and isinstance(value, list | tuple):
            changed[name] = [change(source) for source in value]
        elif _SOURCES.get(name) == "pairs" and isinstance(value, Mapping):
            changed[name] = {key: change(source) for key, source in value.items()}
        elif name in _SOURCES:
            changed[name] = change(value)
    return changed


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float) else "(missing)" if value is None else str(value)
