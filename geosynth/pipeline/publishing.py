"""The public folder. Writing its points is slow, so a worker does it while the job goes on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np

from geosynth.io.write.point_layers import Written, write_synthetic
from geosynth.io.write.qgis import public_layers, write_project
from geosynth.io.write.tables import write_text
from geosynth.options import Settings
from geosynth.parallel.executor import Executor
from geosynth.pipeline.appending import after_published
from geosynth.pipeline.fitted import Fitted, convergence_table
from geosynth.pipeline.history import History
from geosynth.pipeline.plan import share_left_out
from geosynth.progress import reporter, tell
from geosynth.records import Records
from geosynth.report.about import About
from geosynth.report.codebook import PROJECT, Assurance, Codebook
from geosynth.report.datapackage import write_datapackage
from geosynth.times import CLOCK

ROWS_AT_ONCE = 200_000


class Publisher(ExitStack):
    """Fills `folder`, which is complete after `finish`. Leaving the block before that stops the work."""

    def __init__(self, folder: Path, settings: Settings, history: History) -> None:
        super().__init__()
        self._folder, self._settings, self._history = folder, settings, history
        self._written: Callable[[], Written] | None = None

    def start(self, fitted: Fitted, replicates: Sequence[Records]) -> None:
        """Only the first call counts, so make it only for the replicates that will be released."""
        if self._written is None:
            workers = Executor.for_records(fitted.process.size * len(replicates), self._settings.workers)
            what = (
                fitted.without_maps(),
                self._codebook(fitted),
                replicates,
                self._history,
                self._settings.formats,
            )
            self._written = self.enter_context(workers.meanwhile(partial(_write, self._folder, *what)))

    def finish(self, fitted: Fitted, assurance: Assurance | None) -> str:
        """Returns the GeoPackage's SHA-256. `assurance` is all that an audit may add to the README."""
        assert self._written is not None
        with reporter("Writing") as progress:
            progress(0, 1)
            written = self._written()
        folder, count, codebook = self._folder, self._settings.replicates, self._codebook(fitted)
        # The area as it was given can run through real homes, so the view is of the one that is published.
        view = fitted.projection.map_view(fitted.projection.geometry_to_metres(fitted.public_area).bounds)
        layers = public_layers(Path("synthetic.gpkg"))
        write_project(folder / PROJECT, layers, *view, (codebook.about.heading, codebook.abstract()))
        checksums = write_datapackage(folder, codebook, written, count)
        # In a private release, the audit's word would be news of the records that no noise hides.
        text = codebook.markdown(written, count, assurance if codebook.guarantee is None else None)
        write_text(folder / "README.md", text)
        tell(written.notes)
        return checksums["synthetic.gpkg"]

    def _codebook(self, fitted: Fitted) -> Codebook:
        codebook, base = fitted.codebook, self._history.base
        return replace(
            codebook,
            records=codebook.records + (len(np.unique(base.replicates[0].person_number)) if base else 0),
            lineage=self._history.lineage,
            about=About.of(self._settings, list(codebook.descriptions())),
            converged=not convergence_table(fitted.process).poor.any(),
            share_left_out=share_left_out(dict(fitted.facts)) if codebook.guarantee is None else None,
        )


def _write(
    folder: Path,
    fitted: Fitted,
    codebook: Codebook,
    replicates: Sequence[Records],
    history: History,
    formats: Sequence[str],
) -> Written:
    frames: Iterator[gpd.GeoDataFrame] = (
        fitted.frame(records.take(slice(start, start + ROWS_AT_ONCE)), number)
        for number, records in enumerate(map(history.new, replicates), start=1)
        for start in range(0, len(records), ROWS_AT_ONCE)
    )
    if history.base is not None:
        frames = after_published(history.base, frames, fitted.linked)
    return write_synthetic(
        folder,
        map(fitted.marks.with_dates, frames),
        gpd.GeoDataFrame(geometry=[fitted.public_area], crs=fitted.projection.crs),
        descriptions=codebook.descriptions(),
        abstract=codebook.abstract(),
        title=codebook.about.heading,
        metadata={name.upper(): text for name, text in codebook.metadata().items()},
        colour_by=codebook.main_label,
        dated_by=next((name for name, kind in fitted.marks.times.items() if kind != CLOCK), None),
        formats=formats,
    )
