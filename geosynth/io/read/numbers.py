"""Read numbers written as text, with either decimal mark, and limits such as <2.0."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geosynth.errors import InputError, Note
from geosynth.records import Array

# Floats hold every whole number below this, and not those above.
EXACT_IN_FLOATS = 2**53

_GAP = " \xa0\u202f\u2009'\u2019"
_PADDING = " \t\r\n\xa0\u202f\u200b\ufeff'"
_UNITS = "$\u20ac\xa3\xa5%\xb0"
# What programs and people write for no value, in lower case.
_BLANKS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "<na>", "<null>", "\\n", "--", *".-?")
# How people write that only a limit is known, and the sign that is released. A plus follows the number.
_SIGNS = {"<=": "<=", "=<": "<=", "\u2264": "<=", "\u2266": "<=", "<": "<", "\uff1c": "<"}
_SIGNS |= {">=": ">=", "=>": ">=", "\u2265": ">=", "\u2267": ">=", ">": ">", "\uff1e": ">", "+": ">="}
_BEFORE = "|".join(sign for sign in _SIGNS if sign != "+")


@dataclass(frozen=True)
class Numbers:
    """A parsed column.

    Attributes
    ----------
    values : float array
        NaN where empty or unreadable.
    unreadable : bool array
        Cells that hold something, but not a number.
    mark : str or None
        The decimal mark, if the column proves it.
    """

    values: Array
    unreadable: Array
    mark: str | None = None
    notes: tuple[Note, ...] = ()


def parse_numbers(
    column: pd.Series, name: str, decimal: str | None = None, hint: str | None = None
) -> Numbers:
    """Numbers from a column of any type.

    `decimal` is the user's word on the mark. `hint` is the mark of the rest of the file, and settles
    only a column in which every value, like 1.234, can be read both ways.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if column.dtype.kind in "mM":
        raise InputError(f"The column '{name}' holds dates or times, not numbers. Use --period {name}=year.")
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        infinite = np.isinf(values)
        values[infinite] = np.nan
        return Numbers(values, infinite)
    if column.dtype != object:
        return _from_text(column, name, decimal, hint)
    # A sheet mixes true numbers, whose mark is not in doubt, with text.
    is_text = np.array([isinstance(cell, str) for cell in column], dtype=bool)
    text = _from_text(column.where(is_text, ""), name, decimal, hint)
    values = text.values.copy()
    values[~is_text] = [float_or_nan(cell) for cell in column[~is_text]]
    unreadable = text.unreadable | (~is_text & column.notna().to_numpy() & ~np.isfinite(values))
    return Numbers(np.where(unreadable, np.nan, values), unreadable, text.mark, text.notes)


def split_signs(column: pd.Series) -> tuple[pd.Series, Array]:
    """The column without the signs of limits such as <2.0 or 90+, and each cell's sign or an empty text."""
    signs = np.zeros(len(column), "U2")
    if column.dtype.kind in "biufmM":
        return column, signs
    text = column.astype("string[pyarrow]").str.strip(_PADDING)
    rows = text.str.contains(rf"^(?:{_BEFORE})|\+$").to_numpy(bool, na_value=False)
    if not rows.any():
        return column, signs
    parts = text[rows].astype(object).str.extract(rf"(?s)^({_BEFORE}|)(.*?)(\+?)$")
    is_limit = (parts[0] + parts[2]).isin(_SIGNS) & parts[1].str.contains(r"\d")
    rows = np.flatnonzero(rows)[is_limit.to_numpy(bool)]
    parts, column = parts[is_limit.to_numpy(bool)], column.astype(object)
    signs[rows], column.iloc[rows] = (parts[0] + parts[2]).map(_SIGNS), parts[1].to_numpy()
    return column, signs


def float_or_nan(cell: object) -> float:
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return np.nan


def exact_integers(column: pa.ChunkedArray) -> Any:
    """Integers with nulls. By default they become floats, in which codes of over 15 digits merge."""
    return pd.arrays.IntegerArray(column.fill_null(0).to_numpy().copy(), column.is_null().to_numpy().copy())


def both_ways(column: pd.Series) -> tuple[Array, Array, Array]:
    """Each cell's value with a decimal point and with a decimal comma, or NaN; and whether it is blank."""
    text = pc.utf8_trim(pc.fill_null(pa.array(column.astype("string[pyarrow]")), ""), _PADDING)
    blank = np.asarray(pc.is_in(pc.utf8_lower(text), pa.array(_BLANKS, text.type)))
    if pc.any(is_full_width := pc.match_substring_regex(text, "[\uff10-\uff19]")).as_py():
        text = pc.if_else(is_full_width, pc.utf8_normalize(text, "NFKC"), text)
    text = _plain_signs(text)
    return _read(text, ".", ","), _read(text, ",", "."), blank


def _from_text(column: pd.Series, name: str, decimal: str | None, hint: str | None) -> Numbers:
    dot, comma, blank = both_ways(column)
    only_dot = int((np.isfinite(dot) & np.isnan(comma)).sum())
    only_comma = int((np.isnan(dot) & np.isfinite(comma)).sum())
    doubtful = np.isfinite(dot) & np.isfinite(comma) & (dot != comma)
    # One slip of the keyboard does not unsettle a column.
    proven = "." if only_dot > 10 * only_comma else "," if only_comma > 10 * only_dot else None
    # The option is for the file, but a column that is mostly proof (a geocoder's, say) speaks for itself.
    plain = proven is not None and max(only_dot, only_comma) > doubtful.sum()
    mark = proven if plain else decimal or proven or (None if only_dot else hint)
    notes = []
    if doubtful.any() and mark is None:
        raise InputError(
            f"The numbers in '{name}' can be read two ways, as 1,234 or 1.234 can. "
            "Give the decimal mark: --decimal . or --decimal ,"
        )
    if doubtful.any() and not (decimal or proven):
        said = f"'{name}' was read with '{mark}' as its decimal mark, like the rest of the file."
        # Plain 1.234 in a file of decimal points is no news.
        if mark == "," or (np.abs(dot) > np.abs(comma)).any():
            notes.append(Note(f"{said} If that is wrong, give --decimal."))
    values, other = (comma, dot) if mark == "," else (dot, comma)
    # A value that can be read only one way is read that way: coordinates often come from another program.
    values = np.where(np.isnan(values), other, values)
    return Numbers(values, np.isnan(values) & ~blank, proven, tuple(notes))


def _plain_signs(text: pa.Array) -> pa.Array:
    """Drop currency, per cent and degree signs, and write each kind of minus as a leading hyphen."""
    if not pc.any(pc.match_substring_regex(text, f"[{_UNITS}(\u2212\u2013]|-$")).as_py():
        return text
    for pattern, plain in (
        ("[\u2212\u2013]", "-"),
        # Between two digits, as in 12€50 or 41°38, a sign is no mere unit.
        (f"^([-+(]?)[{_GAP}]?[{_UNITS}][{_GAP}]?", r"\1"),
        (f"[{_GAP}]?[{_UNITS}][{_GAP}]?([-)]?)$", r"\1"),
        (r"^\((.+)\)$", r"-\1"),
        (r"^(.*\d)-$", r"-\1"),
    ):
        text = pc.replace_substring_regex(text, pattern, plain)
    return text


def _read(text: pa.Array, mark: str, other: str) -> Array:
    """The values if `mark` is the decimal mark, and `other` or a gap parts thousands (or lakhs)."""
    grouped = rf"[1-9]\d{{0,2}}([{other}{_GAP}]\d{{3}})+|[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}}"
    pattern = rf"^[-+]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d{{1,2}})?$"
    valid = pc.match_substring_regex(text, pattern)
    digits = pc.filter(text, valid)
    if pc.any(pc.match_substring_regex(digits, f"[{other}{_GAP}+]")).as_py():
        digits = pc.replace_substring_regex(digits, f"[{other}{_GAP}+]", "")
    values = np.full(len(text), np.nan)
    values[np.asarray(valid)] = np.asarray(pc.cast(pc.replace_substring(digits, ",", "."), pa.float64()))
    return values
