"""A QGIS project, written as XML so that QGIS need not be installed."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import pyogrio
import rasterio
from pyproj import CRS
from pyproj.exceptions import CRSError

from geosynth.io import gdal_paths
from geosynth.io.write.geopackage import read_style
from geosynth.io.write.geotiff import band_style
from geosynth.io.write.styles import QGIS_VERSION, legend_text, node, to_xml
from geosynth.io.write.tables import write_text

# The title and the abstract of the steward's project.
_FOR_REVIEW = (
    "CONFIDENTIAL: review of a synthetic release",
    "This project shows real records and fitted surfaces. Do not publish it, or maps made from it.",
)

DIFFERENCES = "differences.gpkg"
# Its bands are named "FIRST DAY to LAST DAY". Each gets a layer, which the temporal controller shows in turn.
BY_PERIOD = "intensity_by_period.tif"

# Titles fit the Layers panel at its usual width. Each follows the word CONFIDENTIAL, or its group's does.
_DIFFERENCES = {"findings": "findings not kept", "zones": "error by zone", "squares": "error by square"}
# Top first: each raster, its group in the legend, and its title. With a title, only its first band is a
# layer, and the others are a menu away. Without one, so many bands are layers, under their own names.
_MOST_LAYERS = 40
_RASTERS = (
    ("relative_risk_by_label.tif", "relative risk", ""),
    ("relative_risk.tif", "relative risk", "Combined labels (pick a band)"),
    ("exceedance_by_label.tif", "exceedance", ""),
    ("exceedance.tif", "exceedance", "Combined labels (pick a band)"),
    ("marks.tif", "local means", ""),
    (BY_PERIOD, "by period", ""),
    ("intensity_sd.tif", "", "CONFIDENTIAL: intensity's sd"),
    ("intensity.tif", "", "CONFIDENTIAL: intensity"),
)


@dataclass(frozen=True)
class ProjectLayer:
    """A layer of the project, with the style that its file carries.

    Attributes
    ----------
    file : Path
        Absolute, or relative to the project's folder.
    layer : str or None
        The GeoPackage's layer; None for a raster.
    title : str
    visible : bool
    filter : str
        An SQL condition on a vector layer's rows. It is code: never build it from labels.
    band : int
        The raster's band, from 1.
    days : (date, date) or None
        The first and last day on which a raster is shown.
    group : str
        The title of its group in the legend, if it is in one.
    """

    file: Path
    layer: str | None
    title: str
    visible: bool = True
    filter: str = ""
    band: int = 1
    days: tuple[date, date] | None = None
    group: str = ""


def public_layers(file: Path) -> list[ProjectLayer]:
    """Those of a release's GeoPackage. The filter makes QGIS count and select in one replicate too."""
    return [
        ProjectLayer(file, "synthetic", "SYNTHETIC: one replicate", filter='"replicate" = 1'),
        ProjectLayer(file, "study_area", "Study area"),
    ]


def release_layers(confidential: Path) -> list[ProjectLayer]:
    """The usual layers, top first, for a project saved in a release's `confidential` folder."""
    public = Path("../public/synthetic.gpkg")
    alone = not (confidential / public).exists()
    layers = [
        ProjectLayer(Path("risk.gpkg"), "risk", "CONFIDENTIAL: Type S risk", visible=alone),
        *public_layers(public),
    ]
    if (confidential / DIFFERENCES).exists():
        layers += [
            ProjectLayer(Path(DIFFERENCES), name, f"CONFIDENTIAL: {title}", visible=False)
            for name, title in _DIFFERENCES.items()
            if read_style(confidential / DIFFERENCES, name) is not None
        ]
    for file, group, title in _RASTERS:
        if not (confidential / file).exists():
            continue
        with rasterio.open(confidential / file) as raster:
            titles = [title] if title else raster.descriptions[:_MOST_LAYERS]
        group = group and f"CONFIDENTIAL: {group}"
        for band, name in enumerate(titles, start=1):
            days = _days(name) if file == BY_PERIOD else None
            # In a group, one layer is ticked, so that ticking the group shows a map. Periods take turns.
            is_first = bool(group) and layers[-1].group != group
            visible = file == "intensity.tif" or is_first or days is not None
            layers.append(ProjectLayer(Path(file), None, name, visible, band=band, days=days, group=group))
    return layers


def _days(period: str) -> tuple[date, date]:
    first, last = map(date.fromisoformat, period.split(" to "))
    return first, last


def write_project(
    path: Path,
    layers: Sequence[ProjectLayer],
    crs: Any,
    extent: Sequence[float],
    about: tuple[str, str] = _FOR_REVIEW,
) -> None:
    """Write a `.qgs` project with relative paths, after the files that it shows.

    Parameters
    ----------
    path : Path
    layers : sequence of ProjectLayer
        Top first. One whose file is absent is left out.
    crs : anything that pyproj reads
        The map's CRS.
    extent : (west, south, east, north)
        The opening view, in `crs`.
    about : (title, abstract)
    """
    folder, (title, abstract) = path.resolve().parent, about
    folder.mkdir(parents=True, exist_ok=True)
    present = [layer for layer in layers if (folder / layer.file).exists()]
    with ExitStack() as files:
        opened = cache(lambda file: files.enter_context(rasterio.open(file)))
        entries = [_entry(f"geosynth_layer_{n}", layer, folder, opened) for n, layer in enumerate(present)]
    project = node(
        "qgis",
        node("title", text=title),
        node("projectCrs", _crs(crs)),
        node("layer-tree-group", *_legend(present, [legend for legend, _ in entries])),
        *_time_settings([layer.days for layer in present if layer.days]),
        *_view(crs, extent),
        node("projectlayers", *(definition for _, definition in entries)),
        node(
            "properties",
            node("Paths", node("Absolute", text="false", type="bool")),
            node("SpatialRefSys", node("ProjectionsEnabled", text=1, type="int")),
            node("Measure", node("Ellipsoid", text="EPSG:7030", type="QString")),
        ),
        node("projectMetadata", node("title", text=title), node("abstract", text=abstract)),
        projectname=title,
        version=QGIS_VERSION,
    )
    write_text(path, to_xml(project))


def _legend(layers: Sequence[ProjectLayer], lines: list[Element]) -> Iterator[Element]:
    """A group starts folded and hidden. Its rasters would cover each other, so a tick clears the rest."""
    for name, members in groupby(zip(layers, lines, strict=True), lambda pair: pair[0].group):
        own, entries = zip(*members, strict=True)
        if name:
            one_at_a_time = {"mutually-exclusive": int(not own[0].days), "mutually-exclusive-child": 0}
            yield node(
                "layer-tree-group", *entries, name=name, checked="Qt::Unchecked", expanded=0, **one_at_a_time
            )
        else:
            yield from entries


def _time_settings(periods: list[tuple[date, date]]) -> list[Element]:
    """The controller runs over all periods, one at a step."""
    if not periods:
        return []
    days = (periods[0][1] - periods[0][0]).days + 1
    step, unit = (days, "d") if days < 28 else (round(days / 30.44), "mon")
    day = timedelta(days=1)
    end = min(periods[-1][1], date.max - day) + day
    whole = _instants("TemporalRange", f"{periods[0][0]}T00:00:00", f"{end}T00:00:00")
    return [node("ProjectTimeSettings", whole, timeStep=step, timeStepUnit=unit, frameRate=1)]


def _instants(tag: str, start: str, end: str) -> Element:
    return node(tag, node("start", text=f"{start}Z"), node("end", text=f"{end}Z"))


def _entry(
    key: str, layer: ProjectLayer, folder: Path, opened: Callable[[Path], rasterio.DatasetReader]
) -> tuple[Element, Element]:
    """A layer's line in the legend, and its definition."""
    file = (folder / layer.file).resolve()
    source = Path(os.path.relpath(file, folder)).as_posix()
    source = source if source.startswith("../") else f"./{source}"
    style: Element | None
    if layer.layer is None:
        raster = opened(file)
        kind, provider, style = "raster", "gdal", band_style(raster, layer.band)
        crs, abstract = raster.crs.to_wkt(), raster.tags().get("TIFFTAG_IMAGEDESCRIPTION")
    else:
        kind, provider, style = "vector", "ogr", read_style(file, layer.layer)
        info = pyogrio.read_info(gdal_paths.for_reading(file), layer=layer.layer)
        crs, abstract = info["crs"], (info["layer_metadata"] or {}).get("DESCRIPTION")
        source += f"|layername={layer.layer}" + (f"|subset={layer.filter}" if layer.filter else "")
    title = legend_text(layer.title)
    checked = "Qt::Checked" if layer.visible else "Qt::Unchecked"
    legend = node(
        "layer-tree-layer",
        id=key,
        name=title,
        checked=checked,
        expanded=int(layer.visible and not layer.days),
    )
    definition = node(
        "maplayer",
        node("id", text=key),
        node("datasource", text=source),
        node("layername", text=title),
        node("srs", _crs(crs)),
        node("resourceMetadata", node("abstract", text=abstract)),
        node("provider", text=provider, encoding="UTF-8"),
        *([] if style is None else style),
        type=kind,
    )
    if layer.days:  # A step includes both its ends, so a period keeps clear of them.
        during = _instants("fixedRange", f"{layer.days[0]}T00:00:01", f"{layer.days[1]}T23:59:59")
        definition.append(node("temporal", during, enabled=1, mode=0))
    return legend, definition


def _view(crs: Any, extent: Sequence[float]) -> list[Element]:
    west, south, east, north = map(float, extent)
    margin = 0.03 * max(east - west, north - south)
    box = {"xmin": west - margin, "ymin": south - margin, "xmax": east + margin, "ymax": north + margin}
    corners = node("extent", *(node(name, text=value) for name, value in box.items()))
    return [
        node("mapcanvas", corners, node("destinationsrs", _crs(crs)), name="theMapCanvas"),
        node("ProjectViewSettings", node("DefaultViewExtent", _crs(crs), **box)),
    ]


def _crs(definition: Any) -> Element:
    wkt, code = _named(definition)
    return node("spatialrefsys", node("wkt", text=wkt), node("authid", text=code))


@lru_cache(maxsize=4)  # Every layer asks, and the search for a code is slow.
def _named(definition: Any) -> tuple[str, str]:
    crs = CRS(definition)
    code = ":".join(crs.to_authority(min_confidence=100) or ())
    # WKT2 names projections by codes that an older QGIS may not know, and it then draws nothing.
    try:
        return crs.to_wkt("WKT1_GDAL"), code
    except CRSError:
        return crs.to_wkt(), code
