"""Finding the marks that follow from a number or a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from geosynth import times
from geosynth.model.rules.derived import DAY, DAY_OF_YEAR, PARTS, TIME_OF_DAY, VALUE, Bands
from geosynth.model.rules.search.evidence import Evidence
from geosynth.protection.rare_values import TIME_STEPS
from geosynth.protection.thresholds import CROWD, RULE_EVIDENCE, roundest
from geosynth.records import Array

# A number can follow from another mark if it has at most so many values, as the hour or the year has.
MOST_DERIVED_VALUES = 60
# Along these parts an output has one band, but for so many more: pooled labels, or a band across midnight.
SCALES, EXTRA_BANDS = (VALUE, DAY, DAY_OF_YEAR, TIME_OF_DAY), 2


def find_bands(evidence: Evidence, column: int, sources: Sequence[int]) -> Bands | None:
    """How a mark follows from the first of the `sources` that decides it."""

    def distinct(one: int) -> int:
        return len(np.unique(evidence.table[:, one]))

    is_number, values = not evidence.specification.marks[column].levels, distinct(column)
    if values < 2 or (is_number and values > MOST_DERIVED_VALUES):
        return None
    for source in (source for source in sources if not evidence.is_dropped(column, source)):
        for part in _parts(evidence, source):
            rule = _bands_of(evidence, column, source, part)
            # Of two numbers that say the same, the later follows from the earlier.
            if rule and not (is_number and source > column and distinct(source) <= values):
                return rule
    return None


def _parts(evidence: Evidence, source: int) -> list[str]:
    """What another mark can follow in this one."""
    if kind := evidence.specification.marks[source].time:
        return [TIME_OF_DAY] if kind == times.CLOCK else [part for part in PARTS if part != VALUE]
    return [] if evidence.is_label(source) else [VALUE]


def _bands_of(evidence: Evidence, column: int, source: int, part: str) -> Bands | None:
    # Along the codes of a period, an output such as the season may come back in any number of bands.
    is_scale = part in SCALES and not evidence.is_calendar(source)
    for table in evidence.first_look, evidence.table:
        runs = _runs(PARTS[part](table[:, source]), table[:, column])
        if runs is None:
            return None
        first, last, outputs = runs
        if is_scale and len(outputs) > len(np.unique(outputs)) + EXTRA_BANDS:
            return None
    key, own = PARTS[part](evidence.of_people[:, source]), evidence.of_people[:, column]
    known = ~np.isnan(key)
    large = np.bincount(np.searchsorted(first, key[known], "right") - 1, minlength=len(first)) >= CROWD
    # A short run is a pooled label's and is left out, unless it lies inside a band: then it breaks the rule.
    inside = ~large[1:-1] & (outputs[:-2] == outputs[2:])
    counts = np.unique(own[known], return_counts=True)[1]
    information = counts @ np.log(counts.sum() / counts) - len(outputs) * np.log(max(len(np.unique(key)), 2))
    if inside.any() or len(np.unique(outputs[large])) < 2 or information < RULE_EVIDENCE:
        return None
    gaps = zip(last[large][:-1], first[large][1:], strict=True)
    edges = np.array([_edge(below, above, part) for below, above in gaps])
    return Bands(
        column, source, part, edges, outputs[large], *_common(own[~known] if (~known).any() else own)
    )


def _runs(key: Array, outputs: Array) -> tuple[Array, Array, Array] | None:
    """The first and last key and the output of each run; None if one key has two outputs."""
    order = np.argsort(key)[: np.isfinite(key).sum()]
    key, outputs = key[order], outputs[order]
    changes = np.diff(np.nan_to_num(outputs, nan=np.finfo(float).min)) != 0
    if not len(key) or (changes & (np.diff(key) == 0)).any():
        return None
    starts, ends = np.append(True, changes), np.append(changes, True)
    return key[starts], key[ends], outputs[starts]


def _edge(below: float, above: float, part: str) -> float:
    """Where a band starts, between the last record of one and the first of the next."""
    candidates: Iterator[float] = iter(())
    if part == DAY:
        candidates = (float(times.start_of(np.array(above), unit)) for unit in "YM")
    elif part == TIME_OF_DAY:
        candidates = (above // step * step for step in TIME_STEPS)
    return next((edge for edge in candidates if edge > below), roundest(below, above))


def _common(outputs: Array) -> tuple[Array, Array]:
    """The outputs that enough people have, or else the commonest, with their counts."""
    distinct, counts = np.unique(outputs, return_counts=True)
    kept = counts >= min(CROWD, counts.max())
    return distinct[kept], counts[kept]
