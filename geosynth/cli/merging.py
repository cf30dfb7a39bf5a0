"""Putting a command's flags together with its settings file."""

from collections.abc import Sequence
from typing import Any

from geosynth import options, settings_file
from geosynth.errors import InputError
from geosynth.pipeline.plain_formulas import is_plain

Flags = dict[str, Any]

_TAKE_POINTS = ("run", "fit", "compare")


def with_settings(
    command: str, settings: str | None = None, trust_settings: bool = False, **flags: Any
) -> Flags:
    """The flags over the file's options. One file can serve every command: each takes what it uses."""
    saved = {} if settings is None else settings_file.read(settings)
    options.check_names(saved, ["points", *options.OPTIONS])
    required = ["points"] if command in _TAKE_POINTS else []
    used = [*required, *options.OF_COMMAND[command]]
    if command == "sample":
        used.append("epsilon")  # to be checked against the model's
    given = {name: value for name, value in saved.items() if name in used} | flags
    settings_file.require_files(given)
    if "formulas" in given and "formulas" not in flags and not trust_settings:
        _require_plain(options.resolve({"formulas": given["formulas"]}, ["formulas"]).formulas, str(settings))
    if required and "points" not in given:
        raise InputError(
            "No records were given. Name their file after the command, or as `points` in --settings."
        )
    return given


def _require_plain(formulas: Sequence[str], file: str) -> None:
    """A formula is run as Python, and a settings file may come from anyone."""
    for number, text in enumerate(formulas, start=1):
        if not is_plain(text):
            raise InputError(
                f"Formula {number} in {file} is mistyped, or is more than columns, numbers, operators and "
                f"the usual transforms: {text!a}. It would be run as Python, so read it. If you trust it, "
                "add --trust-settings."
            )
