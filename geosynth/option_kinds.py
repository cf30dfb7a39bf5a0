"""The kinds of value that an option can take, each with its reader and its names."""

import math
import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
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
        What the message that refuses a value asks for, and the type in `help()`.
    annotation : str
        The type of the Python keyword, in the names of `geosynth.api.signatures`.
    metavar : str
        What stands for the value after the flag.
    shape : str
        "one" value; "names" with commas between; a "list", whose flag is repeated; "pairs" of NAME=VALUE;
        "codes", which are pairs whose repeats add up; or "combinations", which are a list of pairs.
    is_source : bool
        Whether the values are files or frames.
    """

    read: Callable[[Any], Any]
    wanted: str
    annotation: str
    metavar: str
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
    annotation = f"{item.annotation} | Sequence[{item.annotation}]"
    wanted = f"{item.wanted}, or a list of them"
    return replace(item, read=_several, wanted=wanted, annotation=annotation, shape="list")


def _for_each(key: Literal["column", "name"], item: Kind) -> Kind:
    return replace(
        item,
        read=lambda pairs: {name: item.read(value) for name, value in pairs.items()},
        wanted=f"{item.wanted} for each {key}",
        annotation=f"Mapping[str, {item.annotation}]",
        metavar=f"{'COL' if key == 'column' else 'NAME'}={item.metavar}",
        shape="pairs",
    )


SWITCH = Kind(_switch, "true or false", "bool", "")
WHOLE = Kind(_whole, "a whole number", "Whole", "N")
NUMBER = Kind(_number, "a number", "Number", "NUMBER")
METRES = replace(NUMBER, metavar="METRES")
METRES_OR_RULE = Kind(
    _metres_or_rule,
    "a number of metres, half, select or prior",
    f"Number | Literal{[*RANGE_RULES]}",
    "METRES",
)
TEXT = Kind(_as_is, "a string", "str", "NAME")
TEXTS = _list_of(TEXT)
NAMES = Kind(_names, "a list of names", "Names", "A,B", "names")
COLUMN = Kind(_as_is, "a column's name", "str", "COL")
CRS = Kind(_as_is, "a CRS", "Crs", "CRS")
FOLDER = Kind(os.fspath, "a folder", "FilePath", "DIR")

# Map layers: a file, written FILE or FILE#LAYER, or a data frame or geometry.
LAYER = Kind(_as_is, "a layer", "Data", "FILE", is_source=True)
LAYERS = _list_of(LAYER)
LAYER_BY_NAME = _for_each("name", LAYER)
# These may name a column too: FILE:COLUMN, FILE#LAYER:COLUMN, or a pair (file or data frame, column).
LAYER_COLUMN = Kind(_as_is, "a layer or (layer, column)", "DataOrColumn", "FILE[:COL]", is_source=True)
LAYER_COLUMNS = _list_of(LAYER_COLUMN)
LAYER_COLUMN_BY_NAME = _for_each("name", LAYER_COLUMN)

NUMBER_BY_COLUMN = _for_each("column", NUMBER)
WORD_BY_COLUMN = _for_each("column", Kind(lambda word: word.strip().lower(), "a word", "str", "NAME"))
RANGE_BY_COLUMN = _for_each("column", Kind(_range, "a lower and a higher bound", "Bounds", "LOW:HIGH"))
CODES_BY_COLUMN = replace(_for_each("column", Kind(_codes, "some codes", "Codes", "A,B")), shape="codes")
COMBINATIONS = Kind(
    _combinations, "a label for each of some columns", "Combinations", "A=X,B=Y", "combinations"
)
