"""A QGIS project, written as XML so that QGIS need not be installed."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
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

# Each raster, its title, and how many of its bands get a layer. The others are a menu away in QGIS.
_RASTERS = (
    ("intensity.tif", "Intensity", 1),
    ("intensity_sd.tif", "Uncertainty of intensity", 1),
    ("relative_risk.tif", "Relative risk", 1),
    ("exceedance.tif", "Exceedance probability", 1),
    ("marks.tif", "Mark surface", 20),
)
DIFFERENCES = "differences.gpkg"
_DIFFERENCES = {
    "findings": "findings that are not kept",
    "zones": "synthetic minus real, by zone",
    "squares": "synthetic minus real, by square",
}
# Its bands are named "FIRST DAY to LAST DAY". Each gets a layer, which the temporal controller shows in turn.
BY_PERIOD = "intensity_by_period.tif"
_PERIODS_TITLE = "Intensity by period (turn on the temporal controller)"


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
    """

    file: Path
    layer: str | None
    title: str
    visible: bool = True
    filter: str = ""
    band: int = 1
    days: tuple[date, date] | None = None


def public_layers(file: Path) -> list[ProjectLayer]:
    """Those of a release's GeoPackage. The filter makes QGIS count and select in one replicate too."""
    return [
        ProjectLayer(file, "synthetic", "SYNTHETIC records (one replicate)", filter='"replicate" = 1'),
        ProjectLayer(file, "study_area", "Study area"),
    ]


def release_layers(confidential: Path) -> list[ProjectLayer]:
    """The usual layers, top first, for a project saved in a release's `confidential` folder."""
    public = Path("../public/synthetic.gpkg")
    alone = not (confidential / public).exists()
    layers = [
        ProjectLayer(Path("risk.gpkg"), "risk", "CONFIDENTIAL: real records by Type S risk", visible=alone),
        *public_layers(public),
    ]
    if (confidential / DIFFERENCES).exists():
        layers += [
            ProjectLayer(Path(DIFFERENCES), name, f"CONFIDENTIAL: {title}", visible=False)
            for name, title in _DIFFERENCES.items()
            if read_style(confidential / DIFFERENCES, name) is not None
        ]
    if (confidential / BY_PERIOD).exists():
        with rasterio.open(confidential / BY_PERIOD) as raster:
            for band, name in enumerate(raster.descriptions, start=1):
                first, last = map(date.fromisoformat, name.split(" to "))
                layers.append(ProjectLayer(Path(BY_PERIOD), None, name, band=band, days=(first, last)))
    for file, title, most in _RASTERS:
        if (confidential / file).exists():
            with rasterio.open(confidential / file) as raster:
                names = raster.descriptions[:most]
            layers += [
                ProjectLayer(Path(file), None, f"{title}: {name}", file == "intensity.tif", band=band)
                for band, name in enumerate(names, start=1)
            ]
    return layers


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
    entries = [_entry(f"geosynth_layer_{index}", layer, folder) for index, layer in enumerate(present)]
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


def _legend(layers: Sequence[ProjectLayer], lines: list[Element]) -> list[Element]:
    """The periods are folded into one group, which starts hidden."""
    periods = [line for layer, line in zip(layers, lines, strict=True) if layer.days]
    if not periods:
        return lines
    group = node("layer-tree-group", *periods, name=_PERIODS_TITLE, checked="Qt::Unchecked", expanded=0)
    return [group if line is periods[0] else line for line in lines if line not in periods[1:]]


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


def _entry(key: str, layer: ProjectLayer, folder: Path) -> tuple[Element, Element]:
    """A layer's line in the legend, and its definition."""
    file = (folder / layer.file).resolve()
    source = Path(os.path.relpath(file, folder)).as_posix()
    source = source if source.startswith("../") else f"./{source}"
    style: Element | None
    if layer.layer is None:
        kind, provider, style = "raster", "gdal", band_style(file, layer.band)
        with rasterio.open(file) as raster:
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
    crs = CRS(definition)
    code = ":".join(crs.to_authority(min_confidence=100) or ())
    # WKT2 names projections by codes that an older QGIS may not know, and it then draws nothing.
    try:
        wkt = crs.to_wkt("WKT1_GDAL")
    except CRSError:
        wkt = crs.to_wkt()
    return node("spatialrefsys", node("wkt", text=wkt), node("authid", text=code))
