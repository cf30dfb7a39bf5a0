"""Read coordinates, which may be plain numbers or angles such as 83°38'00.1"W."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geosynth.io.read.numbers import Numbers, parse_numbers
from geosynth.records import Array

_ANGLE = re.compile(
    r"""^(?P<before>[NSEW])? \s* (?P<sign>[-+])? \s* (?P<degrees>\d{1,3}(?:\.\d+)?)
    (?: \s* [°:\s-] \s* (?: (?P<minutes>\d\d?(?:\.\d+)?)
        (?: \s* [':\s-] \s* (?: (?P<seconds>\d\d?(?:\.\d+)?) \s* (?:"|'')? )? )?
    )? )? \s* (?P<after>[NSEW])?$""",
    re.VERBOSE,
)
# The signs that keyboards and word processors give, and the one that each stands for.
_LOOK_ALIKES = {
    "°": "\xba\u02da",
    "'": "\u2032\u2019\xb4",
    '"': "\u2033\u201d",
    "-": "\u2212\u2013",
    ".": ",",
}
_PLAIN_SIGNS = {ord(sign): plain for plain, signs in _LOOK_ALIKES.items() for sign in signs}
_IN_LETTERS = re.compile(r"(\d) ?d ?([\d.]+) ?m(?: ?([\d.]+) ?s)?")  # 83d38m00.1s
_NOT_A_PLAIN_NUMBER = r"[^\d\s.,+-]|\d[\s-]+\d"


@dataclass(frozen=True)
class Coordinates:
    """One coordinate of each row.

    Attributes
    ----------
    angles, latitudes, longitudes : bool arrays
        The cells that are written as angles, and those whose hemisphere letter tells their axis.
    """

    numbers: Numbers
    angles: Array
    latitudes: Array
    longitudes: Array


def parse_coordinates(
    column: pd.Series,
    name: str,
    decimal: str | None,
    hint: str | None,
    read: Callable[..., Numbers] = parse_numbers,
) -> Coordinates:
    """As `read`, which is left every cell that has neither minutes nor a hemisphere."""
    column = column.reset_index(drop=True)
    parts = _split_angles(column)
    angles, latitudes, longitudes = np.zeros((3, len(column)), dtype=bool)
    if parts.empty:
        return Coordinates(read(column, name, decimal, hint), angles, latitudes, longitudes)
    angles[parts.index] = True
    latitudes[parts.index] = parts.hemisphere.isin(["N", "S"])
    longitudes[parts.index] = parts.hemisphere.isin(["E", "W"])
    numbers = read(column.astype(object).where(~angles, ""), name, decimal, hint)
    values = numbers.values.copy()
    values[parts.index] = _in_degrees(parts)
    numbers = replace(numbers, values=values, unreadable=numbers.unreadable | (angles & np.isnan(values)))
    return Coordinates(numbers, angles, latitudes, longitudes)


def _split_angles(column: pd.Series) -> pd.DataFrame:
    """The parts of each cell that is an angle, under that cell's index."""
    text = (column[:0] if column.dtype.kind != "O" else column).astype("string[pyarrow]").dropna()
    text = text[text.str.contains(_NOT_A_PLAIN_NUMBER)].astype(object).str.translate(_PLAIN_SIGNS)
    text = text.str.replace(_IN_LETTERS, r"\1°\2'\3", regex=True).str.strip().str.upper()
    parts = text.str.extract(_ANGLE)
    parts["hemisphere"] = parts.before.where(parts.before.notna(), parts.after)
    return parts[parts.hemisphere.notna() | parts.minutes.notna()]


def _in_degrees(parts: pd.DataFrame) -> Array:
    """NaN where the parts contradict each other."""
    degrees, minutes, seconds = parts[["degrees", "minutes", "seconds"]].to_numpy(float, na_value=np.nan).T
    # Only the last part can have decimals, and rounding can carry a part up to 60 but no further.
    wrong = ((degrees % 1 > 0) & ~np.isnan(minutes)) | ((minutes % 1 > 0) & ~np.isnan(seconds))
    wrong |= (minutes > 60) | (seconds > 60)
    wrong |= (parts.sign.eq("-") & parts.hemisphere.isin(["N", "E"])).to_numpy(bool)
    size = degrees + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    negative = parts.sign.eq("-") | parts.hemisphere.isin(["S", "W"])
    return np.where(wrong, np.nan, np.where(negative, -size, size))
