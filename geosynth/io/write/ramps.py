"""QGIS styles for rasters: where the classes break, and their colours."""

from itertools import pairwise
from xml.etree.ElementTree import Element

import numpy as np

from geosynth.io.write.styles import legend_text, node, qml, ramp
from geosynth.records import Array

# For each style: a colour map, and the part of it that is used.
STYLES = {
    "intensity": ("YlOrRd", 0.0, 1.0),
    "uncertainty": ("Purples", 0.05, 1.0),
    "relative_risk": ("RdBu_r", 0.05, 0.95),
    "probability": ("PuOr_r", 0.1, 0.9),
    "mark": ("viridis", 0.0, 1.0),
}
_FIXED_BREAKS = {"relative_risk": [0.25, 0.5, 0.8, 1.25, 2, 4], "probability": [0.05, 0.2, 0.8, 0.95]}
_MASS_SHARES = (0.01, 0.04, 0.12, 0.28, 0.5, 0.75, 0.93)


def raster_style(style: str, band: int, values: Array, unit: str) -> Element:
    """Classes of colour for one band. The first and last are open, so that no value goes undrawn."""
    breaks = class_breaks(style, values)
    unit = "" if style in _FIXED_BREAKS else unit  # Ratios and probabilities have none worth repeating.
    name, start, stop = STYLES[style]
    colours = ramp(name, len(breaks) + 1, start, stop)
    items = [
        node("item", value=top, color=colour, alpha=255, label=legend_text(f"{label} {unit}".strip()))
        for top, colour, label in zip([*breaks, "inf"], colours, _labels(breaks), strict=True)
    ]
    limits = {"classificationMin": min(breaks, default=0), "classificationMax": max(breaks, default=1)}
    shader = node("rastershader", node("colorrampshader", *items, colorRampType="DISCRETE", clip=0))
    renderer = node("rasterrenderer", shader, type="singlebandpseudocolor", band=band, opacity=1, **limits)
    return qml(node("pipe", renderer))


def class_breaks(style: str, values: Array) -> list[float]:
    """Rising values that part the classes."""
    if style in _FIXED_BREAKS:
        return list(_FIXED_BREAKS[style])
    ordered = np.sort(values[np.isfinite(values)].astype(float))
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
