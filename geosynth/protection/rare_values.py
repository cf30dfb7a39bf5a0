"""Rare labels are pooled and rare decimals rounded, since either can single somebody out.

No message names one.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import Note, counted
from geosynth.io.names import fold
from geosynth.io.read.dates import periods_of_levels
from geosynth.marks.labels import Labels, Level
from geosynth.records import Array

OTHER = "Other"


def people_by_level(codes: Array, person: Array | None, levels: int) -> Array:
    """(levels,): how many people have a row with each code."""
    if person is not None:
        codes = pd.DataFrame({"code": codes, "person": person}).drop_duplicates().code.to_numpy()
    return np.bincount(codes, minlength=levels)


def pool_rare(
    labels: Labels, name: str, min_count: int, period: str | None = None, person: Array | None = None
) -> tuple[Labels, dict[Level, int], list[Note]]:
    """Leave no level with fewer than `min_count` people, unless there are fewer in all.

    Returns the new labels, the new code of each label that went, and a notice.
    """
    counts = people_by_level(labels.codes, person, len(labels.levels))
    rare = counts < min_count
    common = [level for level, gone in zip(labels.levels, rare, strict=True) if not gone]
    limits.check(f"labels in '{name}'", len(common), limits.LEVELS, "Use broader classes, or --by-place.")
    if not rare.any():
        return labels, {}, []
    # One person may hold several of the rare labels.
    holders = people_by_level(rare[labels.codes].astype(int), person, 2)[1]
    into, how = _targets(labels, counts, rare, holders >= min_count, period)
    targets = [new if gone else old for old, new, gone in zip(labels.levels, into, rare, strict=True)]
    levels = _with_new(common, targets, labels)
    code = {level: place for place, level in enumerate(levels)}
    recode = np.array([code[level] for level in targets])
    unit = "records" if person is None else "people"
    text = (
        f"'{name}': {counted(int(rare.sum()), 'rare label')} (under {min_count} {unit} each, "
        f"{holders:,} in all) pooled {how}."
    )
    gone = {labels.levels[i]: int(recode[i]) for i in np.flatnonzero(rare)}
    pooled = replace(labels, codes=recode[labels.codes], levels=tuple(levels), dtype=_dtype(labels, levels))
    return pooled, gone, [Note(text, warning=bool(rare[labels.codes].mean() > 1 / 5))]


def _targets(
    labels: Labels, counts: Array, rare: Array, enough: bool, period: str | None
) -> tuple[list[Level], str]:
    """The level that each one becomes if it is rare, and how to say so.

    `enough` says whether the rare ones together have people enough for a level.
    """
    levels = labels.levels
    hosts = np.flatnonzero(~rare & np.array([level is not None for level in levels]))
    commonest = levels[int(np.argmax(counts))]
    if rare.all():
        return [None if period else OTHER] * len(levels), "as missing" if period else f"as '{OTHER}'"
    if labels.ordered and len(hosts):
        # A level for the rest would have no place in the order.
        place = periods_of_levels(levels, period) if period else np.arange(len(levels))
        nearest = hosts[np.searchsorted((place[hosts][1:] + place[hosts][:-1]) / 2, place)]
        into = [commonest if old is None else levels[i] for old, i in zip(levels, nearest, strict=True)]
        return into, f"with the nearest {period or 'label in the order'}"
    common = [levels[i] for i in hosts]
    other = None if labels.ordered else _other(common, type(levels[0]))
    if other is None or (not enough and other not in common):
        return [commonest] * len(levels), "with the commonest label, for want of a level of their own"
    return [other] * len(levels), f"as '{other}'" if isinstance(other, str) else f"as the code {other}"


def _other(common: list[Any], kind: type) -> Level:
    """A level for the rest, of the column's own type. Booleans have no room for one."""
    if kind is bool:
        return None
    if kind in (int, float):
        # A code below those in use, chosen without a look at the rare ones.
        return kind(min([0, *common]) - 1)
    return next((level for level in common if fold(level) == fold(OTHER)), OTHER)


def _with_new(common: list[Level], targets: list[Level], labels: Labels) -> list[Level]:
    """The common levels and the pooled one, in the column's order and with missing last."""
    levels = [level for level in dict.fromkeys([*common, *targets]) if level is not None]
    levels = levels if labels.dtype == "category" else sorted(levels)
    return [*levels, None] if None in targets else [*levels]


def _dtype(labels: Labels, levels: list[Level]) -> str:
    """The column's own type, unless the pooled level does not fit it."""
    if labels.dtype in ("category", "string") or set(levels) <= set(labels.levels):
        return labels.dtype
    if OTHER in levels or levels == [None]:
        return "str"
    return "int64" if "int" in labels.dtype else "Int64" if "Int" in labels.dtype else labels.dtype


# Decimals, and steps of time. A few records must not decide how all are written: that would show them.

MOST_DECIMALS = 6
# So many people, and at most one in twenty, may have more decimals than the rest and are rounded.
MOST_ODD, ODD_ONE_IN = 4, 20
# The seconds to which times are kept: a day, an hour, round parts of one, a minute and a second.
TIME_STEPS = 86_400, 3600, 1800, 900, 600, 300, 60, 1


def usual_decimals(values: Array, dtype: str = "float64", person: Array | None = None) -> int | None:
    """The fewest decimals that write all but a few people's values; None if that is over MOST_DECIMALS."""
    known = ~np.isnan(values)
    return next((d for d in range(MOST_DECIMALS + 1) if _few(finer(values, d, dtype), known, person)), None)


def usual_step(seconds: Array, person: Array | None = None) -> int:
    """The longest of TIME_STEPS that divides all but a few people's times."""
    return next(step for step in TIME_STEPS if _few(seconds % step > 0, ~np.isnan(seconds), person))


def _few(odd: Array, known: Array, person: Array | None) -> bool:
    odd_people, people = (people_by_level(rows.astype(int), person, 2)[1] for rows in (odd, known))
    return bool(odd_people <= min(MOST_ODD, people // ODD_ONE_IN))


def finer(values: Array, decimals: int, dtype: str) -> Array:
    """Which values need more decimals. `dtype` is the column's type in the input."""
    # Single precision blurs the seventh digit, and sums blur the sixteenth.
    slack = np.abs(values) * (2e-7 if dtype.lower() == "float32" else 1e-15)
    return np.abs(np.round(values, decimals) - values) > slack
