"""Labels for `--epsilon`. The usual reading merges spellings and guesses a type, from all the records."""

import numpy as np
import pandas as pd

from geosynth.marks.labels import Labels, spell, to_level


def as_written(column: pd.Series) -> Labels:
    """Each cell's own text, tidied. No spellings are merged, and no type is guessed."""
    if column.dtype == object:  # where True and 1 would count as one value, spelt as the first is
        column = column.map(_text)
    positions, distinct = pd.factorize(column)
    texts, codes = np.unique([*map(_text, distinct), ""], return_inverse=True)
    # The empty text sorts first, and stands for missing, which comes last.
    return Labels((codes[positions] - 1) % len(texts), (*texts[1:].tolist(), None), "str")


def _text(cell: object) -> str:
    level = to_level(cell)
    return "" if level is None else spell(level)
