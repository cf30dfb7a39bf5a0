"""Where the release is wrong, as layers for a GIS: counts by square and by zone, and findings not kept."""

from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geosynth.audit.findings.compare import INVENTED, KEPT, LOST
from geosynth.audit.result import AuditResult
from geosynth.audit.utility.counts import WHOLE, ZONES_LAYER
from geosynth.io.write import styles
from geosynth.io.write.geopackage import Layer, write_geopackage
from geosynth.io.write.polygon_layers import polygon_layer
from geosynth.pipeline.reading.study import Study

_ABSTRACT = "CONFIDENTIAL: this holds counts or findings of the real records. Do not publish."
_COUNTS = {
    "real": "The real records.",
    "synthetic": "The mean over the replicates, scaled to the real total.",
    "standard_errors": "Synthetic minus real, in standard errors.",
    "off": "Whether it is further out than chance would take any in the layer.",
}
_FINDINGS = {
    "number": "As in the report's table of findings.",
    "real": "Times the expected, in the real records.",
    "synthetic": "Times the expected, in the replicates.",
    "local": "Whether it is a cluster with a place. Any other finding has the study area for a shape.",
}
# The study area stands for a finding that has no place. It is simplified to this share of its extent.
_ROUGHLY = 1 / 500


def write_differences(path: Path, study: Study, audit: AuditResult) -> None:
    """The layer `squares`; `zones`, if there are any; and `findings`, if any was not kept."""
    cells, squares = audit.counts.cells, audit.counts.squares
    zones = audit.counts.zones[audit.counts.zones.period == WHOLE].drop(columns="period")
    shapes = {name: own.geometries for name, own in {ZONES_LAYER: study.zones, **study.places}.items() if own}

    def layer(name: str, table: pd.DataFrame, polygons: Any, about: dict[str, str], style: Element) -> Layer:
        return polygon_layer(
            name, f"CONFIDENTIAL {name}", _ABSTRACT, _placed(table, polygons, study), about, style
        )

    by_difference = styles.differences("standard_errors")
    layers = [layer("squares", cells.drop(columns=["x", "y"]), squares, _COUNTS, by_difference)]
    if len(zones):
        polygons = [shape for name in zones.layer.unique() for shape in shapes[name]]
        layers.append(layer("zones", zones, polygons, _COUNTS, by_difference))
    if (audit.findings.table.status != KEPT).any():
        layers.append(layer("findings", *_findings(audit), _FINDINGS, styles.findings([LOST, INVENTED])))
    write_geopackage(path, layers)


def _findings(audit: AuditResult) -> tuple[pd.DataFrame, list[Any]]:
    table = audit.findings.table[audit.findings.table.status != KEPT]
    area = shapely.simplify(audit.context.area, _ROUGHLY * audit.context.extent)
    shapes = [
        area if np.isnan(row.radius) else shapely.Point(row.x, row.y).buffer(max(row.radius, 1))
        for row in table.itertuples()
    ]
    columns = ["number", "status", "clear", "analysis", "subject", "where", "real", "synthetic", "p", "local"]
    return table.assign(number=table.index + 1, local=table.radius.notna())[columns], shapes


def _placed(table: pd.DataFrame, shapes: Any, study: Study) -> gpd.GeoDataFrame:
    """In the CRS of the rasters and the project, where a square is square."""
    projection = study.projection
    in_units = shapely.transform(np.asarray(shapes, object), lambda xy: xy / projection.map_unit)
    table = table.rename(columns={"difference": "standard_errors"})  # A GeoDataFrame has a `difference`.
    return gpd.GeoDataFrame(table.reset_index(drop=True), geometry=in_units, crs=projection.map_crs)
