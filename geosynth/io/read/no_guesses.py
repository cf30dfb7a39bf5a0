"""Refusals for `--epsilon`, under which no record's reading may hang on another record.

The usual reading looks at a whole file or column to settle its encoding, its decimal mark, the order of a
date and much else. One record can tip such a guess, and so change what all the others are counted as. A
private release therefore takes a reading only if an option states it, or if every cell agrees with it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geosynth.errors import InputError, Note
from geosynth.io.read.code_pages import GuessedEncoding
from geosynth.io.read.dates import has_either_order
from geosynth.io.read.day_numbers import kinds_of_number
from geosynth.io.read.moments import COLON, DATED, Moments, as_text
from geosynth.io.read.numbers import Numbers

_PLAIN_CLOCK = r"(?i)\d{1,2}([:h]\d\d|\s*[ap]\.?m)"


def must_not_guess(what: str, remedy: str) -> InputError:
    return InputError(f"With --epsilon, {what} must not be guessed from the records. {remedy}")


def require_encoding(notes: Sequence[Note]) -> None:
    if any(isinstance(note, GuessedEncoding) for note in notes):
        raise must_not_guess("the encoding of a file that is not UTF-8", "Give --encoding, such as cp1252.")


def require_decimal_mark(numbers: Numbers, name: str) -> None:
    if numbers.guessed:
        remedy = "Give --decimal . or --decimal , and write the whole column with that mark."
        raise must_not_guess(f"the decimal mark of '{name}'", remedy)


def require_plain_dates(column: pd.Series, name: str, order: str | None) -> None:
    if column.dtype.kind in "mM":
        return
    if order is None and has_either_order(column):
        remedy = "Give --date-order dmy or --date-order mdy."
        raise must_not_guess(f"which comes first in the dates of '{name}'", remedy)
    if len(kinds_of_number(as_text(column))) > 1:
        remedy = "Write them like 2024-03-31, or name any code for unknown with --missing."
        raise must_not_guess(f"what the numbers in '{name}' count", remedy)


def require_plain_form(column: pd.Series, name: str, read: Moments) -> None:
    """Dates with no time of day alone among them, or times of day that can be nothing else."""
    if column.dtype.kind == "m":
        return
    is_clock = as_text(column).str.match(_PLAIN_CLOCK).to_numpy(bool, na_value=False)
    is_plain = {DATED: not is_clock.any(), COLON: is_clock[np.isfinite(read.values)].all()}
    if not is_plain.get(read.form):
        remedy = "Write the whole column as dates, or as times of day like 14:37."
        raise must_not_guess(f"how the times in '{name}' are written", remedy)
