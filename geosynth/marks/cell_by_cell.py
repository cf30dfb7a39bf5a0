"""Reading for `--epsilon`, where no cell's meaning may hang on another record.

The usual reading looks at a whole column to merge spellings, and to guess codes for unknown, the decimal mark
and the order of a date. One record can tip such a guess, and so change what all the others are counted as.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geosynth.errors import InputError, Note
from geosynth.io.read.code_pages import GuessedEncoding
from geosynth.io.read.dates import has_either_order
from geosynth.marks.labels import Labels, spell, to_level


def as_written(column: pd.Series) -> Labels:
    """Each cell's own text, tidied. No spellings are merged, and no type is guessed."""
    if column.dtype == object:  # where True and 1 would count as one value, spelt as the first is
        column = column.map(_text)
    positions, distinct = pd.factorize(column)
    texts, codes = np.unique([*map(_text, distinct), ""], return_inverse=True)
    # The empty text sorts first, and stands for missing, which comes last.
    return Labels((codes[positions] - 1) % len(texts), (*texts[1:].tolist(), None), "str")


def require_date_order(column: pd.Series, name: str, order: str | None) -> None:
    if order is None and has_either_order(column):
        raise _must_state(
            f"which comes first in the dates of '{name}'", "--date-order dmy or --date-order mdy"
        )


def require_decimal_mark(guessed: bool, name: str) -> None:
    if guessed:
        remedy = "--decimal . or --decimal , and write the whole column with that mark"
        raise _must_state(f"the decimal mark of '{name}'", remedy)


def require_encoding(notes: Sequence[Note]) -> None:
    if any(isinstance(note, GuessedEncoding) for note in notes):
        raise _must_state("the encoding of a file that is not UTF-8", "--encoding, such as cp1252")


def _text(cell: object) -> str:
    level = to_level(cell)
    return "" if level is None else spell(level)


def _must_state(what: str, remedy: str) -> InputError:
    return InputError(f"With --epsilon, {what} must not be guessed from the records. Give {remedy}.")
