"""Codes for unknown, such as 999 or -9: those that the user names, and those that show themselves.

No message names a code, since it may be somebody's true value after all.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geosynth import times
from geosynth.errors import InputError, Note, counted
from geosynth.io.names import listed, matches
from geosynth.io.read.numbers import EXACT_IN_FLOATS, float_or_nan
from geosynth.marks.labels import label_keys
from geosynth.marks.schema import Categorical
from geosynth.records import Array

Codes = tuple[str, ...]

# The model never learns a mark's four most extreme values, so fewer than five codes do it no harm.
CROWD = 5
# A code stands apart if so many steps of the scale lie between it and the other values.
APART = 3
# A code is a spike if it is this many times as common as the values beside it.
SPIKE = 3
_MOST_INSPECTED = 1_000_000

_NINES = [10**digits - 1 for digits in range(1, 11)]
_USUAL_CODES = np.array(
    [
        *(-ones * digit for ones in (nines // 9 for nines in _NINES) for digit in range(1, 10)),  # -1, -666
        *(nines // 9 * digit for nines in _NINES for digit in (6, 7, 8)),  # 7, 88, 666
        *(nines // 9 * digit for nines in _NINES[3:] for digit in range(1, 6)),  # 5555
        *(sign * (nines - less) for nines in _NINES for less in range(4) for sign in (1, -1)),  # 999, -998
        *(sign * (nines + more) for nines in _NINES for more in (0.9, 0.99) for sign in (1, -1)),  # 99.9
        *(255, 32_767, -32_767, -32_768, 65_535, 2**31 - 1, -(2**31)),  # the ends of integer types
    ]
)
_NO_TIME = re.compile(r"(\.0|[t ]00:00(:00(\.0+)?)?z?)$")


class MissingCodes:
    """The option --missing. It notes which columns ask for theirs, to catch a name that fits none."""

    def __init__(self, stated: Mapping[str, Sequence[str]]) -> None:
        self._stated = stated
        self._asked: list[str] = []

    def of(self, name: str) -> Codes | None:
        """The codes of a column or a raster; None if the user has not spoken of it."""
        self._asked.append(name)
        found = matches(name, self._stated)
        return tuple(code for one in found for code in self._stated[one]) if found else None

    def check_names(self) -> None:
        """Call this once all inputs are read."""
        if unknown := [name for name in self._stated if not matches(name, self._asked)]:
            raise InputError(
                f"--missing names '{unknown[0]}', which is neither a mark nor a map layer's column or "
                f"raster. Choose from: {listed(dict.fromkeys(self._asked)) or 'none'}."
            )


def blank_labels(column: pd.Series, codes: Codes | None, words: Mapping[Any, str] | None = None) -> pd.Series:
    """The column without its codes. `words` are its value labels, by which a code can be named too."""
    if not codes:
        return column
    unknown = {_key(code) for code in codes}
    # Among objects, True and 1 would count as one value, spelt as the first is.
    positions, distinct = pd.factorize(column.map(_spelt_out) if column.dtype == object else column)
    hit = [_key(cell) in unknown or _key((words or {}).get(cell)) in unknown for cell in distinct]
    if column.dtype.kind in "biu":
        column = column.convert_dtypes()  # A gap must not turn long codes into floats.
    return column.mask(np.array([*hit, False])[positions])


def blank_numbers(
    values: Array, name: str, codes: Codes | None, *, fewest: float = CROWD, labelled: Collection[Any] = ()
) -> tuple[Array, list[Note]]:
    """The values with NaN for the `codes`, or if the user gave none, for those that are plainly codes.

    It takes `fewest` of those. Other likely codes bring a warning, as do values at the ends of the range that
    a statistics package has `labelled`.
    """
    notes = []
    if (stated := _holds(values, _as_numbers(codes or ()))).any():
        values = np.where(stated, np.nan, values)
        notes.append(Note(f"By --missing, '{name}' loses {counted(int(stated.sum()), 'value')}."))
    if codes == ():
        return values, notes
    far, negative, likely = _find_codes(values, labelled)
    plain = _holds(values, [*far, *negative])
    if codes is None and plain.sum() >= fewest:
        values = np.where(plain, np.nan, values)
        cause = "apart from the rest, taken for codes for unknown and so counted as missing"
        notes.append(_warning(name, plain, cause))
    # Whoever has named some codes has looked at the column, and is told only of glaring ones.
    if (doubtful := _holds(values, [*far, *negative, *likely] if codes is None else far)).any():
        cause = "at the end of its range that may be codes for unknown, but are taken as true"
        notes.append(_warning(name, doubtful, cause))
    return values, notes


def _warning(name: str, hit: Array, cause: str) -> Note:
    remedy = (
        f"Give {_flag(name)} with the codes after the sign, or with nothing there if all values are true."
    )
    return Note(f"'{name}' has {counted(int(hit.sum()), 'value')} {cause}. {remedy}", warning=True)


def _flag(name: str) -> str:
    return f'--missing "{name}="' if " " in name else f"--missing {name}="


def _spelt_out(cell: Any) -> Any:
    return str(cell) if isinstance(cell, bool) else cell


def _key(cell: Any) -> str:
    return _NO_TIME.sub("", label_keys(cell)[0])


def _as_numbers(codes: Collection[Any]) -> list[float]:
    """A word among a number's codes is missing already. It becomes NaN, which equals no value."""
    return [float_or_nan(code) for code in codes]


def _holds(values: Array, codes: Sequence[float] | Array) -> Array:
    """In single precision too, which cannot hold 99.9 or -666666666 exactly."""
    return np.isin(values, np.concatenate([codes, np.asarray(codes, dtype=np.float32)]))


def _find_codes(values: Array, labelled: Collection[Any]) -> tuple[Array, Array, Array]:
    """The usual codes among the values: those far from the rest, negative ones apart from it, and spikes."""
    known = values[~np.isnan(values)]
    if len(known) > _MOST_INSPECTED:
        known = np.append(known[:: len(known) // _MOST_INSPECTED], [known.min(), known.max()])
    distinct, counts = np.unique(known.astype(float), return_counts=True)
    # Numbers up to 9 are a scale's own unless a gap parts them from it.
    usual = _holds(distinct, _USUAL_CODES) & ~((distinct > 0) & (distinct < 10) & _follow_on(distinct))
    is_labelled = _holds(distinct, _as_numbers(labelled))
    rest, rest_counts = distinct[~usual], counts[~usual]
    if len(rest) < 2 or rest_counts.sum() < 2 * CROWD:
        return np.empty(0), np.empty(0), np.empty(0)
    far, likely = [], []
    for code, count in zip(distinct[usual], counts[usual], strict=True):
        # A code at the low end is judged in the mirror.
        side = 1 if code > rest[len(rest) // 2] else -1
        if _is_far(side * code, side * rest[::side], rest_counts[::side]):
            far.append(code)
        elif _is_end_pile(side * code, count, side * rest[::side], rest_counts[::side]):
            likely.append(code)
    if is_labelled.mean() < 0.5:  # Where most values have labels, those name the points of a scale.
        plain = distinct[~is_labelled]
        likely += [*distinct[is_labelled & ((distinct < plain[0]) | (distinct > plain[-1]))]]
    return np.array(far), _negative_codes(distinct, counts, rest), np.array(likely)


def _is_far(code: float, rest: Array, counts: Array) -> bool:
    """Whether a code lies farther above the ascending `rest` than that spans, but for a few slips."""
    below = np.searchsorted(rest, code)
    gap, span = code - rest[below - 1], rest[below - 1] - rest[0]
    return bool(counts[below:].sum() < CROWD and gap > span > 0)


def _is_end_pile(code: float, count: int, rest: Array, counts: Array) -> bool:
    """Whether a code is near the top of the ascending `rest`, and is a spike there or stands apart."""
    below = np.searchsorted(rest, code)
    if count < CROWD or counts[below:].sum() > counts.sum() / 100:
        return False
    is_spike = count > SPIKE * (counts[:below][-3:].mean() + 1)
    is_apart = code - rest[-1] >= APART * np.median(np.diff(rest)) + 0.1 * np.ptp(rest)
    return bool(is_spike or is_apart)


def _follow_on(distinct: Array) -> Array:
    """Which values are reached from the smallest positive one without a gap."""
    positive = distinct > 0
    reached = np.zeros(len(distinct), dtype=bool)
    reached[positive] = np.cumsum(np.diff(distinct[positive], prepend=distinct[positive][:1]) >= APART) == 0
    return reached


def _negative_codes(distinct: Array, counts: Array, rest: Array) -> Array:
    """If none of the `rest` is negative: the values that are, but for those that carry its scale on."""
    if rest[0] < 0:
        return np.empty(0)
    step = np.gcd.reduce(rest.astype(np.int64)) if (rest % 1 == 0).all() and rest[-1] < EXACT_IN_FLOATS else 1
    codes = distinct[distinct < 0]
    gaps = np.diff(distinct[: len(codes) + 1])
    apart = np.flatnonzero((gaps >= APART * step) | (codes % step != 0))
    codes = codes[: apart.max(initial=-1) + 1]
    # A true tail that dips below zero is a scatter of single values, where codes are piles.
    is_tail = len(codes) > 1 and counts[: len(codes)].mean() < SPIKE
    return np.empty(0) if is_tail else codes


# Codes among dates, such as 9999-12-31 for "not ended" or 1900-01-01 for "unknown".
#
# Such a code is no date, so the date is missing. Where enough people have the code, a label that is never a
# column of its own says so. It is drawn like any other label, and the code is written back in the date's
# place.

# In years from the other dates: a day that CROWD records share is a code, and a rarer one a code or a slip.
SHARED_AND_APART, RARE_AND_APART = 10, 100
# Of two days with nothing else to go by, the one nearer to this is the date.
_NOWADAYS = times.from_stamps(np.array("2020-01-01", "M8[D]"))


def is_date_code(moments: Array, stated: Codes | None = None) -> Array:
    """Which values lie by themselves, far from the others, unless the user `stated` that none is a code."""
    days = times.day_of(moments)
    distinct, records = np.unique(days[~np.isnan(days)], return_counts=True)
    if len(distinct) < 2 or stated == ():
        return np.zeros(len(days), bool)
    era = np.cumsum(np.diff(distinct, prepend=distinct[0]) > SHARED_AND_APART * times.DAYS_PER_YEAR)
    size = np.bincount(era)[era]
    main = era[np.lexsort([np.abs(distinct - _NOWADAYS), -size])[0]]
    dates = np.concatenate([[-np.inf], distinct[(size >= CROWD) | (era == main)], [np.inf]])
    after = np.searchsorted(dates, distinct)
    years = np.minimum(dates[after] - distinct, distinct - dates[after - 1]) / times.DAYS_PER_YEAR
    return np.isin(days, distinct[years > np.where(records >= CROWD, SHARED_AND_APART, RARE_AND_APART)])


def label_of_codes(date: str, name: str, days: Array) -> Categorical:
    """The label `name`, for the codes of `date` that fall on these `days`. Its last level is no code."""
    codes = tuple(times.to_stamps(days).astype("datetime64[D]").astype(str).tolist())
    return Categorical(name, (*codes, None), (*codes, "no code"), dtype="str", codes_of=date)


def code_levels(moments: Array, label: Categorical) -> Array:
    """Each value's level of that label."""
    is_level = times.day_of(moments)[:, None] == label.first_days
    return np.where(is_level.any(axis=1), is_level.argmax(axis=1), len(label.levels) - 1)


def note_of_codes(name: str, count: int, kept: bool) -> list[Note]:
    """It names no code, which could be somebody's true date after all."""
    as_codes = (
        "codes, and released at a like rate where enough people have one. --missing can name them instead"
    )
    fate = as_codes if kept else "missing"
    text = (
        f"'{name}' has {counted(count, 'value')} far from all its other dates, as codes for unknown or not "
        f"ended are. They are taken as {fate}. If they are true dates, give {_flag(name)} with nothing "
        "after it."
    )
    return [Note(text, warning=True)] if count else []
