"""Rare labels and limits are pooled and rare decimals rounded, since each can single somebody out.

No message names one.
"""

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import Note, counted
from geosynth.io.names import fold
from geosynth.io.read.dates import periods_of_levels
from geosynth.marks.censoring import Limit, limit_levels, rounded_outwards
from geosynth.marks.labels import Labels, Level
from geosynth.marks.parents import ancestries
from geosynth.records import Array

OTHER = "Other"


def people_by_level(codes: Array, person: Array | None, levels: int) -> Array:
    """(levels,): how many people have a row with each code."""
    if person is not None:
        codes = pd.DataFrame({"code": codes, "person": person}).drop_duplicates().code.to_numpy()
    return np.bincount(codes, minlength=levels)


def pool_rare(
    labels: Labels,
    name: str,
    min_count: int,
    period: str | None = None,
    person: Array | None = None,
    *,
    to_parents: bool = True,
) -> tuple[Labels, dict[Level, int], list[Note]]:
    """Leave no level with fewer than `min_count` people, unless there are fewer in all.

    Returns the new labels, the new code of each label that went, and notices.
    """
    lifted, lifting = _to_parents(labels, name, min_count, person) if to_parents else (labels, [])
    pooled, pooling = _pool(lifted, name, min_count, period, person)
    recode = np.zeros(len(labels.levels), int)
    recode[labels.codes] = pooled.codes
    codes = zip(labels.levels, recode.tolist(), strict=True)
    return pooled, {old: code for old, code in codes if old != pooled.levels[code]}, lifting + pooling


def _to_parents(labels: Labels, name: str, min_count: int, person: Array | None) -> tuple[Labels, list[Note]]:
    """A rare code becomes its nearest parent that gathers people enough. One that finds none stays."""
    parents = {} if labels.ordered else ancestries(labels.levels)
    paths: list[list[Any]] = [[level, *parents.get(str(level), [])] for level in labels.levels]

    def is_rare() -> Array:
        level = pd.factorize(np.array([path[0] for path in paths], object), use_na_sentinel=False)[0]
        return (people_by_level(level[labels.codes], person, len(paths)) < min_count)[level]

    # The longest go first, so that a parent has all its rare children before it is judged.
    for length in range(max(map(len, parents), default=0), 1, -1):
        for path, rare in zip(paths, is_rare(), strict=True):
            if rare and len(path) > 1 and len(path[0]) == length:
                del path[0]
    targets = [
        old if rare else path[0] for old, path, rare in zip(labels.levels, paths, is_rare(), strict=True)
    ]
    moved = np.array([old != new for old, new in zip(labels.levels, targets, strict=True)])
    if not moved.any():
        return labels, []
    holders = people_by_level(moved[labels.codes].astype(int), person, 2)[1]
    text = f"'{name}': {_rare_ones(moved, 'code', holders, min_count, person)} cut back to a broader code."
    # Recipients are told of it only if that shows no fewer people than a label would.
    return replace(_relabelled(labels, targets, ~moved), has_parents=bool(holders >= min_count)), [Note(text)]


def _pool(
    labels: Labels, name: str, min_count: int, period: str | None, person: Array | None
) -> tuple[Labels, list[Note]]:
    counts = people_by_level(labels.codes, person, len(labels.levels))
    rare = counts < min_count
    limits.check(f"labels in '{name}'", (~rare).sum(), limits.LEVELS, "Use broader classes, or --by-place.")
    if not rare.any():
        return labels, []
    # One person may hold several of the rare labels.
    holders = people_by_level(rare[labels.codes].astype(int), person, 2)[1]
    into, how = _targets(labels, counts, rare, holders >= min_count, period)
    targets = [new if gone else old for old, new, gone in zip(labels.levels, into, rare, strict=True)]
    text = f"'{name}': {_rare_ones(rare, 'label', holders, min_count, person)} pooled {how}."
    return _relabelled(labels, targets, ~rare), [Note(text, warning=bool(rare[labels.codes].mean() > 1 / 5))]


def _rare_ones(rare: Array, noun: str, holders: int, min_count: int, person: Array | None) -> str:
    unit = "records" if person is None else "people"
    return f"{counted(int(rare.sum()), f'rare {noun}')} (under {min_count} {unit} each, {holders:,} in all)"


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


def _relabelled(labels: Labels, targets: list[Level], stays: Array) -> Labels:
    """Each level as its target. They are in the column's order, with missing last."""
    known = [level for level in dict.fromkeys([*compress(targets, stays), *targets]) if level is not None]
    levels: list[Level] = [*(known if labels.dtype == "category" else sorted(known))]
    levels += [None] * (None in targets)
    code = {level: place for place, level in enumerate(levels)}
    recode = np.array([code[level] for level in targets])
    return replace(labels, codes=recode[labels.codes], levels=tuple(levels), dtype=_dtype(labels, levels))


def _dtype(labels: Labels, levels: list[Level]) -> str:
    """The column's own type, unless the pooled level does not fit it."""
    if labels.dtype in ("category", "string") or set(levels) <= set(labels.levels):
        return labels.dtype
    if OTHER in levels or levels == [None]:
        return "str"
    return "int64" if "int" in labels.dtype else "Int64" if "Int" in labels.dtype else labels.dtype


def common_limits(values: Array, signs: Array, fewest: int, person: Array | None) -> list[Limit]:
    """The limits of a censored number that can be released: each stands for the `fewest` people or more.

    A rare one is rounded outwards, and if it is rare even so, it joins another of its sign.
    """
    rows = np.flatnonzero(signs != "")
    values, signs, person = values[rows], signs[rows], None if person is None else person[rows]

    def people(limits: list[Limit]) -> Array:
        return people_by_level(limit_levels(values, signs, limits), person, len(limits) + 1)[:-1]

    given = sorted(set(zip(signs.tolist(), values.tolist(), strict=True)))
    counts = zip(given, people(given), strict=True)
    kept = sorted({limit if count >= fewest else rounded_outwards(limit) for limit, count in counts})
    while kept and (held := people(kept)).min() < fewest:
        del kept[held.argmin()]
    return kept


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
