"""The files of a release, but for the rasters and the model: the public folder, and the audit's evidence."""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import geopandas as gpd

from geosynth.geo.projection import Projection
from geosynth.io.names import free_name
from geosynth.io.write.point_layers import Written, write_risk, write_synthetic
from geosynth.io.write.qgis import release_layers, write_project
from geosynth.io.write.tables import write_table, write_text
from geosynth.options import Settings
from geosynth.parallel.executor import Executor
from geosynth.pipeline.fitted import Fitted, convergence_table
from geosynth.pipeline.reading.study import Study
from geosynth.progress import reporter, tell
from geosynth.records import Records
from geosynth.report import Report
from geosynth.report.codebook import Assurance
from geosynth.report.page import Sections, render
from geosynth.times import CLOCK

# The public folder. Writing its points is slow, so a worker does it while the job goes on.

ROWS_AT_ONCE = 200_000


class Publisher(ExitStack):
    """Fills `folder`, which is complete after `finish`. Leaving the block before that stops the work."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        super().__init__()
        self._folder, self._settings = folder, settings
        self._written: Callable[[], Written] | None = None

    def start(self, fitted: Fitted, replicates: Sequence[Records]) -> None:
        """Only the first call counts, so make it only for the replicates that will be released."""
        if self._written is None:
            workers = Executor.for_records(fitted.process.size * len(replicates), self._settings.workers)
            task = partial(_write, self._folder, fitted.without_maps(), replicates, self._settings.formats)
            self._written = self.enter_context(workers.meanwhile(task))

    def finish(self, fitted: Fitted, assurance: Assurance | None) -> None:
        """`assurance` is all that an audit may add to the README."""
        assert self._written is not None
        with reporter("Writing") as progress:
            progress(0, 1)
            written = self._written()
        codebook = replace(fitted.codebook, converged=not convergence_table(fitted.process).poor.any())
        if codebook.guarantee is None:
            codebook = replace(codebook, rows_left_out="left out" in dict(fitted.facts)["Rows"])
        else:  # Both would be news of the records that no noise hides.
            assurance = None
        text = codebook.markdown(written, self._settings.replicates, assurance)
        write_text(self._folder / "README.md", text)
        tell(written.notes)


def _write(folder: Path, fitted: Fitted, replicates: Sequence[Records], formats: Sequence[str]) -> Written:
    frames = (
        fitted.marks.with_dates(fitted.frame(records.take(slice(start, start + ROWS_AT_ONCE)), number))
        for number, records in enumerate(replicates, start=1)
        for start in range(0, len(records), ROWS_AT_ONCE)
    )
    # A unit's rows lie on top of each other, so a label that they do not share would show only the last.
    labels = [mark.name for mark in fitted.marks.categorical if not mark.codes_of]
    shared = [name for name in labels if name in fitted.codebook.shared]
    return write_synthetic(
        folder,
        frames,
        gpd.GeoDataFrame(geometry=[fitted.public_area], crs=fitted.projection.crs),
        descriptions=fitted.codebook.descriptions(),
        abstract=fitted.codebook.abstract(),
        colour_by=next(iter(shared or labels), None),
        dated_by=next((name for name, kind in fitted.marks.times.items() if kind != CLOCK), None),
        formats=formats,
    )


# The confidential folder.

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
}


def risk_frame(study: Study, report: Report) -> gpd.GeoDataFrame:
    """The real records that were used, with their index and their risks."""
    risk = report.audit.risk.set_axis(study.frame.index)
    taken = [*risk.columns, *study.frame.columns]
    frame = study.frame.rename(columns={name: free_name(name, taken) for name in risk if name in study.frame})
    return frame.assign(**{name: column.array for name, column in risk.items()})


def write_audit(
    folder: Path, study: Study, report: Report, started: Callable[[], Sections] | None = None
) -> None:
    """The risk layer, the tables and the report. For `started`, see `render`."""
    audit = report.audit
    write_risk(folder / "risk.gpkg", study.marks.with_dates(risk_frame(study, report)), _RISK_DESCRIPTIONS)
    write_table(folder / "l_function.csv", audit.l_function)
    if audit.streets is not None:
        write_table(folder / "network_k.csv", audit.streets.k.table)
    write_table(folder / "rejected.csv", study.rejected)
    write_text(folder / "metrics.json", json.dumps(report.metrics(), indent=1, allow_nan=False) + "\n")
    write_text(folder / "report.html", render(report, started))


def write_qgis(folder: Path, projection: Projection, bounds: Sequence[float]) -> None:
    """The map is drawn in true metres, so that it is neither stretched nor split by the antimeridian."""
    extent = [edge / projection.map_unit for edge in bounds]
    write_project(folder / "release.qgs", release_layers(folder), projection.map_crs, extent)
