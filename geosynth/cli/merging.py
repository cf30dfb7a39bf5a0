"""Putting a command's flags together with its settings file."""

from typing import Any

from geosynth import options, settings_file
from geosynth.errors import InputError

Flags = dict[str, Any]

_TAKE_POINTS = ("run", "fit", "compare")


def with_settings(command: str, settings: str | None = None, **flags: Any) -> Flags:
    """The flags over the file's options. One file can serve every command: each takes what it uses."""
    saved = {} if settings is None else settings_file.read(settings)
    options.check_names(saved, ["points", *options.OPTIONS])
    required = ["points"] if command in _TAKE_POINTS else []
    used = [*required, *options.OF_COMMAND[command]]
    if command == "sample":
        used.append("epsilon")  # to be checked against the model's
    given = {name: value for name, value in saved.items() if name in used} | flags
    settings_file.require_files(given)
    if required and "points" not in given:
        raise InputError(
            "No records were given. Name their file after the command, or as `points` in --settings."
        )
    return given
