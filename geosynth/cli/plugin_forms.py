"""The plug-in's dialogs as data, made from the commands and their options.

`geosynth.qgis_plugin.parameters` says what a field may hold, and turns it into a parameter of Processing.
"""

import re
from functools import partial
from typing import Any

from geosynth import option_kinds as kinds
from geosynth.cli.flags import OTHER_FLAGS, default_of, meaning, spelling
from geosynth.options import OPTIONS, Option

Field = dict[str, Any]

_NOT_ADVANCED = ("area", "categorical", "numeric", "time", "person", "linked")
# These lead the advanced ones, and the rest follow as they are declared.
_LEADING = ("replicates", "seed", "formats", "zones", "exclude", "addresses", "streets", "epsilon")
_LONGEST_LABEL = 62  # Labels are not wrapped.
# What QGIS's boxes for numbers can hold.
_LARGEST_WHOLE, _SMALLEST_DECIMAL = 2**31 - 1, 1e-6
_TOML, _TABLES = "Settings (*.toml)", "GeoPackage (*.gpkg);;CSV (*.csv)"
_SETTINGS = "A TOML file of options, such as the settings.toml of an earlier release."
_TRUST = "Only for formulas that you have read, here or in the settings file."
_OVERWRITE = "The earlier output stays until the new one is whole."
_FOLDER = "A new or empty folder. QGIS removes a temporary one when it closes."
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
    layer = partial(_field, widget="layer", geometries=["point"], required=True)
    records = "Points as QGIS shows them, with any filter and unsaved edits."
    settings = [
        _field("--settings", "Settings file, for whatever is left empty", "file", _SETTINGS, filter=_TOML),
        _field("--trust-settings", "Let formulas run any Python", "switch", _TRUST, advanced=True),
        _field("--overwrite", "Replace what an earlier run wrote in the folder", "switch", _OVERWRITE),
    ]
    zones = layer("zones", "Zones", help="The polygons to count by, in any CRS.", geometries=["polygon"])
    return {
        "run": [
            layer("points", "Confidential records", help=records),
            _field("--dry-run", "Dry run: fit and write nothing", "switch", advanced=True),
            *_options("run", "POINTS"),
            *settings,
            _field("--out", "Release folder", "new folder", _FOLDER),
        ],
        "evaluate": [
            layer("real", "Confidential records", help=records),
            layer("synthetic", "Masked or synthetic points", help="All that you will publish."),
            *_options("evaluate", "REAL"),
            layer("--holdout", "Real records that the tool never saw", required=False),
            _field("--model", "The points' model", "file", filter="Models (*.geosynth)", advanced=True),
            *settings,
            _field("--out", "Audit folder", "new folder", _FOLDER),
        ],
        "tabulate": [
            layer(
                "synthetic", "Released points", widget="whole file", help="All its file's replicates count."
            ),
            *_with_column(zones, "names"),
            _field("--by", "Also count by, such as sex,died:month", "text"),
            *_with_column(_field("--population", "Population, for rates", "layer"), "people"),
            _field("--per", "People to whom a rate refers", "number"),
            _field("--overwrite", "Replace the file, if it exists", "switch", _OVERWRITE),
            _field("--out", "Counts", "new file", "A CSV file has no polygons.", filter=_TABLES),
        ],
    }


def _field(flag: str, label: str, widget: str, help: str = "", **more: Any) -> Field:
    """By default, the help is that of the flag. Other flags in it become names of parameters."""
    name, help = _name(flag), help or f"{OTHER_FLAGS[flag]['help']}."
    text = re.sub(r"`(--[\w-]+)`", lambda other: _name(other[1]), help[0].upper() + help[1:])
    return {"name": name, "key": name.lower(), "label": label, "widget": widget, "help": text, **more}


def _name(flag: str) -> str:
    return flag.removeprefix("--").replace("-", "_").upper()


def _with_column(layer: Field, what: str) -> list[Field]:
    label = f"{re.split('[:,]', layer['label'])[0]}: its field of {what}"
    column = {"name": f"{layer['name']}_COLUMN", "label": label, "widget": "own column", "of": layer["name"]}
    return [layer, layer | column | {"required": False}]


def _options(command: str, records: str) -> list[Field]:
    """`records` is the layer whose fields they name."""
    fields: list[Field] = []
    for name in dict.fromkeys([*_NOT_ADVANCED, *_LEADING, *OPTIONS]):
        if command in (option := OPTIONS[name]).commands and option.widget != "none":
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
    while len(label) > _LONGEST_LABEL and (ends := list(re.finditer(r"[,:] | such as ", label))):
        label = label[: ends[-1].start()]
    return label


def _widget(option: Option) -> str:
    if option.widget:
        return option.widget
    if option.choices and option.kind.shape in ("one", "names"):
        return "choice" if option.kind.shape == "one" else "choices"
    if (option.most or 0) > _LARGEST_WHOLE or 0 < option.least < _SMALLEST_DECIMAL:
        return "text"
    return _WIDGETS.get(option.kind, "lines" if option.kind.is_list else "text")
