"""The kinds of value that an option can take, each with its reader and its names."""

import math
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from datetime import date
from numbers import Integral, Real
from typing import Any, Literal

RANGE_RULES = ("half", "select", "prior")


class SavedSeed(int):
    """A seed from a settings file. If a run saved the file, the seed `was_used`, and the file may hold the
    `fingerprint` of that run's records.
    """

    was_used = False
    fingerprint = ""


@dataclass(frozen=True)
class Kind:
    """What is common to the options that take, say, a whole number or a list of files.

    Attributes
    ----------
    read : callable
        Gives the setting for a value from Python, a flag or TOML, and raises TypeError, ValueError or
        AttributeError for a bad one. It returns a setting as it is.
    wanted : str
        What the message that refuses a value asks for.
    metavar : str
        What stands for the value after the flag.
    in_python : str
        The keyword's type in `help()`.
    annotation : str
        Its type for checkers, in the names of `geosynth.api.signatures`.
    shape : str
        "one" value; "names" with commas between; a "list", whose flag is repeated; "pairs" of NAME=VALUE;
        "codes", which are pairs whose repeats add up; or "combinations", which are a list of pairs.
    is_source : bool
        Whether the values are files or frames.
    """

    read: Callable[[Any], Any]
    wanted: str
    metavar: str
    in_python: str
    annotation: str
    shape: Literal["one", "names", "list", "pairs", "codes", "combinations"] = "one"
    is_source: bool = False

    @property
    def is_list(self) -> bool:
        """Whether the flag is repeated for each item."""
        return self.shape in ("list", "combinations")

    @property
    def empty(self) -> Any:
        """The setting of an option that is not given, and that states no default."""
        return None if self.shape == "one" else {} if self.shape in ("pairs", "codes") else ()


def _as_is(value: Any) -> Any:
    return value


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError
    return value


def _day(value: Any) -> str:
    """A year or a month stands for its first day."""
    return date.fromisoformat(f"{str(value).strip()}-01-01"[:10]).isoformat()


def _whole(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral | str):
        raise TypeError
    return value if isinstance(value, SavedSeed) else int(value)


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | str) or math.isnan(float(value)):
        raise TypeError
    return float(value)


def _metres_or_rule(value: Any) -> float | str:
    return value if value in RANGE_RULES else _number(value)


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise TypeError
    return bool(value)


def _names(value: Any) -> tuple[Any, ...]:
    return tuple(filter(str.strip, value.split(",")) if isinstance(value, str) else value)


def _several(value: Any) -> tuple[Any, ...]:
    """A list; or one item, which may itself be a pair (frame, column)."""
    pair = isinstance(value, tuple) and len(value) == 2 and hasattr(value[0], "geometry")
    return tuple(value) if isinstance(value, list | tuple) and not pair else (value,)


def _range(value: Any) -> tuple[float, float]:
    ends = value.split(":") if isinstance(value, str) else value
    low, high = (None if end in (None, "") else _number(end) for end in ends)
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if not low < high:
        raise ValueError
    return low, high


def _codes(value: Any) -> tuple[str, ...]:
    codes = (
        value.split(",") if isinstance(value, str) else value if isinstance(value, Collection) else [value]
    )
    return tuple(filter(None, (str(code).strip() for code in codes)))


def _combinations(value: Any) -> tuple[dict[Any, Any], ...]:
    combinations = tuple(dict(one.items()) for one in _several(value))
    if not all(combinations):
        raise ValueError
    return combinations


def _list_of(item: Kind) -> Kind:
    return replace(
        item,
        read=_several,
        in_python=f"{item.in_python}, or a list of them",
        annotation=f"{item.annotation} | Sequence[{item.annotation}]",
        shape="list",
    )


def _for_each(key: Literal["column", "name"], item: Kind) -> Kind:
    return replace(
        item,
        read=lambda pairs: {name: item.read(value) for name, value in pairs.items()},
        wanted=f"{item.wanted} for each {key}",
        metavar=f"{'COL' if key == 'column' else 'NAME'}={item.metavar}",
        in_python=f"dict of str to {item.in_python}",
        annotation=f"Mapping[str, {item.annotation}]",
        shape="pairs",
    )


SWITCH = Kind(_switch, "true or false", "", "bool", "bool")
WHOLE = Kind(_whole, "a whole number", "N", "int", "Whole")
NUMBER = Kind(_number, "a number", "NUMBER", "float", "Number")
METRES = replace(NUMBER, metavar="METRES")
METRES_OR_RULE = Kind(
    _metres_or_rule,
    "a number of metres, half, select or prior",
    "METRES",
    "float or str",
    f"Number | Literal{list(RANGE_RULES)}",
)
TEXT = Kind(_as_is, "some text", "NAME", "str", "str")
TEXTS = _list_of(TEXT)
SENTENCE = replace(TEXT, read=_text, metavar="TEXT")
COLUMN = replace(TEXT, metavar="COL")
NAMES = Kind(_names, "a list of names", "A,B", "str or list of str", "Names", "names")
CRS = Kind(_as_is, "a CRS", "CRS", "str, int or pyproj.CRS", "Crs")
DAY = Kind(_day, "a day, with the year first", "DAY", "str or datetime.date", "Day")
FOLDER = Kind(os.fspath, "a folder", "DIR", "path", "FilePath")
FOLDERS = replace(_list_of(FOLDER), read=lambda given: tuple(map(os.fspath, _several(given))), is_source=True)

# Map layers: a file, written FILE or FILE#LAYER, or a data frame or geometry.
LAYER = Kind(_as_is, "a file", "FILE", "path or GeoDataFrame", "Data", is_source=True)
LAYERS = _list_of(LAYER)
LAYER_BY_NAME = _for_each("name", LAYER)
# These may name a column too: FILE:COLUMN, FILE#LAYER:COLUMN, or a pair (file or data frame, column).
LAYER_COLUMN = replace(
    LAYER, metavar="FILE[:COL]", in_python="path, GeoDataFrame or (either, column)", annotation="DataOrColumn"
)
LAYER_COLUMNS = _list_of(LAYER_COLUMN)
LAYER_COLUMN_BY_NAME = _for_each("name", LAYER_COLUMN)

_WORD = replace(TEXT, read=lambda word: word.strip().lower(), wanted="a word")
_RANGE = Kind(_range, "a lower and a higher bound", "LOW:HIGH", "(low, high)", "Bounds")
_CODES = Kind(_codes, "some codes", "A,B", "list", "Codes")
NUMBER_BY_COLUMN = _for_each("column", NUMBER)
SENTENCE_BY_COLUMN = _for_each("column", SENTENCE)
WORD_BY_COLUMN = _for_each("column", _WORD)
RANGE_BY_COLUMN = _for_each("column", _RANGE)
CODES_BY_COLUMN = replace(_for_each("column", _CODES), shape="codes")
COMBINATIONS = Kind(
    _combinations,
    "a label for each of some columns",
    "A=X,B=Y",
    "list of dict",
    "Combinations",
    "combinations",
)
