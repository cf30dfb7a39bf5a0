"""The plug-in's dialogs as data, made from the commands and their options.

`geosynth.qgis_plugin.parameters` says what a field may hold, and turns it into a parameter of Processing.
"""

import re
from typing import Any

from geosynth import option_kinds as kinds
from geosynth.cli.flags import COMMANDS, OTHER_FLAGS, default_of, meaning, spelling
from geosynth.options import OPTIONS, Option, of_command

Field = dict[str, Any]

_NOT_ADVANCED = ("area", "categorical", "numeric", "time", "person", "linked")
_LONGEST_LABEL = 75
# What QGIS's boxes for numbers can hold.
_LARGEST_WHOLE, _SMALLEST_DECIMAL = 2**31 - 1, 1e-6
# Any other kind is typed, as after its flag.
_WIDGETS = {
    kinds.SWITCH: "switch",
    kinds.WHOLE: "whole",
    kinds.NUMBER: "number",
    kinds.METRES: "number",
    kinds.COLUMN: "column",
    kinds.NAMES: "columns",
    kinds.FOLDER: "folder",
    kinds.FOLDERS: "folders",
    kinds.LAYER: "layer",
    kinds.LAYER_COLUMN: "layer",
    kinds.LAYERS: "layers",
}


def forms() -> dict[str, list[Field]]:
    """The fields of each command that the plug-in offers."""
    points = {"geometries": ["point"]}
    overwrite = _flag("--overwrite", "Replace what an earlier run wrote there", "switch")
    settings = [
        _flag("--settings", "Settings file, for whatever is left empty", "file", filter="Settings (*.toml)")
        | {"help": "A TOML file of options, such as the settings.toml of an earlier release."},
        _flag("--trust-settings", "Let formulas run any Python", "switch", advanced=True)
        | {"help": "Only for formulas that you have read, here or in the settings file."},
        overwrite,
    ]
    return {
        "run": [
            _input("run", "points", "Confidential records", "layer", **points),
            _flag("--dry-run", "Dry run: say what was understood, and stop", "switch", advanced=True),
            *_options("run", "POINTS"),
            *settings,
            _flag("--out", "Release folder", "new folder"),
        ],
        "evaluate": [
            _input("evaluate", "real", "Confidential records", "layer", **points),
            _input("evaluate", "synthetic", "Masked or synthetic points", "layer", **points),
            *_options("evaluate", "REAL"),
            _flag("--holdout", "Real records that the tool never saw", "layer", **points),
            _flag("--model", "The points' model", "file", filter="Models (*.geosynth)", advanced=True),
            *settings,
            _flag("--out", "Audit folder", "new folder"),
        ],
        "tabulate": [
            _input("tabulate", "synthetic", "Released points", "whole file", **points)
            | {"help": "A layer of the release. All replicates in its file are counted."},
            *_with_column(
                _input("tabulate", "zones", "Zones", "layer", geometries=["polygon"])
                | {"help": "The polygons to count by, in any CRS."},
                "names",
            ),
            _flag("--by", "Also count by, such as sex,died:month", "text"),
            *_with_column(_flag("--population", "Population, for rates", "layer"), "people"),
            _flag("--per", "People to whom a rate refers", "number"),
            overwrite,
            _flag("--out", "Counts", "new file", filter="GeoPackage (*.gpkg);;CSV, no polygons (*.csv)"),
        ],
    }


def _input(command: str, name: str, label: str, widget: str, **more: Any) -> Field:
    return _field(name, label, widget, COMMANDS[command].inputs[name], required=True, **more)


def _flag(flag: str, label: str, widget: str, **more: Any) -> Field:
    return _field(flag, label, widget, f"{OTHER_FLAGS[flag]['help']}.", **more)


def _field(flag: str, label: str, widget: str, help: str, **more: Any) -> Field:
    text = re.sub(r"`(--[\w-]+)`", lambda other: _name(other[1]), help[0].upper() + help[1:])
    name = _name(flag)
    return {"name": name, "key": name.lower(), "label": label, "widget": widget, "help": text, **more}


def _name(flag: str) -> str:
    return flag.removeprefix("--").replace("-", "_").upper()


def _with_column(layer: Field, what: str) -> list[Field]:
    label = f"{re.split('[:,]', layer['label'])[0]}: its field of {what}"
    column = {"name": f"{layer['name']}_COLUMN", "label": label, "widget": "own column", "of": layer["name"]}
    return [layer, layer | column | {"required": False}]


def _options(command: str, records: str) -> list[Field]:
    """In the order of the command's help. `records` is the layer whose fields they name."""
    fields: list[Field] = []
    for name in dict.fromkeys([*COMMANDS[command].most_needed, *of_command(command)]):
        if (option := OPTIONS[name]).widget != "none":
            field = _option(option) | {"of": records, "advanced": name not in _NOT_ADVANCED}
            fields += _with_column(field, option.column) if option.column else [field]
    return fields


def _option(option: Option) -> Field:
    (flag, metavar), widget = spelling(option), _widget(option)
    help = [meaning(option)]
    if widget in ("text", "lines") and option.kind.shape != "one":
        help.append(f"Write {metavar}{', one to a line' * (widget == 'lines')}.")
    if widget in ("text", "lines") and option.example is not None:
        help.append(f"Example: {option.typed_example}")
    if widget == "folders":
        help.append("Put semicolons between several.")
    if default := default_of(option):
        help.insert(1, f"Default: {default}.")
    return _field(
        flag,
        option.label or _label(option, flag),
        widget,
        " ".join(help),
        key=option.name,
        geometries=option.geometries,
        choices=list(map(str, option.choices)),
        ticked=not option.default,
    )


def _label(option: Option, flag: str) -> str:
    """Its name, and as many clauses of its help as a line has room for."""
    sentence = meaning(option).replace("`", "").replace("--", "")
    clause = re.split(r"[.;:](?: |$)", sentence)[0]
    label = f"{_name(flag).replace('_', ' ').capitalize()}: {clause[0].lower()}{clause[1:]}"
    while len(label) > _LONGEST_LABEL and ", " in label:
        label = label.rpartition(", ")[0]
    return label


def _widget(option: Option) -> str:
    if option.widget:
        return option.widget
    if option.choices and option.kind.shape in ("one", "names"):
        return "choice" if option.kind.shape == "one" else "choices"
    if (option.most or 0) > _LARGEST_WHOLE or 0 < option.least < _SMALLEST_DECIMAL:
        return "text"
    return _WIDGETS.get(option.kind, "lines" if option.kind.is_list else "text")
