"""The public folder. Writing its points is slow, so a worker does it while the job goes on."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import geopandas as gpd

from geosynth.io.write.point_layers import Written, write_synthetic
from geosynth.io.write.tables import write_text
from geosynth.options import Settings
from geosynth.parallel.executor import Executor
from geosynth.pipeline.fitted import Fitted, convergence_table
from geosynth.progress import reporter, tell
from geosynth.records import Records
from geosynth.report.codebook import Assurance
from geosynth.times import CLOCK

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
        with reporter("Writing") as report:
            report(0, 1)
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
    return write_synthetic(
        folder,
        frames,
        gpd.GeoDataFrame(geometry=[fitted.public_area], crs=fitted.projection.crs),
        descriptions=fitted.codebook.descriptions(),
        abstract=fitted.codebook.abstract(),
        colour_by=next((mark.name for mark in fitted.marks.categorical if not mark.codes_of), None),
        dated_by=next((name for name, kind in fitted.marks.times.items() if kind != CLOCK), None),
        formats=formats,
    )
