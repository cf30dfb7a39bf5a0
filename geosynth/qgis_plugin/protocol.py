"""How the plug-in and geosynth talk, and how a job can end without a result. This is no public interface.

The plug-in starts `python -m MODULE`, and writes one request to it as a line of JSON. It closes that pipe to
cancel. Each line that comes back is an event, as JSON after `PREFIX`, or else whatever Python printed.

Every request has `protocol`, `step`, `command`, `out`, `overwrite`, the `settings` file, and the `options`
and `layers` that the user gave. Each layer has its `fields`, the `file` that it is stored in, and whether it
`is_part` of a larger one. Several layers for one option are named OPTION.1, OPTION.2 and so on.

Older plug-ins leave out `trust_settings`, the `columns` that were chosen for layers, and the `folder` from
which typed paths start.
"""

from __future__ import annotations

# Raise this only if older plug-ins cannot go on working. MODULE, PREFIX and the greeting must never change.
VERSION = 1
MODULE = "geosynth.cli.qgis_bridge"
PREFIX = "geosynth-event "
# In the zip, beside this file: geosynth's `version`, its `wheel` with its `digest`, and the dialogs' `forms`.
BUILD_FILE = "build.json"

# Steps.
PLAN = "plan"  # Its result has the `fields` that are needed of each layer.
WORK = "work"  # Its request adds a `checkpoint` folder, and `sources`: each layer's `copy` and `original`.
TIDY = "tidy"

# Events.
HELLO = "hello"  # `version`, `protocol`
NOTICE = "notice"  # `text`
WARNING = "warning"  # `text`
PROGRESS = "progress"  # `text`, `percent`
ERROR = "error"  # `text`; and `report`, if a ceiling is not met
RESULT = "result"


class JobError(Exception):
    """The message names cause and remedy. `report` is the path of the evidence, if a ceiling is not met."""

    def __init__(self, message: str, report: str | None = None) -> None:
        super().__init__(message)
        self.report = report


class JobCancelled(Exception):
    """The user pressed Cancel."""
