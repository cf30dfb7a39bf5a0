"""A release that follows earlier ones: which records are behind each, and which are new."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.time_axes import TimeAxis, main_date
from geosynth.errors import InputError, Note, counted
from geosynth.options import Settings
from geosynth.pipeline.appending import Appended, check_base
from geosynth.pipeline.reading.earlier import Earlier, lineage_of, read_earlier
from geosynth.pipeline.reading.study import Study
from geosynth.records import Array, Records
from geosynth.report.lineage import NOT_TOGETHER, Lineage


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
            notes += check_base(base, first_day, history.is_new(study.records), settings)
        return history, notes + history._notes_of_overlap(study)

    @property
    def lineage(self) -> Lineage:
        return lineage_of(self.releases, self.base, times.day_text(self.first_day) if self.base else "")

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
            text += f", {times.day_text(one.days[0])} to {times.day_text(one.days[1])}" if one.days else ""
            text += f", at epsilon {one.spent.epsilon:g}" * bool(one.spent.epsilon)
            facts[f"Earlier {number}"] = text + ", kept as it is" * (one is self.base)
        return facts | (
            {"Fitted": f"the records from {times.day_text(self.first_day)} on"} if self.base else {}
        )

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
        return drawn if self.base is None else Appended(self.base.replicates, drawn, self.new)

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
