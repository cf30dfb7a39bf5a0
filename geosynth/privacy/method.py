"""The method of `--epsilon`. It hands the records to a curator, and learns nothing from them itself.

There are two curators, one after the other: for the columns, and for the tables. The second has the epsilon
that the first has left.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geosynth import randomness, times
from geosynth.errors import InputError, Note
from geosynth.geo.regions import Tiling
from geosynth.geo.support.base import Support
from geosynth.guarantee import Guarantee
from geosynth.marks.cleaning import CleanColumns
from geosynth.marks.schema import Categorical, Marks
from geosynth.model.mcmc.chains import ChainLength
from geosynth.model.method import LearnedMarks, Method, Process
from geosynth.model.rules.stated import rules_without_records
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.model.specify import DRAWS, impossible_rule, stated_bounds
from geosynth.options import PRIVATE, Settings
from geosynth.parallel.executor import Delayed
from geosynth.privacy.cells import in_released_terms, unmeasured_table
from geosynth.privacy.curator import HEADROOM, Curator, opendp
from geosynth.privacy.measurements import MeasuredMarks
from geosynth.privacy.model.fit import fit_measurements
from geosynth.privacy.partitions import NUMBER
from geosynth.privacy.queries.columns import Stated, measure_columns
from geosynth.privacy.queries.tables import measure_tables
from geosynth.privacy.steward_notes import steward_notes
from geosynth.records import Records

# Unless the user says otherwise, no cell is smaller than this share of the area's side.
FINEST_SHARE = 1 / 1000
THIN = 2


class PrivateMethod(Method):
    combining_rule = "private"
    by_region = False
    secret_seed = False  # The curator's noise takes no seed.

    def check(self, settings: Settings) -> None:
        check_private(settings)
        opendp()

    def learn_marks(self, columns: CleanColumns, settings: Settings) -> LearnedMarks:
        assert settings.epsilon is not None
        planned, forms = [*columns.labels, *columns.numbers], columns.dtypes
        stated, (table, texts) = Stated.of(planned, forms, settings), unmeasured_table(columns)
        curator = Curator(
            np.zeros((len(table), 2)),
            table,
            columns.person,
            cap=settings.person_cap,
            epsilon=settings.epsilon,
            delta=settings.delta,
            texts=texts,
        )
        marks = measure_columns(curator, planned, forms, stated, settings.epsilon, settings.delta)
        return in_released_terms(columns, replace(marks, ledger=tuple(curator.ledger), strict=columns.strict))

    def recall_marks(self, columns: CleanColumns, settings: Settings, marks: Marks) -> LearnedMarks:
        if not isinstance(marks, MeasuredMarks) or marks.names != columns.names:
            raise InputError("The model was fitted to other marks. Give the same ones, or leave out --model.")
        return in_released_terms(columns, marks)

    def specify(
        self, marks: Marks, records: Records, support: Support, settings: Settings
    ) -> tuple[Specification, list[Note]]:
        assert isinstance(marks, MeasuredMarks)
        specification, notes = _specification(marks, support, settings)
        return specification, notes + steward_notes(marks, records, specification, settings.person_cap)

    def summary(self, specification: Specification) -> str:
        return f"differentially private, at epsilon {specification.epsilon:g}"

    def fit(
        self,
        marks: Marks,
        records: Records,
        specification: Specification,
        support: Support,
        tiling: Tiling,
        seed: int,
    ) -> Delayed[Process]:
        assert isinstance(marks, MeasuredMarks)
        cap = max(specification.person_cap, 1)
        left = HEADROOM * (specification.epsilon - sum(entry.epsilon for entry in marks.ledger))
        curator = Curator(records.xy, records.table, records.person, cap=cap, epsilon=left)
        measured = measure_tables(
            curator, marks, support, specification, left, cap, randomness.sequence(seed, "fit", 0)
        )
        ledger = (*marks.ledger, *curator.ledger)
        delta = specification.delta if any(entry.delta for entry in ledger) else 0.0
        guarantee = Guarantee(specification.epsilon, delta, specification.person_cap, ledger, marks.strict)
        return fit_measurements(measured, specification, guarantee, seed)

    def limits_of_places(self, specification: Specification) -> list[str]:
        limits = [
            "The map comes from noisy counts in cells, which are wider where records are sparse. It has no "
            "finer clumps. Noise can make or hide a hot spot, and all replicates share that noise."
        ]
        if specification.on_streets:
            limits.append(
                "Points were put on streets by the kind of street. Do not rank junctions or blocks."
            )
        if specification.sources:
            limits.append(f"The model allowed for the distance to: {', '.join(specification.sources)}.")
        return limits

    def limits_of_marks(self, specification: Specification) -> list[str]:
        limits = []
        if specification.categorical:
            limits.append("Labels that few people have are left out, or released as Other or as missing.")
        if len(specification.marks) > specification.categorical:
            limits.append(
                "The ranges of numbers and times were found with noise. Far tails are cut, and a range can "
                "also run a little past the real one. Do not study extremes, a skewed number's mean or "
                "total, or clusters in space and time."
            )
        if any(not mark.levels and not mark.time for mark in specification.marks):
            limits.append(
                "If the source has limits in place of numbers, such as <2, they count as exact here."
            )
        if any(mark.time in (times.DATE, times.DATE_TIME) for mark in specification.marks):
            limits.append(
                "If the source has codes in place of dates, such as 9999-12-31, they are missing here."
            )
        if specification.marks:
            limits.append(
                "Links between columns, and with place, were measured two at a time and coarsely. Weak ones "
                "come back weaker still, and links among three or more are mostly lost."
                + " The terms of the analyses that the holder asked to keep were measured whole, with noise."
                * bool(specification.interactions)
            )
        return limits


def _specification(
    marks: MeasuredMarks, support: Support, settings: Settings
) -> tuple[Specification, list[Note]]:
    """From public things and noisy answers alone."""
    assert settings.epsilon is not None
    usable = [rule for rule in settings.impossible if not _names_a_lost_label(marks, rule)]
    text = "A rule of --impossible names a label that is not released. Check its spelling, or give --labels."
    notes = [Note(text, warning=True)] * (len(usable) < len(settings.impossible))
    impossible = [
        np.empty((0, len(marks.categorical)), int),
        *(impossible_rule(marks, rule) for rule in usable),
    ]
    rules, said = rules_without_records(settings.rule, marks, _ranges(marks, settings))
    specification = Specification(
        marks=(
            *(MarkSpecification(mark.name, len(mark.levels), mark.ordered) for mark in marks.categorical),
            *(MarkSpecification(mark.name, time=marks.times.get(mark.name, "")) for mark in marks.numeric),
        ),
        impossible=np.vstack(impossible),
        census=0,
        finest=float(settings.finest_scale or f"{FINEST_SHARE * np.sqrt(support.area.area):.1g}"),
        kept=(),
        location_kept=False,
        method=PRIVATE,
        knots=settings.knots,
        spatial_range=settings.spatial_range,
        smoothness=settings.smoothness,
        independent=False,
        replace=settings.replacement != "without",
        length=ChainLength(settings.draws or max(settings.replicates, DRAWS), THIN),
        rules=rules,
        on_streets=settings.streets is not None,
        sources=tuple(support.landmarks),
        epsilon=settings.epsilon,
        delta=settings.delta,
        person_cap=0 if settings.person is None else settings.person_cap,
    )
    return specification, notes + said


def _ranges(marks: MeasuredMarks, settings: Settings) -> dict[int, tuple[float, float]]:
    """By column, the range of a total: within --bounds, and negative only if its bins are."""
    stated, ranges = stated_bounds(marks, settings), {}
    for bins in (histogram.bins for histogram in marks.histograms if histogram.bins.part == NUMBER):
        low, high = stated.get(marks.names[bins.column], (-np.inf, np.inf))
        ranges[bins.column] = max(low, 0.0) if bins.low[0] >= 0 else low, high
    return ranges


def _names_a_lost_label(marks: Marks, rule: Mapping[str, Any]) -> bool:
    named = [(marks.find(name), pd.Series([label])) for name, label in rule.items()]
    return any(
        isinstance(mark, Categorical) and mark.encode(label)[0] >= len(mark.levels) for mark, label in named
    )


# The options that `--epsilon` refuses, each with its reason.

_LOOKS = "a ceiling looks at the records, and then changes or withholds the release. Lower --epsilon instead"
_OF_ANOTHER_MODEL = "it belongs to a model that is fitted to the records themselves"
_ONE_REGION = "a private fit has one region, whatever the size of the file"
REFUSED = {
    "synthesize": "a partial synthesis releases real values",
    **dict.fromkeys(("max_type_s", "max_type_a", "max_membership"), _LOOKS),
    "drop_rule": "no rule is looked for",
    "min_count": "the noise decides which labels are common enough. State the labels with --labels",
    **dict.fromkeys(
        ("method", "family", "independent_groups", "knots", "spatial_range", "smoothness"), _OF_ANOTHER_MODEL
    ),
    **dict.fromkeys(("regions", "region_size", "scheduler"), _ONE_REGION),
}


def check_private(settings: Settings) -> None:
    for name, reason in REFUSED.items():
        value, default = getattr(settings, name), getattr(Settings(), name)
        if value is not None if default is None else value != default:
            raise InputError(
                f"--{name.replace('_', '-')} cannot go with --epsilon: {reason}. Drop one of them."
            )
    if settings.area is None and settings.addresses is None and settings.streets is None:
        raise InputError(
            "With --epsilon, the study area must not be drawn around the records. "
            "Give a public --area, --addresses or --streets."
        )
