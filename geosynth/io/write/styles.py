"""QGIS styles (QML) for points, polygons and rasters. They are element trees, so labels stay text."""

import re
from collections.abc import Sequence
from copy import deepcopy
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring

import numpy as np

from geosynth.records import Array

QGIS_VERSION = "3.22.0"

# Okabe and Ito's colours, which colour-blind readers can tell apart, and then three darker ones.
PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"),
    *("#332288", "#882255", "#5c3d00"),
)
GREY = "#999999"
RISK_BREAKS = (0, 0.05, 0.1, 0.2, 0.5, 1)
# In standard errors, from too few in blue to too many in red. The report's maps share them.
DIFFERENCE_BREAKS = (-3, -2, -1, 1, 2, 3)
DIFFERENCE_COLOURS = ("#2166ac", "#67a9cf", "#d1e5f0", "#f0f0f0", "#fddbc7", "#ef8a62", "#b2182b")

# Where the temporal controller takes a feature's time from.
_FROM_FIELD, _FROM_EXPRESSIONS = 1, 4

_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def node(tag: str, /, *children: Element, text: Any = None, **attributes: Any) -> Element:
    element = Element(tag, {name: str(value) for name, value in attributes.items()})
    element.text = None if text is None else str(text)
    element.extend(children)
    return element


def to_xml(root: Element) -> str:
    root = deepcopy(root)
    indent(root)
    # XML has no way to write most control characters, even escaped.
    return _NOT_XML.sub("\ufffd", tostring(root, encoding="unicode")) + "\n"


def legend_text(label: str) -> str:
    """A print layout evaluates [% ... %] in a legend; an invisible space keeps it as text."""
    return label.replace("[%", "[\u200b%")


def qml(*parts: Element) -> Element:
    return node("qgis", *parts, version=QGIS_VERSION, styleCategories="Symbology")


def in_time(style: Element, column: str, whole_days: bool) -> Element:
    """A style whose features the temporal controller shows at the instant in `column`, or all that day."""
    temporal = node("temporal", enabled=1, mode=_FROM_FIELD, startField=column, limitMode=0, accumulate=0)
    if whole_days:
        # QGIS compares a date field with an instant as text, which puts each record a day early.
        start = f"to_datetime({_field(column)})"
        temporal.attrib |= {
            "mode": str(_FROM_EXPRESSIONS),
            "startExpression": start,
            "endExpression": f"{start} + to_interval('1 day')",
        }
    return node("qgis", *style, temporal, version=QGIS_VERSION, styleCategories="Symbology|Temporal")


def ramp(name: str, size: int, start: float, stop: float) -> list[str]:
    """Evenly spaced colours from part of a Matplotlib colour map."""
    from matplotlib import colormaps, colors

    step = (stop - start) / max(size - 1, 1)
    return [colors.to_hex(colormaps[name](start + index * step)) for index in range(size)]


# Points and polygons.


def outline() -> Element:
    symbol = _symbol(0, "fill", "SimpleFill", style="no", outline_color="#333333", outline_width=0.4)
    return qml(node("renderer-v2", node("symbols", symbol), type="singleSymbol"))


def dot_size(points: int) -> float:
    """In millimetres: the more points, the smaller, so that the map shows between them."""
    return float(np.clip(80 / np.sqrt(max(points, 1)), 0.8, 1.6))


def one_replicate(replicates: int, points: int, column: str | None, labels: Sequence[Any]) -> Element:
    """Draws the first replicate alone, with a colour for each of the `labels` and grey for all else."""
    classes = [("", "synthetic record")]
    if column is not None:
        classes = [(f"{_field(column)} = {_value(label)}", _as_qgis_prints(label)) for label in labels]
        classes.append(("ELSE", "other or missing"))
    colours = [PALETTE[0]] if column is None else [*PALETTE[: len(labels)], GREY]
    symbols = node("symbols", *(_dot(n, own, dot_size(points)) for n, own in enumerate([*colours, GREY])))
    # The legend is the one place where whoever adds the layer to a map is sure to read this.
    warning = f"Replicate 1 of {replicates:,} (count in one)"
    first = node("rule", *_rules(classes), key="first", filter='"replicate" = 1', label=warning)
    hidden = {"filter": '"replicate" > 1', "label": "The other replicates", "checkstate": 0}
    others = node("rule", key="others", symbol=len(colours), **hidden)
    rules = node("rules", *([first, others] if replicates > 1 else _rules(classes)), key="root")
    return qml(node("renderer-v2", rules, symbols, type="RuleRenderer"))


def risk(column: str) -> Element:
    """Fixed classes, so that two runs compare; the riskiest are largest and drawn last."""
    field = _field(column)
    tests = [(f"{field} IS NULL", "undefined")]
    for low, high in pairwise(RISK_BREAKS):
        above = f"{field} > {low} AND " if low else ""
        tests.append((f"{above}{field} <= {high}", f"{low} to {high}"))
    colours = [GREY, *ramp("plasma_r", len(tests) - 1, 0.05, 0.9)]
    symbols = [_dot(index, colour, 1.1 + 0.3 * index) for index, colour in enumerate(colours)]
    order = node("orderby", node("orderByClause", text=field, asc=1, nullsFirst=1))
    parts = node("rules", *_rules(tests), key="root"), node("symbols", *symbols), order
    return qml(node("renderer-v2", *parts, type="RuleRenderer", enableorderby=1))


def differences(column: str) -> Element:
    """Polygons by synthetic minus real."""
    field, (lowest, *_, highest) = _field(column), DIFFERENCE_BREAKS
    classes = [(f"{field} < {lowest}", f"under {lowest} standard errors")]
    classes += [(f"{field} >= {a} AND {field} < {b}", f"{a} to {b}") for a, b in pairwise(DIFFERENCE_BREAKS)]
    classes.append((f"{field} >= {highest}", f"over {highest}: far too many"))
    edge = {"outline_color": "255,255,255,200", "outline_width": 0.1}
    fills = (_symbol(n, "fill", "SimpleFill", color=own, **edge) for n, own in enumerate(DIFFERENCE_COLOURS))
    parts = node("rules", *_rules(classes), key="root"), node("symbols", *fills)
    return qml(node("renderer-v2", *parts, type="RuleRenderer"))


def findings(worst: Sequence[str]) -> Element:
    """A ring for each finding that has a place, bolder if its status is among the `worst`."""
    is_worst = f'"status" IN ({", ".join(map(_value, worst))})'
    classes = [(f'"local" AND {is_worst}', " or ".join(worst)), (f'"local" AND NOT {is_worst}', "changed")]
    rings = (
        _symbol(index, "fill", "SimpleFill", style="no", outline_color=colour, outline_width=width)
        for index, (colour, width) in enumerate([("#000000", 0.9), (PALETTE[2], 0.5)])
    )
    parts = node("rules", *_rules(classes), key="root"), node("symbols", *rings)
    return qml(node("renderer-v2", *parts, type="RuleRenderer"))


def _rules(classes: Sequence[tuple[str, str]]) -> list[Element]:
    """For pairs of a condition and a label. Each takes the symbol of its place among them."""
    return [
        node("rule", key=f"class{index}", filter=test, label=legend_text(label), symbol=index)
        for index, (test, label) in enumerate(classes)
    ]


def _field(column: str) -> str:
    """A column in a QGIS expression."""
    return '"{}"'.format(column.replace('"', '""'))


def _value(label: Any) -> str:
    """A label in one, where it must stay a value whatever it holds."""
    if isinstance(label, bool | int | float):
        return str(label).lower()
    return "'{}'".format(str(label).replace("\\", "\\\\").replace("'", "''"))


def _as_qgis_prints(label: Any) -> str:
    if isinstance(label, bool):
        return str(label).lower()
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)


def _dot(index: int, colour: str, millimetres: float) -> Element:
    size = f"{millimetres:.1f}"
    edge = {"outline_color": "255,255,255,160", "outline_width": 0.1}
    return _symbol(index, "marker", "SimpleMarker", name="circle", color=colour, size=size, **edge)


def _symbol(index: int, kind: str, painter: str, **properties: Any) -> Element:
    options = [node("Option", type="QString", name=key, value=value) for key, value in properties.items()]
    layer = node("layer", node("Option", *options, type="Map"), enabled=1, **{"class": painter})
    return node("symbol", layer, name=index, type=kind, alpha=1)


# Rasters: where the classes break, and their colours.

# For each style: a colour map, and the part of it that is used. Points lie on the intensity, so it is grey.
STYLES = {
    "intensity": ("Greys", 0.06, 0.85),
    "uncertainty": ("Purples", 0.05, 1.0),
    "relative_risk": ("RdBu_r", 0.05, 0.95),
    "probability": ("PiYG_r", 0.22, 0.78),
    "mark": ("viridis", 0.0, 1.0),
}
# A relative risk has no classes, whose edges would pass for those of a cluster. Its colours blend between
# these values, which are about evenly spaced in the logarithm.
RATIOS = {0.33: "0.33 or less", 0.5: "0.5", 0.7: "0.7", 1: "1: as common as overall"}
RATIOS |= {1.4: "1.4", 2: "2", 3: "3 or more"}
SURE = 0.95
_FIXED_BREAKS: dict[str, list[float]] = {"relative_risk": [*RATIOS], "probability": [0.05, 0.2, 0.8, SURE]}
_MASS_SHARES = (0.01, 0.04, 0.12, 0.28, 0.5, 0.75, 0.93)


def raster_style(style: str, band: int, breaks: list[float], unit: str) -> Element:
    """The colours of one band, from its `class_breaks`. Both ends are open, so that no value goes undrawn."""
    blended = style == "relative_risk"
    values, labels = (breaks, [*RATIOS.values()]) if blended else ([*breaks, "inf"], _labels(breaks))
    if style == "probability":
        labels[0], labels[-1] = f"{labels[0]}: likely rarer", f"{labels[-1]}: likely commoner"
    elif not blended:  # Once is enough, and keeps the legend narrow.
        labels[0] = f"{labels[0]} {unit}".strip()
    name, start, stop = STYLES[style]
    items = [
        node("item", value=value, color=colour, alpha=255, label=legend_text(label))
        for value, colour, label in zip(values, ramp(name, len(labels), start, stop), labels, strict=True)
    ]
    as_list, kind = (
        node("rampLegendSettings", useContinuousLegend=0),
        "INTERPOLATED" if blended else "DISCRETE",
    )
    shader = node("rastershader", node("colorrampshader", *items, as_list, colorRampType=kind, clip=0))
    limits = {"classificationMin": min(breaks, default=0), "classificationMax": max(breaks, default=1)}
    renderer = node("rasterrenderer", shader, type="singlebandpseudocolor", band=band, opacity=1, **limits)
    return qml(node("pipe", renderer))


def class_breaks(style: str, values: Array) -> list[float]:
    """Rising values that part the classes."""
    if style in _FIXED_BREAKS:
        return list(_FIXED_BREAKS[style])
    ordered = np.sort(values[np.isfinite(values)]).astype(float)
    if not len(ordered):
        return []
    if style == "mark":
        breaks = np.quantile(ordered, np.arange(1, 7) / 7)
    else:
        # Quantiles of the pixels would spend every colour on empty land. These are quantiles of the records.
        mass = np.cumsum(np.abs(ordered))
        breaks = ordered[np.searchsorted(mass, mass[-1] * np.array(_MASS_SHARES))]
    # A break at the maximum would leave the strongest colour unused.
    below = breaks[breaks < ordered[-1]]
    return _rounded(below if len(below) else ordered[:1])


def _rounded(breaks: Array) -> list[float]:
    """Use the fewest digits that keep the breaks apart."""
    for digits in range(2, 8):
        rounded = sorted({float(f"{value:.{digits}g}") for value in breaks})
        if len(rounded) == len(set(breaks)):
            break
    return rounded


def _labels(breaks: list[float]) -> list[str]:
    if not breaks:
        return ["no values"]
    texts = [f"{value:.10g}" for value in breaks]
    return [f"up to {texts[0]}", *(f"{low} to {high}" for low, high in pairwise(texts)), f"over {texts[-1]}"]
