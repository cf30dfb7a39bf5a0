"""The rows of a partial synthesis beside the real ones: whose each is, and what came back unchanged."""

from collections.abc import Sequence

import numpy as np

from geosynth.errors import InputError
from geosynth.pipeline.reading.study import Study
from geosynth.records import LOCATION, Array, Records

# A column is as good as real if over this share of its values come back, leaving aside the commonest one.
NEARLY_ALL = 0.9


def pair_rows(study: Study, replicate: Records, kept: Sequence[str]) -> Array:
    """The real record behind each row. Those that agree in all that was kept are paired in their order."""

    def keys(records: Records) -> Array:
        table = records.table[:, [name in kept for name in study.marks.names]]
        return np.column_stack([table, records.xy.round(2)]) if LOCATION in kept else table

    real, made = keys(study.records), keys(replicate)
    first, second = np.lexsort(real.T), np.lexsort(made.T)
    if len(real) != len(made) or not np.allclose(real[first], made[second], rtol=1e-6, equal_nan=True):
        raise InputError(
            f"A replicate does not hold the real records' own {', '.join(kept)}, so it is not the partial "
            "synthesis that --synthesize describes. Name every column that was changed."
        )
    pairing = np.empty(len(real), int)
    pairing[second] = first
    return pairing


def is_shuffled(study: Study, replicates: Sequence[Records], kept: Sequence[str]) -> bool:
    """Whether the rows are not in the order of the real ones."""
    return any((np.diff(pair_rows(study, one, kept)) < 0).any() for one in replicates)


def real_too(study: Study, replicate: Records, kept: Sequence[str]) -> list[str]:
    """The synthesised marks that the `kept` ones leave no choice, such as a band of a real age."""
    names, real = list[str](), study.records.table[pair_rows(study, replicate, kept)]
    for name, own, made in zip(study.marks.names, real.T, replicate.table.T, strict=True):
        _, value, counts = np.unique(own, return_inverse=True, return_counts=True)
        same = np.isclose(own, made, rtol=1e-12, atol=1e-7, equal_nan=True)[value != counts.argmax()]
        if name not in kept and same.sum() > NEARLY_ALL * len(same):
            names.append(name)
    return names
