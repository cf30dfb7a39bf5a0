"""A replicate on an interactive map. It needs folium.

Folium pastes what it is given into templates, HTML and JavaScript. So the user's text reaches the page only
as escaped JSON, and the browser shows it as text nodes.
"""

import json
from collections.abc import Sequence
from typing import Any

import folium
import geopandas as gpd
import numpy as np
import pandas as pd
from jinja2 import Template

from geosynth.errors import counted
from geosynth.io.write import styles
from geosynth.records import Array
from geosynth.report.figures import shown

CLASSES = 6
PIXELS_PER_MILLIMETRE = 3.8


class _Records(folium.MacroElement):
    """The points with their tooltips, and a legend under the word SYNTHETIC."""

    _template = Template("""
        {% macro script(this, kwargs) %}
        (function (map, [heading, remarks, column, legend, radius, names, points]) {
            const add = (parent, tag, text, style) => {
                const element = parent.appendChild(document.createElement(tag));
                element.textContent = text;
                element.style.cssText = style || "";
                return element;
            };
            for (const [latitude, longitude, kind, ...values] of points) {
                const look = {radius, fillColor: legend[kind][0], fillOpacity: 1, color: "#fff", weight: 0.5};
                L.circleMarker([latitude, longitude], look).addTo(map).bindTooltip(() => {
                    const box = document.createElement("div");
                    add(box, "b", heading);
                    names.forEach((name, place) => add(box, "div", name + ": " + values[place]));
                    return box;
                });
            }
            const box = document.createElement("div");
            box.style.cssText = "background: #fff; padding: 6px 10px; border: 1px solid #999; " +
                "max-width: 240px; font: 12px/1.5 sans-serif; overflow-wrap: anywhere";
            add(box, "div", heading, "font-weight: bold; font-size: 14px");
            remarks.forEach(remark => add(box, "div", remark));
            add(box, "div", column, "font-weight: bold; margin-top: 4px");
            for (const [colour, label] of legend) {
                const line = add(box, "div", "");
                add(line, "span", "\\u25cf ", "color: " + colour);
                add(line, "span", label);
            }
            Object.assign(L.control({position: "topright"}), {onAdd: () => box}).addTo(map);
        })({{ this._parent.get_name() }}, {{ this.data }});
        {% endmacro %}
    """)

    def __init__(self, data: list[Any]) -> None:
        super().__init__()
        # Lists hold no braces, so these are all within strings. Folium would read them as a template.
        text = json.dumps(data, separators=(",", ":"))
        self.data = text.translate({ord(sign): f"\\u{ord(sign):04x}" for sign in "<>&{}"})


def web_map(
    points: gpd.GeoDataFrame, column: Any, replicate: Any, real: Sequence[str], tiles: str | None
) -> folium.Map:
    """The `points` are in degrees, and coloured by their `column` unless that is None.

    `real` names what a partly synthetic release left as it was.
    """
    heading = f"{'Partly ' * bool(real)}SYNTHETIC, replicate {replicate}"
    remarks, total = [f"These are REAL: {', '.join(real)}."] * bool(real), len(points)
    points = points.iloc[shown(total)]
    remarks.append(f"A sample of {len(points):,} of " * (len(points) < total) + counted(total, "record"))
    places = points.get_coordinates()[["y", "x"]].to_numpy(copy=True)
    if np.ptp(places[:, 1]) > 180:  # Longitudes across the antimeridian run on past 180.
        places[:, 1] %= 360
    marks = pd.DataFrame(points.drop(columns=points.geometry.name))
    kind, legend = _classes(None if column is None else marks[column], len(marks))
    texts = (_as_text(marks[name]) for name in marks)
    rows = [*zip(*places.round(6).T.tolist(), kind.tolist(), *texts, strict=True)]
    radius = 1 + styles.dot_size(len(rows)) * PIXELS_PER_MILLIMETRE / 2
    title = "" if column is None else str(column)
    drawn = folium.Map(tiles=tiles, prefer_canvas=True, control_scale=True, max_zoom=18)
    drawn.fit_bounds([places.min(axis=0).tolist(), places.max(axis=0).tolist()], max_zoom=18)
    drawn.add_child(_Records([heading, remarks, title, legend, radius, [*map(str, marks)], rows]))
    return drawn


def _as_text(values: pd.Series) -> list[str]:
    texts = values.astype(str)
    texts = texts.str.removesuffix(".0") if values.dtype.kind == "f" else texts
    return texts.where(values.notna(), "(missing)").tolist()


def _classes(values: pd.Series | None, size: int) -> tuple[Array, list[tuple[str, str]]]:
    """Each point's class, and each class's colour and label. Labels get the colours that QGIS gives them."""
    if values is None:
        return np.zeros(size, int), [(styles.PALETTE[0], "synthetic record")]
    if values.dtype.kind in "iufM" and values.nunique() > len(styles.PALETTE):
        quantile = np.ceil(values.rank(method="min", pct=True).astype(float) * CLASSES)
        kind, _ = pd.factorize(quantile, sort=True)
        known = values[kind >= 0].groupby(kind[kind >= 0])
        ends = zip(_as_text(known.min()), _as_text(known.max()), strict=True)
        labels = [low if low == high else f"{low} to {high}" for low, high in ends]
        colours = styles.ramp("viridis", len(labels), 0, 0.95)
    else:
        commonest = values.isin(values.value_counts().index[: len(styles.PALETTE)])
        kind, distinct = pd.factorize(values.where(commonest), sort=True)
        labels, colours = _as_text(pd.Series(distinct)), list(styles.PALETTE[: len(distinct)])
    legend = [
        *zip(colours, labels, strict=True),
        *[(styles.GREY, "other or missing")] * bool((kind < 0).any()),
    ]
    return np.where(kind < 0, len(labels), kind), legend
