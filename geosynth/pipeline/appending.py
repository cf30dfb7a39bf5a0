"""`--append-from`: the rows of a published release as they were, followed by those of the new periods."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import geopandas as gpd
import numpy as np

from geosynth import times
from geosynth.errors import InputError, Note, counted
from geosynth.io.names import renames
from geosynth.io.read.formats import read_whole
from geosynth.options import Settings
from geosynth.pipeline.reading.earlier import Earlier
from geosynth.pipeline.replicates import LazyReplicates
from geosynth.protection.thresholds import FEWEST_RECORDS
from geosynth.records import Array, Records

# The published rows may stand for this share more or fewer real records without a warning.
DRIFT = 0.02


def check_base(base: Earlier, first_day: float, is_new: Array, settings: Settings) -> list[Note]:
    """Refuse to append to `base` if that cannot be done, and else say which records are not fitted."""
    assert base.days is not None
    name, start, last = f"'{base.name}'", times.day_text(first_day), times.day_text(base.days[1])
    old, published = int((~is_new).sum()), round(float(np.mean(list(map(len, base.replicates)))))
    replicates = counted(len(base.replicates), "replicate")
    faults = {
        f"{name} already has rows up to {last}. Give a later day": base.days[1] >= first_day,
        f"{name} has {replicates}. Give as many to --replicates": len(base.replicates) != settings.replicates,
        f"{name} is private or partly real. Drop --append-from": base.spent.epsilon or base.kept,
        f"a column of {name} is of another type, such as a year. Release it alike": not base.same_types,
        f"fewer than {FEWEST_RECORDS} records are dated from then on. Check the day": is_new.sum()
        < FEWEST_RECORDS,
        f"the file lacks most of the records behind {name}, which the audit needs. Give them too": 2 * old
        < published,
    }
    if fault := next((text for text, holds in faults.items() if holds), None):
        raise InputError(f"Nothing can be appended from {start}: {fault}.")
    text = (
        f"{counted(old, 'record')} from before {start}, or without a date, are not fitted. The {published:,} "
        "rows of each published replicate stand for them."
    )
    drifted = abs(old - published) > DRIFT * old
    advice = " To bring in late or corrected records, release everything again without --append-from."
    return [Note(text + advice * drifted, warning=drifted)]


class Appended(LazyReplicates):
    """For the audit: each published replicate, followed by the rows that `new` picks from a drawn one."""

    def __init__(
        self, published: Sequence[Records], drawn: Sequence[Records], new: Callable[[Records], Records]
    ) -> None:
        self._published, self._drawn, self._new = published, drawn, new
        self._units = sum(map(len, published))

    def __len__(self) -> int:
        return len(self._drawn)

    def one(self, index: int) -> Records:
        new = self._new(self._drawn[index])
        new = new if new.person is None else replace(new, person=new.person + self._units)
        return Records.join([self._published[index], new])


def after_published(
    base: Earlier, new: Iterator[gpd.GeoDataFrame], linked: str
) -> Iterator[gpd.GeoDataFrame]:
    """For the files: the `new` frames, with the published rows of each replicate before its first.

    Those are read from their file again, since the study's own terms may pool a label that they have.
    """
    published, done = read_whole(base.file, base.name)[0], 0
    last_id = int(published[linked].max()) if linked else 0
    for frame in new:
        if (number := int(frame.replicate.iloc[0])) > done:
            written = renames([str(name) for name in frame.columns], keep=["replicate"])
            rows, done = published[published.replicate == number], number
            yield rows.rename(columns={own: name for name, own in written.items()})[frame.columns].to_crs(
                frame.crs
            )
        yield frame.assign(**{linked: frame[linked] + last_id}) if linked else frame
