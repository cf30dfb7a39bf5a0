"""Finding the bands and nested labels that hold but for some slips, or but for a label such as "unknown".

A mark's regression sharpens an edge only while ten or more records call for it, so it would add that many
slips to every band, and to every nested label. Under CROWD slips are nobody's business, and are not repeated.
`table` holds a row of each person.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from geosynth.model.rules.by_label import Pairs, Range
from geosynth.model.rules.condition import Condition
from geosynth.model.rules.limits import Limits, just_below
from geosynth.model.rules.search.evidence import Evidence
from geosynth.model.rules.search.never import NESTED, cross_table
from geosynth.protection.thresholds import CROWD, RULE_EVIDENCE, roundest
from geosynth.records import Array

# The most slips, as a share of the people outside the commonest label.
MOST_SLIPS = 0.25
# With more than FEW_SLIPS, labels may simply overlap. So the records by an edge must keep to their sides.
FEW_SLIPS, BESIDE_EDGE, SHARP = 0.05, 10, 0.8
# A label has a band only if no other's median lies between these quantiles of its values.
CORE = 0.1, 0.9
MOST_BANDS = 40


def with_slips(
    evidence: Evidence, first: int, second: int, exact: list[Condition]
) -> list[Condition | Pairs | Range]:
    """The rules between two marks, given the `exact` ones. If only one is a label, it is the first."""
    table, marks = evidence.of_people, evidence.specification.marks
    shape = marks[first].levels, marks[second].levels
    if not evidence.is_label(first) or evidence.is_time(second):
        return [*exact]
    if not evidence.is_label(second):
        drawn = second not in evidence.specification.kept
        bands = find_near_bands(table, first, second, shape[0]) if drawn else None
        return [bands, *exact] if bands else [*exact]
    if any(NESTED in rule.summary for rule in exact):
        return [*exact]
    near = find_near_nesting(table, first, second, shape) or find_near_nesting(
        table, second, first, shape[::-1]
    )
    # Beside a soft rule, a pair that never occurs is only a slip that did not happen.
    return [near] if near else [*exact]


def find_near_bands(table: Array, label: int, number: int, levels: int) -> Range | None:
    if levels > MOST_BANDS:
        return None
    level, values = table[~np.isnan(table[:, number])][:, [label, number]].T
    by_level = {one: np.sort(values[level == one]) for one in range(levels) if (level == one).sum() >= CROWD}
    order = _in_order(by_level)
    sizes = np.array([len(by_level[one]) for one in order])
    if len(order) < 2 or sizes.sum() < len(values) / 2 or sizes.sum() - sizes.max() < 2 * RULE_EVIDENCE:
        return None
    low, high, known, missing = Limits.none(levels)
    for below, above in pairwise(order):
        low[above] = _best_edge(by_level[below], by_level[above])
        high[below] = just_below(low[above])
    slips = np.array([((by_level[one] < low[one]) | (by_level[one] > high[one])).sum() for one in order])
    sharpness = [_sharpness(by_level[one], by_level[other], low[other]) for one, other in pairwise(order)]
    sharp = np.mean(sharpness) >= SHARP
    if slips.sum() > (MOST_SLIPS if sharp else FEW_SLIPS) * (sizes.sum() - sizes.max()):
        return None
    return Range(label, number, low, high, known, missing, slips=_weight(slips.sum(), sizes))


def find_near_nesting(table: Array, fine: int, coarse: int, shape: tuple[int, int]) -> Pairs | None:
    """A fine label that is spread over the coarse ones, such as "unknown", stays free."""
    counts = cross_table(table[:, fine].astype(int), table[:, coarse].astype(int), shape)
    sizes, usual = counts.sum(axis=1), counts.max(axis=1)
    tied = usual >= (1 - MOST_SLIPS) * sizes
    own = np.bincount(counts.argmax(axis=1)[tied], sizes[tied], shape[1])
    slips, others = (sizes - usual)[tied].sum(), own.sum() - own.max()
    if own.sum() < (1 - MOST_SLIPS) * len(table) or others < 2 * RULE_EVIDENCE or slips > MOST_SLIPS * others:
        return None
    possible = (np.arange(shape[1]) == counts.argmax(axis=1)[:, None]) | ~tied[:, None]
    return Pairs(fine, coarse, possible, nested=True, slips=_weight(slips, own))


def _weight(slips: int, sizes: Array) -> float:
    """The factor on the odds of leaving one's band at which bands of these `sizes` expect so many slips."""
    if slips < CROWD:
        return 0.0
    inside = sizes / sizes.sum()

    def expected(weight: float) -> float:
        return float(sizes @ (weight * (1 - inside) / (inside + weight * (1 - inside) + 1e-12)))

    return float(brentq(lambda weight: expected(weight) - slips, 0, 1))


def _sharpness(below: Array, above: Array, edge: float) -> float:
    """Of two labels' records that lie nearest to their edge, the share on their own side."""
    distance = np.append(edge - below, above - edge)
    right = np.append(below < edge, above >= edge)
    sides = np.append(below, above) < edge
    reaches = [np.sort(np.abs(distance[side]))[:BESIDE_EDGE].max(initial=0) for side in (sides, ~sides)]
    return float(right[np.abs(distance) <= np.where(sides, *reaches)].mean())


def _in_order(by_level: dict[int, Array]) -> list[int]:
    """The levels that keep to a part of the scale, from low to high. The widest are dropped first."""
    medians = {one: float(np.median(own)) for one, own in by_level.items()}
    cores = {one: np.quantile(own, CORE) for one, own in by_level.items()}
    while medians:
        covered = {
            one: sum(cores[one][0] <= median <= cores[one][1] for median in medians.values())
            for one in medians
        }
        if covered[widest := max(covered, key=covered.__getitem__)] <= 1:
            break
        del medians[widest]
    return sorted(medians, key=medians.__getitem__)


def _best_edge(below: Array, above: Array) -> float:
    """Where the fewest of two sorted samples lie on the wrong side."""
    candidates = np.unique(np.append(below, above))
    wrong = len(below) - below.searchsorted(candidates[1:]) + above.searchsorted(candidates[1:])
    return roundest(*candidates[wrong.argmin() :][:2])
