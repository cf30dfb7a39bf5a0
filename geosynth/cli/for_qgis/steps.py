"""What the plug-in can ask for. Each step takes the request, and returns the content of its result."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from geosynth import options, settings_file
from geosynth.cli.for_qgis.needed_fields import needed_fields
from geosynth.cli.merging import Flags, with_settings
from geosynth.errors import CeilingError, Note
from geosynth.io.write.destination import check_destination
from geosynth.io.write.workspace import clear_abandoned
from geosynth.pipeline.progress import tell
from geosynth.qgis_plugin import protocol
from geosynth.settings_file import TemporaryCopy

# These say where in a file its points are. A layer from QGIS has settled that.
_OF_A_FILE = ("layer", "x", "y", "geometry")
_SAFEGUARDS = ("epsilon", "max_type_s", "max_type_a", "max_membership", "person")
_REPORT = Path("confidential", "report.html")
# The layer that the plug-in loads is filtered to one replicate, and is likely to be chosen for an audit.
_ONLY_A_PART = Note(
    "Only a filtered or selected part of the released points was audited. If more of them are published, "
    "such as other replicates, the risk can be higher than it is here.",
    warning=True,
)


def _plan(request: dict[str, Any]) -> dict[str, Any]:
    """Refuse what can be refused before any record is copied, and name the fields to copy."""
    layers, known = request["layers"], options.OF_COMMAND[request["command"]]
    given = flags_of(request, {name: name for name in layers})
    settings = options.resolve({name: given[name] for name in given if name in known}, known)
    files = [Path(layer["file"]) for layer in layers.values() if layer["file"]]
    check_destination(request["out"], request["overwrite"], files)
    tell(_set_aside(request))
    return {
        "fields": {name: needed_fields(name, layer["fields"], settings) for name, layer in layers.items()}
    }


def _work(request: dict[str, Any]) -> dict[str, Any]:
    from geosynth.cli import commands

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
    return [out, out.with_name(f"{out.name}-refused")]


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


BY_NAME: dict[str, Callable[[dict[str, Any]], dict[str, Any]]] = {
    protocol.PLAN: _plan,
    protocol.WORK: _work,
    protocol.TIDY: _tidy,
}
