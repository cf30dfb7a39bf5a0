"""A release that follows earlier ones: which records it is fitted to, and which published rows it keeps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import geopandas as gpd
import numpy as np
import pandas as pd

from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.time_axes import TimeAxis, main_date
from geosynth.errors import InputError, Note, counted
from geosynth.io.names import renames
from geosynth.io.read.formats import read_whole
from geosynth.options import Settings
from geosynth.pipeline.reading.earlier import Earlier, lineage_of, read_earlier
from geosynth.pipeline.reading.study import Study
from geosynth.pipeline.replicates import LazyReplicates
from geosynth.protection.thresholds import FEWEST_RECORDS
from geosynth.records import Array, Records
from geosynth.report.lineage import NOT_TOGETHER, Lineage

# The published rows may stand for this share more or fewer real records without a warning.
DRIFT = 0.02


@dataclass(frozen=True, repr=False)
class History:
    """The `releases` of `--earlier`. With `--append-from`, the rows of `base` are kept, up to `first_day`."""

    releases: Sequence[Earlier] = ()
    axis: TimeAxis | None = None
    base: Earlier | None = None
    first_day: float = -np.inf

    @classmethod
    def of(cls, study: Study, context: Context, settings: Settings) -> tuple[Self, list[Note]]:
        if not settings.earlier:
            return cls(), []
        releases, notes = read_earlier(study, context, settings)
        history = cls(releases, main_date(study.records, context))
        if settings.append_from is not None:
            dated = [one for one in releases if one.days]
            if history.axis is None or not dated:
                raise InputError(
                    "--append-from needs a date in both releases. Name one in --time or --period."
                )
            base = max(reversed(dated), key=lambda one: one.days or ())
            first_day = float(times.from_stamps(np.array(settings.append_from, "datetime64[D]")))
            history = replace(history, base=base, first_day=first_day)
            notes += history._check_base(study, settings)
        return history, notes + history._notes_of_overlap(study)

    @property
    def lineage(self) -> Lineage:
        return lineage_of(self.releases, self.base, _date(self.first_day) if self.base else "")

    @property
    def published(self) -> dict[str, Sequence[Records]]:
        """The replicates of each release whose rows are not in the present one, under a name of its own."""
        apart = [one for one in self.releases if one is not self.base]
        names = [one.name for one in apart]
        return {
            one.name if names.count(one.name) == 1 else f"{one.name} ({number})": one.replicates
            for number, one in enumerate(apart, start=1)
        }

    def facts(self) -> dict[str, str]:
        facts = {}
        for number, one in enumerate(self.releases, start=1):
            text = (
                f"{one.name}, {counted(len(one.replicates), 'replicate')} of {len(one.replicates[0]):,} rows"
            )
            text += f", {_date(one.days[0])} to {_date(one.days[1])}" if one.days else ""
            text += f", at epsilon {one.spent.epsilon:g}" * bool(one.spent.epsilon)
            facts[f"Earlier {number}"] = text + ", kept as it is" * (one is self.base)
        return facts | ({"Fitted": f"the records from {_date(self.first_day)} on"} if self.base else {})

    def is_new(self, records: Records) -> Array:
        """Which are for the present fit: all of them, unless it appends."""
        if self.base is None or self.axis is None:
            return np.ones(len(records), bool)
        return self.axis.days(records) >= self.first_day

    def new(self, records: Records) -> Records:
        return records if self.base is None else records.take(self.is_new(records))

    def could_hold(self, earlier: Earlier, records: Records) -> Array:
        """Which real records may be behind a release. The base stands for all that are not new."""
        return ~self.is_new(records) if earlier is self.base else earlier.could_hold(records, self.axis)

    def released(self, drawn: Sequence[Records]) -> Sequence[Records]:
        """The replicates as a recipient gets them."""
        return drawn if self.base is None else _Appended(self, self.base.replicates, drawn)

    def _check_base(self, study: Study, settings: Settings) -> list[Note]:
        base, start = self.base, _date(self.first_day)
        assert base is not None and base.days is not None
        new = int(self.is_new(study.records).sum())
        old, published = len(study.records) - new, round(float(np.mean(list(map(len, base.replicates)))))
        faults = {
            f"'{base.name}' already has rows up to {_date(base.days[1])}. Give a later day": (
                base.days[1] >= self.first_day
            ),
            f"'{base.name}' has {counted(len(base.replicates), 'replicate')}. Give as many to --replicates": (
                len(base.replicates) != settings.replicates
            ),
            f"'{base.name}' is private or partly real, and needs another analysis. Drop --append-from": (
                base.spent.epsilon or base.kept
            ),
            f"fewer than {FEWEST_RECORDS} records are dated from then on. Give an earlier day, or wait": (
                new < FEWEST_RECORDS
            ),
            f"a column of '{base.name}' is of another type, such as a date for a year. Release it alike": (
                _kinds(read_whole(base.file, base.name)[0], study) != _kinds(study.frame, study)
            ),
        }
        if fault := next((text for text, holds in faults.items() if holds), None):
            raise InputError(f"Nothing can be appended from {start}: {fault}.")
        text = (
            f"{counted(old, 'record')} from before {start}, or without a date, are not fitted. The "
            f"{published:,} rows of each published replicate stand for them."
        )
        drifted = old > 0 and abs(old - published) > DRIFT * old
        advice = " To bring in late or corrected records, release everything again without --append-from."
        return [Note(text + advice * drifted, warning=drifted)]

    def _notes_of_overlap(self, study: Study) -> list[Note]:
        notes = []
        for one in self.releases:
            if 2 * self.could_hold(one, study.records).sum() < len(one.replicates[0]):
                text = (
                    f"{NOT_TOGETHER} most of the records behind '{one.name}' are not in this file. If anyone "
                    "can be in both releases, give the whole file, so that the audit sees what the two "
                    "reveal."
                )
                notes.append(Note(text, warning=True))
        return notes


def _date(day: float) -> str:
    return str(times.to_stamps(np.array(day)).astype("datetime64[D]"))


def _kinds(frame: pd.DataFrame, study: Study) -> list[str]:
    """Whether each mark is a number, a date or a text, under its own name or its written one."""
    written = renames(study.columns, keep=[])
    kinds = {"i": "number", "u": "number", "f": "number", "b": "flag", "M": "date"}
    columns = (frame.get(mark.name, frame.get(written.get(mark.name))) for mark in study.marks.columns)
    return [
        "absent" if own is None else kinds.get(own.dropna().astype(object).infer_objects().dtype.kind, "text")
        for own in columns
    ]


class _Appended(LazyReplicates):
    """Each published replicate, followed by a new one."""

    def __init__(self, history: History, published: Sequence[Records], drawn: Sequence[Records]) -> None:
        self._history, self._published, self._drawn = history, published, drawn
        self._units = sum(map(len, published))

    def __len__(self) -> int:
        return len(self._drawn)

    def one(self, index: int) -> Records:
        new = self._history.new(self._drawn[index])
        new = new if new.person is None else replace(new, person=new.person + self._units)
        return Records.join([self._published[index], new])


def after_published(
    base: Earlier, new: Iterator[gpd.GeoDataFrame], linked: str
) -> Iterator[gpd.GeoDataFrame]:
    """The `new` frames of the release, with the published rows of each replicate before its first.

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
