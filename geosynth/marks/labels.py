"""Clean a column of labels: one level for each thing meant, in an order that owes nothing to the rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd

from geosynth.errors import Note
from geosynth.io.names import fold, tidy
from geosynth.io.read.table import ValueLabels
from geosynth.records import Array

Level = str | int | float | bool | None

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_NUMBER = re.compile(r"[-+]?[0-9]{1,15}([.,][0-9]+)?")
_TRUTH = {"true": True, "false": False}
_LIST_SEPARATORS = ";|,+"
# Numbers, and bands as pandas and R cut them, have commas and are no lists.
_NO_LIST = re.compile(rf"{_NUMBER.pattern}|\(.*,.*\]|\[.*,.*\)")
SPLIT_LISTS = "Split it into one column of yes and no for each item, and name those instead."


@dataclass(frozen=True)
class Labels:
    """A cleaned column: `levels[codes]`. `respelt` counts records whose label was written another way.

    `has_parents` is as in `Categorical`.
    """

    codes: Array
    levels: tuple[Level, ...]
    dtype: str
    ordered: bool = False
    respelt: int = 0
    has_parents: bool = False

    def as_numbers(self) -> Array | None:
        """Each record's label as a number, if the labels are numbers."""
        texts = [None if level is None else spell(level) for level in self.levels]
        if not any(texts) or not all(text is None or _NUMBER.fullmatch(text) for text in texts):
            return None
        numbers = [np.nan if text is None else float(text.replace(",", ".")) for text in texts]
        return np.array(numbers)[self.codes]


def to_level(value: Any) -> Level:
    """A cell as a JSON scalar. Only an empty cell is missing: "NA" and "None" are labels."""
    if isinstance(value, np.floating):
        value = float(str(value))  # A float32 keeps the digits that it shows.
    elif isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        value = value.item()
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return None
    if isinstance(value, bool | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    return tidy(value) or None


def spell(level: Level) -> str:
    """A level as text, with no ".0" on a whole number."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def label_keys(value: Any) -> tuple[str, ...]:
    """What identifies a label, then what is left of it once a file has changed its type."""
    level = to_level(value)
    if level is None:
        return ("",)
    text = fold(spell(level))
    if text in _TRUTH:
        return text, str(int(_TRUTH[text]))
    if _NUMBER.fullmatch(text):
        return text, spell(float(text.replace(",", ".")))
    # A CSV file guards text that looks like a formula with an apostrophe.
    return text, text.removeprefix("'")


def in_words(column: pd.Series, labels: ValueLabels) -> pd.Series:
    """A column of codes as their value labels, in the codes' order. A code without one stands for itself."""
    codes = sorted(column.dropna().unique())
    shown = {code: labels.words.get(code) or spell(to_level(code)) for code in codes}
    kind = pd.CategoricalDtype(list(dict.fromkeys(shown.values())), labels.ordered)
    return column.astype(object).map(shown).astype(kind)


def clean_labels(column: pd.Series, typed: bool = True) -> Labels:
    """Merge spellings and sort the levels. Text from a file without types (`typed`) may be integers."""
    positions, distinct = pd.factorize(column)
    found = [to_level(value) for value in distinct]
    found = _one_type(found if typed else _infer(found))
    counts = np.bincount(positions[positions >= 0], minlength=len(found))
    merged = _commonest_spellings(found, counts)
    present = {level for level in merged if level is not None}
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    levels: list[Level]
    if declared:
        rank = np.argsort(column.cat.categories.get_indexer(distinct))
        levels = list(dict.fromkeys(merged[i] for i in rank if merged[i] is not None))
    else:
        levels = [*sorted(present)]
    code = {level: place for place, level in enumerate([*levels, None])}
    places = np.array([code[level] for level in (*merged, None)], dtype=np.int64)
    codes = places[positions]
    # Beyond the commonest way of writing each level, padding included.
    most = np.zeros(len(levels) + 1, dtype=np.int64)
    np.maximum.at(most, places[:-1], counts)
    respelt = int((codes < len(levels)).sum() - most[:-1].sum())
    dtype = "category" if declared else _dtype(str(column.dtype) if typed else "", levels)
    if (codes == len(levels)).any():
        levels.append(None)
    return Labels(codes, tuple(levels), dtype, declared and bool(column.cat.ordered), respelt)


def typed_levels(texts: list[str]) -> tuple[list[Level], str]:
    """Texts as the integers or booleans that they all spell, if they do; and the pandas type for them."""
    levels = _infer([*texts]) if texts else []
    levels = levels if len(set(levels)) == len(texts) else [*texts]
    return levels, _dtype("", levels)


def hold_lists(levels: Sequence[Level]) -> bool:
    """Whether labels are lists, such as "cough;fever", whose items also stand alone or in other positions.

    The parts of "Smith, John" or "Black, non-Hispanic" keep their positions.
    """
    texts = [level.casefold() for level in levels if isinstance(level, str) and not _NO_LIST.fullmatch(level)]
    for separator in _LIST_SEPARATORS:
        cells = [
            [item for part in text.split(separator) if (item := part.strip(" []{}()'\""))] for text in texts
        ]
        lists = [cell for cell in cells if len(cell) > 1]
        moving = {cell[0] for cell in lists} & {item for cell in lists for item in cell[1:]}
        free = moving | {cell[0] for cell in cells if len(cell) == 1}
        if len(lists) >= 3 and moving and np.mean([item in free for cell in lists for item in cell]) > 2 / 3:
            return True
    return False


def note_of_lists(labels: Labels, name: str) -> list[Note]:
    text = f"'{name}' seems to hold lists. Each combination counts as one label, and rare ones are pooled."
    return [Note(f"{text} {SPLIT_LISTS}", warning=True)] if hold_lists(labels.levels) else []


def _infer(levels: list[Level]) -> list[Level]:
    """Integers or booleans, if all labels can be written back from those unchanged (007 cannot)."""
    texts = [str(level) for level in levels if level is not None]
    # pandas writes whole numbers as 1.0 and 2.0 as soon as one is missing.
    ending = ".0" if all(text.endswith(".0") for text in texts) else ""
    if all(_INTEGER.fullmatch(text.removesuffix(ending)) for text in texts):
        return [None if level is None else int(str(level).removesuffix(ending)) for level in levels]
    if all(text.lower() in _TRUTH for text in texts):
        return [_TRUTH.get(str(level).lower()) for level in levels]
    return levels


def _one_type(levels: list[Level]) -> list[Level]:
    kinds = {type(level) for level in levels if level is not None}
    if len(kinds) <= 1:
        return levels
    if kinds == {int, float}:
        return [None if level is None else float(level) for level in levels]
    return [None if level is None else spell(level) for level in levels]


def _commonest_spellings(levels: list[Level], counts: Array) -> list[Level]:
    totals: dict[str, int] = {}
    for level, count in zip(levels, counts, strict=True):
        if isinstance(level, str):
            totals[level] = totals.get(level, 0) + count
    best: dict[str, str] = {}
    for text in sorted(totals, key=lambda text: (-totals[text], text)):
        best.setdefault(text.casefold(), text)
    return [best[level.casefold()] if isinstance(level, str) else level for level in levels]


def _dtype(own: str, levels: list[Level]) -> str:
    if re.fullmatch(r"(u?int|float)\d+|bool|boolean|string", own, flags=re.IGNORECASE):
        return own
    kinds: dict[type, str] = {bool: "bool", int: "int64", float: "float64"}
    return kinds.get(type(levels[0]), "str") if levels else "str"
