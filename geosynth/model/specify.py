"""From the user's settings to the model's specification, with every check that needs the data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from geosynth import randomness
from geosynth.errors import InputError, Note, counted
from geosynth.geo.area import distinct
from geosynth.geo.support.base import Support
from geosynth.marks.schema import Categorical, Marks, Numeric, Time
from geosynth.model.marks.groups import forbidden
from geosynth.model.mcmc.chains import ChainLength
from geosynth.model.rules.discovery import find_rules
from geosynth.model.rules.sums import Sum
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.options import Settings
from geosynth.protection.resolution import automatic_scale
from geosynth.protection.thresholds import FEWEST_RECORDS
from geosynth.records import LOCATION, Array, Records

# The posterior draws that are kept, unless more replicates are asked for. A big file's are a map per region.
DRAWS, DRAWS_IF_BIG = 100, 20
# The fewest transitions over all chains, and between two draws of a small file.
TRANSITIONS, TRANSITIONS_IF_BIG, LEAST_THIN = 100, 60, 2
# An address takes one record at most if the pool is so many times larger than the file, and if the records
# share addresses so many times less often than chance would have them.
ROOMY_POOL, SELDOM_SHARED = 2, 3


def specify(
    marks: Marks, records: Records, support: Support, settings: Settings, family: str
) -> tuple[Specification, list[Note]]:
    """`family` is that of a numeric mark for which the user names none."""
    people = records.take(records.one_row_each(randomness.fixed()))
    if len(people) < FEWEST_RECORDS:
        found = f"Only {len(records)} records can be used"
        if len(people) < len(records):
            found = f"By --person, the records are those of only {counted(len(people), 'person', 'people')}"
        raise InputError(
            f"{found}, too few to hide any of them. "
            f"Give at least {FEWEST_RECORDS}, for instance by adding other years or a wider area."
        )
    numeric, notes = _numeric(marks, records, settings, family)
    categorical = [
        MarkSpecification(
            mark.name,
            len(mark.levels),
            mark.ordered,
            first_days=tuple(mark.first_days.tolist()) if mark.period else (),
        )
        for mark in marks.categorical
    ]
    kept, location_kept = kept_parts(marks, settings)
    specification = Specification(
        marks=(*categorical, *numeric),
        impossible=_impossible(marks, records, settings),
        census=len(people),
        finest=float(settings.finest_scale or automatic_scale(people.xy)),
        kept=kept,
        location_kept=location_kept,
        method=settings.method_name,
        knots=settings.knots,
        spatial_range=settings.spatial_range,
        smoothness=settings.smoothness,
        independent=settings.independent_groups,
        replace=_with_replacement(
            people if settings.linked else records, support.address_weights, settings.replacement
        ),
        length=_chain_length(
            len(records) > support.region_size(len(records), settings.region_size), settings
        ),
        on_streets=settings.streets is not None,
        sources=tuple(support.landmarks),
    )
    rules = find_rules(marks, records, specification, settings, support.area)
    for rule in rules.derived:
        if isinstance(rule, Sum) and rule.columns - {rule.column} <= set(kept):
            text = f"'{marks.names[rule.column]}' follows from columns that stay real, and so is real too."
            notes.append(Note(text, warning=True))
    return replace(specification, rules=rules), notes


def _chain_length(big: bool, settings: Settings) -> ChainLength:
    draws = settings.draws or max(settings.replicates, DRAWS_IF_BIG if big else DRAWS)
    thin = math.ceil(TRANSITIONS_IF_BIG / draws) if big else max(math.ceil(TRANSITIONS / draws), LEAST_THIN)
    return ChainLength(draws, thin)


def _numeric(
    marks: Marks, records: Records, settings: Settings, usual_family: str
) -> tuple[list[MarkSpecification], list[Note]]:
    families = {numeric_mark(marks, name, "--family"): family for name, family in settings.family.items()}
    specified, notes, bounds = [], [], stated_bounds(marks, settings)
    check_known([mark.name for mark in marks.numeric], records, FEWEST_RECORDS)
    for mark, values in zip(marks.numeric, records.values.T, strict=True):
        if isinstance(mark, Time):
            if mark.name in families:
                raise _not_for_times(mark.name)
            specified.append(MarkSpecification(mark.name, ordered=True, time=mark.kind, step=mark.step))
            continue
        low, high = bounds.get(mark.name, (-np.inf, np.inf))
        beyond = int(((values < low) | (values > high)).sum())
        if beyond > len(values) / 2:
            raise InputError(f"Most values of '{mark.name}' lie outside its --bounds. Check their units.")
        if beyond:
            text = f"{beyond:,} values of '{mark.name}' lie outside its bounds, and count as at the bound."
            notes.append(Note(text, warning=True))
        family = families.get(mark.name, usual_family)
        if family == "poisson" and (not mark.integer or np.nanmin(np.clip(values, low, high)) < 0):
            raise InputError(
                f"The Poisson family needs whole numbers from zero up, which '{mark.name}' is not. "
                "Choose auto or gaussian in --family."
            )
        decimals = 0 if mark.integer else mark.decimals
        if decimals is not None:  # so that rounding never carries a value over a bound
            unit = 10.0**decimals
            low, high = np.ceil(low * unit - 1e-9) / unit, np.floor(high * unit + 1e-9) / unit
        if family == "poisson" and -np.inf < low < 0:
            raise InputError(
                f"The Poisson family has no values below zero. Raise the --bounds of '{mark.name}'."
            )
        specified.append(
            MarkSpecification(mark.name, 0, True, decimals, family, (float(low) + 0.0, float(high) + 0.0))
        )
    return specified, notes


def stated_bounds(marks: Marks, settings: Settings) -> dict[str, tuple[float, float]]:
    """Those of --bounds, by the marks' names."""
    bounds = {}
    for typed, (low, high) in settings.bounds.items():
        if (name := numeric_mark(marks, typed, "--bounds")) in marks.times:
            raise _not_for_times(name)
        bounds[name] = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    return bounds


def _not_for_times(name: str) -> InputError:
    return InputError(
        f"--family and --bounds are for numbers, and '{name}' holds times. "
        f'Limit it with a rule, as in --rule "{name} >= 2024-01-01".'
    )


def check_known(names: list[str], records: Records, fewest: int) -> None:
    """Refuse a numeric mark that under `fewest` people have a value of."""
    unit = "records" if records.person is None else "people"
    for name, known in zip(names, records.people_with_values(), strict=True):
        if known < fewest:
            raise InputError(
                f"Fewer than {FEWEST_RECORDS} {unit} have a value of '{name}', too few to hide them. "
                "Leave it out of --numeric or --time."
            )


def numeric_mark(marks: Marks, name: str, flag: str) -> str:
    mark = marks.find(name)
    if not isinstance(mark, Numeric):
        raise InputError(f"{flag} names '{mark.name}', which is not numeric. Name a column of --numeric.")
    return mark.name


def impossible_rule(marks: Marks, rule: Mapping[str, Any]) -> Array:
    """One of --impossible, as a row of `Specification.impossible`."""
    row = np.full(len(marks.categorical), -1)
    for name, label in rule.items():
        mark = marks.find(name)
        if not isinstance(mark, Categorical):
            raise InputError(f"--impossible names '{mark.name}', which is numeric. Use --bounds for it.")
        row[marks.categorical.index(mark)] = mark.code(label)
    return row


def _impossible(marks: Marks, records: Records, settings: Settings) -> Array:
    rules = np.full((len(settings.impossible), len(marks.categorical)), -1)
    for number, rule in enumerate(settings.impossible):
        rules[number] = impossible_rule(marks, rule)
        if count := int(forbidden(records.codes, rules[number : number + 1]).sum()):
            raise InputError(
                f"{count:,} real records have the combination in rule {number + 1} of --impossible. "
                "Correct those records, or drop the rule."
            )
    return rules


def kept_parts(marks: Marks, settings: Settings) -> tuple[tuple[int, ...], bool]:
    """The columns of the marks that stay real, and whether the locations do."""
    if not settings.synthesize:
        return (), False
    if any(name.strip().lower() == LOCATION for name in marks.names):
        raise InputError(f"In --synthesize, '{LOCATION}' means the points. Rename the column of that name.")
    location = [name for name in settings.synthesize if name.strip().lower() == LOCATION]
    chosen = {marks.find(name).name for name in settings.synthesize if name not in location}
    chosen |= {label.name for date, label in marks.coded.items() if date in chosen}
    return tuple(column for column, name in enumerate(marks.names) if name not in chosen), not location


def _with_replacement(records: Records, weights: Array | None, replacement: str) -> bool:
    """Whether an address, of those with these `weights`, can take several records of one replicate."""
    if weights is None:
        return True
    count = len(records)
    if replacement == "auto":
        by_chance = count - (1 - np.exp(-count * weights / weights.sum())).sum()
        shared = count - len(distinct(records.xy)[0])
        return bool(len(weights) < ROOMY_POOL * count or shared >= by_chance / SELDOM_SHARED)
    if replacement == "without" and len(weights) < count:
        raise InputError(
            f"{count:,} records cannot go to {len(weights):,} addresses without replacement. "
            "Use --replacement with, or a larger pool."
        )
    return replacement == "with"
