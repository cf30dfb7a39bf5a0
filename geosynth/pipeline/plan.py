"""A job as it was understood before anything is fitted, and its facts for the screen and the report.

The facts hold no record.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import shapely

from geosynth import options, times
from geosynth.audit.context import Context
from geosynth.audit.groups import Combinations
from geosynth.errors import Note, counted
from geosynth.geo.landmarks import Landmark
from geosynth.geo.layers import read_zones
from geosynth.geo.regions import Tiling
from geosynth.geo.streets.network import Network
from geosynth.io.read.points import REASONS, ZERO_COUNT
from geosynth.marks.schema import Numeric, Time
from geosynth.model.method import Method
from geosynth.model.rules.stated import rules_of_codes
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.model.units.layout import Layout
from geosynth.option_kinds import SavedSeed
from geosynth.options import Settings
from geosynth.pipeline.analyses import beyond_the_model, interactions
from geosynth.pipeline.auditing import analyses_of, check_formulas, context_of
from geosynth.pipeline.fitted import shared_names
from geosynth.pipeline.history import History
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.reading.study import Study, prepare
from geosynth.pipeline.replicates import check_replicates
from geosynth.pipeline.storage.checkpoint import Checkpoint
from geosynth.progress import log, tell
from geosynth.randomness import fresh
from geosynth.report.about import About
from geosynth.report.wording import surface_area


@dataclass(frozen=True, repr=False)
class Plan:
    """What will be fitted to a study, and the `context` in which a release of it is audited."""

    study: Study
    settings: Settings
    specification: Specification
    context: Context
    notes: tuple[Note, ...]
    history: History = field(default_factory=History)

    @classmethod
    def of(cls, study: Study, settings: Settings) -> Self:
        About.of(settings, [*study.columns, study.linked])  # A misspelt column should not wait for the fit.
        method, analyses = METHODS[settings.method_name], analyses_of(study, settings)
        context = context_of(study, settings)
        history, said = History.of(study, context, settings)
        specification, notes = method.specify(
            study.marks, history.new(study.records), study.support, settings
        )
        specification = replace(specification, interactions=interactions(analyses, study.marks))
        notes += beyond_the_model(analyses, specification)
        check_replicates(settings.replicates, len(study.records))
        return cls(study, settings, specification, context, (*study.notes, *said, *notes), history)

    @classmethod
    def announced(cls, points: Any, settings: Settings) -> Self:
        """Read the inputs, and tell the user what was understood."""
        plan = cls.of(prepare(points, settings), settings)
        plan = replace(plan, notes=(*plan.notes, *plan._notes_of_seed()))
        announce(plan.facts(), plan.notes)
        check_formulas(plan.study, settings)
        return plan

    def _notes_of_seed(self) -> list[Note]:
        seed = self.settings.seed
        if (
            not isinstance(seed, SavedSeed)
            or not self.method.secret_seed
            or seed.fingerprint == self.study.fingerprint
        ):
            return []
        doubt = (
            "is reused on changed records or marks" if seed.fingerprint else "is for the same records only"
        )
        text = (
            f"The settings file's seed {doubt}. Two releases with one seed share their random numbers, so "
            "their differences can point to the records that changed. For a new release, delete `seed` from "
            "the file, or give another with --seed."
        )
        return [Note(text, warning=seed.was_used)]

    @property
    def method(self) -> Method:
        return METHODS[self.specification.method]

    @property
    def seed(self) -> int:
        assert self.settings.seed is not None
        return self.settings.seed

    @property
    def regional(self) -> bool:
        large = len(self.study.records) > self.study.region_size(self.settings)
        return self.method.by_region and (large or self.settings.regions is not None)

    def tiling(self) -> Tiling:
        """How the study is split into regions. Any that the user gave are read here."""
        study, given = self.study, self.settings.regions
        polygons = None if given is None else read_zones(given, study.projection, "the regions").geometries
        return Tiling(polygons, study.region_size(self.settings))

    def alone(self) -> Self:
        """For one worker to carry out. It is spared the inputs that the study has already taken in."""
        blank = {name: getattr(Settings(), name) for name in options.SOURCES if name != "regions"}
        return replace(self, settings=replace(self.settings, workers=1, **blank))

    def seeded(self) -> Self:
        """With a seed. Only a fit by region is worth resuming, so only then is a fresh seed put on disk."""
        settings = self.settings
        if settings.seed is not None:
            return self
        seed = Checkpoint(settings.checkpoint).seed() if self.regional else fresh()
        return replace(self, settings=replace(settings, seed=seed))

    def facts(self) -> dict[str, str]:
        facts = describe(self.study) | _describe_model(self.study, self.specification) | self.history.facts()
        facts |= {f"Keep {number}": str(text) for number, text in enumerate(self.settings.keep, start=1)}
        dropped = "; ".join(self.settings.drop_rule)
        return facts | ({"Rules dropped": dropped} if dropped else {})


_FAMILIES = {"auto": "shape learned from the data", "gaussian": "Gaussian", "poisson": "truncated Poisson"}


def describe(study: Study) -> dict[str, str]:
    used, crs = study.rows_used, study.projection.crs
    facts = {"Rows": f"{used:,} of {used + len(study.rejected):,} used"}
    if reasons := [f"{count:,} {reason}" for reason, count in study.rejected.reason.value_counts().items()]:
        facts["Rows"] += f"; left out: {', '.join(reasons)}"
    if used != len(study.records):
        facts["Records"] = f"{len(study.records):,}, by the rows' counts"
    if study.records.person is not None:
        people = len(np.unique(study.records.person))
        sizes = f", by {study.linked}, with {len(study.records) / people:.2f} rows on average"
        facts |= {"Units": f"{people:,}{sizes}"} if study.linked else {"People": f"{people:,}"}
    authority = crs.to_authority()
    facts["CRS"] = f"{crs.name} ({':'.join(authority)})" if authority else crs.name
    extent = _surface(study.area.area)
    facts["Area"] = extent if study.area_given else f"{extent}, drawn coarsely as none was given"
    if study.excluded_records is not None:
        closed = _surface(max(study.area.area - study.land.area, 0))
        facts["Excluded"] = f"{closed}, with {counted(study.excluded_records, 'real record')} on it"
    if study.marks.categorical:
        levels = ", ".join(f"{mark.name} ({len(mark.levels)})" for mark in study.marks.categorical)
        facts["Groups"] = (
            f"{len(Combinations(study.records.codes)):,} with records, from the labels of {levels}"
        )
    if study.pool is not None:
        facts["Addresses"] = f"{len(study.pool.xy):,}"
    if study.network is not None:
        facts["Streets"] = _streets(study.network)
    if study.landmarks:
        facts["Distances"] = ", ".join(f"{name} ({_shapes(one)})" for name, one in study.landmarks.items())
    if study.population is not None:
        facts["Base measure"] = "population"
    if study.covariates.names:
        facts["Covariates"] = ", ".join(study.covariates.names)
    if study.places:
        facts["Filled by place"] = ", ".join(study.places)
    if study.zones is not None:
        facts["Zones"] = f"{len(study.zones.labels):,}"
    if study.release_anyway:
        facts["Released anyway"] = f"{', '.join(study.release_anyway)}, on the steward's word"
    return facts


def share_left_out(facts: Mapping[str, str]) -> float:
    """Of the rows that stand for a record. A stored model knows it only by the words of `describe`."""

    def number(pattern: str) -> int:
        found = re.search(pattern.replace("#", r"([\d,]*\d)"), facts["Rows"])
        return int(found[1].replace(",", "")) if found else 0

    return 1 - number("^# of") / (number("of # used") - number(f"# {REASONS[ZERO_COUNT]}"))


def _describe_model(study: Study, specification: Specification) -> dict[str, str]:
    """To follow `describe`. It says more of the addresses."""
    numeric = zip(study.marks.numeric, specification.marks[specification.categorical :], strict=True)
    facts = {f"Mark {mark.name}": _numeric(mark, specified) for mark, specified in numeric}
    if study.pool is not None:
        how = "with" if specification.replace else "without"
        facts["Addresses"] = f"{len(study.pool.xy):,}, drawn {how} replacement"
    if specification.partial:
        facts["Kept real"] = ", ".join(specification.kept_names)
    marks = study.marks
    news = specification.rules.without([rule.columns for rule in rules_of_codes(marks)])
    rules = news.describe(list(marks.names), details=True)
    if (linking := specification.linking) is not None:
        keys = [marks.names[key.column] + " (highest first)" * key.descending for key in linking.order]
        facts["Shared marks"] = ", ".join(shared_names(marks, specification)) or "none"
        facts["Rows drawn"] = f"in order of {', then '.join(keys)}" if keys else "in any order"
        rules += [
            f"a unit seldom or never has {marks.names[one]} {marks.categorical[one].labels[level]!r} twice"
            for one, level in linking.once
        ]
        rules += [rule for rule in Layout(specification, linking).rules_of_units() if rule not in rules]
    facts |= {f"Rule {number}": text for number, text in enumerate(rules, start=1)}
    return facts | {"Model": METHODS[specification.method].summary(specification)}


def _surface(square_metres: float) -> str:
    return surface_area(square_metres).replace("²", "2")


def _streets(network: Network) -> str:
    text = (
        f"{network.length.sum() / 1000:,.1f} km in {counted(len(network), 'block')}, "
        f"with {counted(len(network.junctions), 'junction')}"
    )
    return text + f" and {len(network.classes):,} road classes" * (len(network.classes) > 1)


def _shapes(landmark: Landmark) -> str:
    counts = np.bincount(shapely.get_dimensions(landmark.shapes), minlength=3)
    kinds = zip(counts, ("point", "line", "polygon"), strict=True)
    return " and ".join(counted(count, noun) for count, noun in kinds if count)


def _numeric(mark: Numeric, specified: MarkSpecification) -> str:
    low, high = specified.bounds
    if isinstance(mark, Time):
        step = "" if mark.kind == times.DATE else f", in steps of {_duration(mark.step)}"
        return f"{mark.kind}{step}" + f", {mark.missing:,} missing" * (mark.missing > 0)
    applies = {
        _FAMILIES[specified.family]: True,
        "whole numbers": mark.integer,
        f"from {low:.15g}": low > -np.inf,
        f"up to {high:.15g}": high < np.inf,
        f"{mark.missing:,} missing": mark.missing > 0,
    }
    return ", ".join(text for text, holds in applies.items() if holds)


def _duration(seconds: int) -> str:
    unit, length = next(
        pair for pair in (("hour", 3600), ("minute", 60), ("second", 1)) if seconds >= pair[1]
    )
    return counted(seconds // length, unit)


def announce(facts: dict[str, str], notes: tuple[Note, ...]) -> None:
    width = max(map(len, facts)) + 1
    for name, fact in facts.items():
        log.info("%-*s %s", width, f"{name}:", fact)
    tell(notes)
