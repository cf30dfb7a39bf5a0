"""Finding the labels that are common enough to be released, in all columns at once."""

from collections.abc import Sequence

from geosynth.marks.columns import Column
from geosynth.marks.labels import label_keys, typed_levels
from geosynth.marks.schema import Categorical
from geosynth.methods.private.measuring import weights
from geosynth.methods.private.measuring.asking import Respondent
from geosynth.protection.rare_labels import OTHER

MOST_LABELS = 200
MOST_ROUNDS = 3
# The last round is held only if this share of the records lacks a label, and so many scales of the noise.
LACKING_SHARE, LACKING_SCALES = 0.08, 3


def usual_weight(columns: int) -> float:
    """Of the search for the labels of so many columns, without its last round."""
    return weights.COMMON_LABELS * columns * (columns > 1) + weights.RARER_LABELS * (columns > 0)


def find_labels(
    curator: Respondent, places: Sequence[int], unit: float, ease: float, delta: float, size: float
) -> dict[int, list[str]]:
    """By column. `unit` is the epsilon of a weight of one, and `size` about the number of records.

    A record names only one label in a round. So among several columns a cheap round first lists the
    commonest, which leaves the records free to name their rarer ones.
    """
    found: dict[int, list[str]] = {place: [] for place in places}

    def seek(which: str, weight: float) -> None:
        for place, more in curator.labels(
            f"labels: {which}", unit * weight, delta / MOST_ROUNDS, found
        ).items():
            found[place] += more

    if len(places) > 1:
        seek("the commonest", ease * weights.COMMON_LABELS * len(places))
    if places:
        seek("rarer ones", weights.RARER_LABELS)
        (lacking,), scale = curator.unlisted("labels: records left", unit * ease * weights.LABELS_LEFT, found)
        if lacking > max(LACKING_SHARE * size, LACKING_SCALES * scale):
            seek("the last", weights.RARER_LABELS + weights.LAST_LABELS * len(places))
    return {place: _one_spelling(texts)[:MOST_LABELS] for place, texts in found.items()}


def _one_spelling(texts: Sequence[str]) -> list[str]:
    """Of labels that differ only in case, the first."""
    spellings: dict[str, str] = {}
    for text in texts:
        spellings.setdefault(label_keys(text)[0], text)
    return list(spellings.values())


def with_other(column: Column, texts: Sequence[str], in_order: bool) -> tuple[Categorical, int]:
    """The mark, and the code for all further labels: "Other" among words, and missing among numbers."""
    levels, dtype = typed_levels([text for text in texts if text])
    levels = levels if in_order else sorted(levels)  # type: ignore[type-var]
    if dtype != "str":
        levels.append(None)
        return Categorical(column.name, tuple(levels), dtype=dtype, column=column.typed), len(levels) - 1
    keys = [label_keys(level)[0] for level in [*levels, OTHER]]
    code = keys.index(keys[-1])
    levels += [OTHER] * (code == len(levels)) + [None] * ("" in texts)
    return Categorical(column.name, tuple(levels), dtype=dtype, column=column.typed), code
