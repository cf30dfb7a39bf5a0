"""How far reading may depend on the records as a whole: freely as a rule, and not at all under a proof."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, ParamSpec

from pyproj import CRS

from geosynth.errors import InputError, Note, heeded
from geosynth.guarantee import FOR_THE_WHOLE, FROM_THE_TABLE
from geosynth.io.read.points import Points, read_points
from geosynth.io.read.source import File, locate
from geosynth.marks.cleaning import CleanColumns, clean_columns
from geosynth.options import Settings
from geosynth.privacy.cells import clean_by_cell
from geosynth.privacy.reader import NotStrict, read_strictly
from geosynth.settings_file import TemporaryCopy

P = ParamSpec("P")
# Picks the columns to read from those that a file has.
Pick = Callable[[Sequence[Any]], Sequence[Any]]
# Turns the cells that were read into labels and numbers, as `clean_columns` does.
Clean = Callable[..., tuple[CleanColumns, list[Note]]]

NOT_PUBLIC = "a map layer seems to be drawn from the records"


class Reader:
    """The usual one. It guesses types from whole columns, and refuses a file for what its records hold."""

    # Whether the area and the projection may follow from where the records are.
    follows_records: ClassVar[bool] = True
    # Whether a row must name its person, if `--person` is given.
    needs_person: ClassVar[bool] = False
    # Why a check of the records only warns, if it does.
    waived: ClassVar[str] = ""

    def read(self, points: Any, settings: Settings, pick: Pick, crs: CRS | None) -> tuple[Points, Clean]:
        """The points, and the way to clean their columns."""
        located = locate(points, "the points", settings.layer)
        read = read_points(located, "the points", settings, pick, crs=crs, own=True)
        return read, partial(clean_columns, releases_codes=True)

    def check(self, check: Callable[P, list[Note] | None], *args: P.args, **kwargs: P.kwargs) -> list[Note]:
        """The notes of a check that judges the records together, such as whether enough lie in the area."""
        return heeded(lambda: check(*args, **kwargs), self.waived)

    def check_layer(
        self, check: Callable[P, list[Note] | None], *args: P.args, **kwargs: P.kwargs
    ) -> list[Note]:
        """Likewise of a check that a layer is public. If it only warns, the report leads with it."""
        return heeded(
            lambda: check(*args, **kwargs), self.waived, f"{NOT_PUBLIC}, which would void the guarantee"
        )


class PrivateReader(Reader):
    """For `--epsilon`. It reads each record by itself wherever it can.

    One more record can tip any check, and a refusal would tell that the record is there. So checks only warn.
    """

    follows_records = False
    needs_person = True
    waived = "With --epsilon this does not stop the run, since no one record may decide that."

    def read(self, points: Any, settings: Settings, pick: Pick, crs: CRS | None) -> tuple[Points, Clean]:
        located = locate(points, "the points", settings.layer)
        try:
            if isinstance(points, TemporaryCopy):
                raise NotStrict("QGIS read the layer first, and may have guessed its types")
            if settings.count is not None:
                raise NotStrict("one person can tip a --count that is hidden when small, or is a code")
            read = read_strictly(located, settings, pick, crs)
            clean: Clean = clean_by_cell
        except NotStrict as reason:
            note = Note(f"{FROM_THE_TABLE} That is because {reason}. {FOR_THE_WHOLE}", warning=True)
            read = read_points(located, "the points", settings, pick, crs=crs, own=True)
            read = replace(read, notes=(note, *read.notes))
            clean = partial(clean_columns, releases_codes=False)
        _refuse_points_as_layer(points, settings)
        return read, clean


def reader_for(settings: Settings) -> Reader:
    return PrivateReader() if settings.is_private else Reader()


def _refuse_points_as_layer(points: Any, settings: Settings) -> None:
    """The plainest case of a layer that is not public takes no look at the records to see."""

    def identity(source: Any, layer: str | None = None) -> Any:
        located = locate(source, "a map layer", layer)
        file = located.data
        return (
            (os.path.realpath(file.path), file.member, located.layer) if isinstance(file, File) else id(file)
        )

    layers = {"--addresses": [settings.addresses], "--distance-to": settings.distance_to.values()}
    for flag, sources in layers.items():
        if identity(points, settings.layer) in (identity(one) for one in sources if one is not None):
            raise InputError(
                f"{flag} names the confidential points themselves, so synthetic points would show where the "
                "real ones are. Give it a public layer, or leave it out."
            )
