"""The audit's evidence as files: the risk layer, the tables, the report and the steward's QGIS project."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path

import geopandas as gpd

from geosynth.geo.projection import Projection
from geosynth.io.names import free_name
from geosynth.io.write.point_layers import write_risk
from geosynth.io.write.qgis import DIFFERENCES, release_layers, write_project
from geosynth.io.write.tables import write_table, write_text
from geosynth.pipeline.differences import write_differences
from geosynth.pipeline.reading.study import Study
from geosynth.report import Report
from geosynth.report.page import Sections, render

_RISKS = {
    "type_s": "Of the synthetic records close to this one, the share similar to it",
    "type_a": "Of the synthetic records similar to this one, the share close to it",
}
_RISK_COLUMNS = {
    "": "median over replicates",
    "_low": "2.5% quantile over replicates",
    "_high": "97.5% quantile over replicates",
    "_replicates": "how many replicates have such records",
    "_pooled": "on all replicates together",
    "_count": "how many such records all replicates hold",
    "_units": "how many units those records belong to",
    "_baseline": "if place and marks were unrelated",
}
# For the metadata of the risk layer.
_RISK_DESCRIPTIONS = {
    **{f"{kind}{end}": f"{of}: {how}." for kind, of in _RISKS.items() for end, how in _RISK_COLUMNS.items()},
    "sampled": "Whether a count was so large that it was estimated from a sample.",
    "over_ceiling": "Whether the record's risk breaks a ceiling.",
    "membership_exposure": (
        "How often an intruder tells whether people who stand out as this one does were in the file; "
        "0.5 is a guess."
    ),
    "membership_score": (
        "The share of the other side that the membership test told this record from. Much of it is luck, "
        "but a copied record scores near 1. Empty if the record was not tested."
    ),
    "source_row": (
        "The record's row in the source, numbered as in rejected.csv: a spreadsheet's row, a GeoPackage's "
        "feature id, or the position, which in a data frame is from 0."
    ),
}


def risk_frame(study: Study, report: Report) -> gpd.GeoDataFrame:
    """The real records that were used, with their index, their risks and their rows in the source."""
    frame, risk = study.frame, report.audit.risk.assign(source_row=study.source_rows)
    taken = [*risk.columns, *frame.columns]
    frame = frame.rename(columns={name: free_name(name, taken) for name in risk if name in frame})
    return frame.assign(**{name: column.array for name, column in risk.items()})


def write_audit(
    folder: Path, study: Study, report: Report, started: Callable[[], Sections] | None = None
) -> None:
    """The risk layer, the tables and the report. For `started`, see `render`."""
    audit = report.audit
    write_risk(folder / "risk.gpkg", study.marks.with_dates(risk_frame(study, report)), _RISK_DESCRIPTIONS)
    write_differences(folder / DIFFERENCES, study, audit)
    write_table(folder / "l_function.csv", audit.l_function)
    if audit.streets is not None:
        write_table(folder / "network_k.csv", audit.streets.k.table)
    write_table(folder / "rejected.csv", study.rejected)
    write_text(folder / "metrics.json", json.dumps(report.metrics(), indent=1, allow_nan=False) + "\n")
    write_text(folder / "report.html", render(report, started))


def write_qgis(folder: Path, projection: Projection, bounds: Sequence[float]) -> None:
    write_project(folder / "release.qgs", release_layers(folder), *projection.map_view(bounds))
