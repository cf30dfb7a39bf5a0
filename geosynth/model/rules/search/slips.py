"""Finding the bands and nested labels that hold but for some slips, or but for a label such as "unknown".

A mark's regression sharpens an edge only while ten or more records call for it, so it would add that many
slips to every band, and to every nested label. Under CROWD slips are nobody's business, and are not repeated.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from geosynth.model.rules.by_label import Pairs, Range
from geosynth.model.rules.condition import Condition
from geosynth.model.rules.limits import Limits, just_below
from geosynth.model.rules.search.evidence import Evidence
from geosynth.model.rules.search.never import NESTED, NeverSearch, cross_table
from geosynth.protection.thresholds import CROWD, RULE_EVIDENCE, roundest
from geosynth.records import Array

# The most slips, as a share of the people outside the commonest label.
MOST_SLIPS = 0.25
# With more than FEW_SLIPS, labels may simply overlap. So the records by an edge must keep to their sides.
FEW_SLIPS, BESIDE_EDGE, SHARP = 0.05, 10, 0.8
# A label has a band only if no other's median lies between the outer ones of these quantiles of its values.
CORE = np.array([0.1, 0.5, 0.9])
MOST_BANDS = 40


def with_slips(
    evidence: Evidence, search: NeverSearch, first: int, second: int, exact: list[Condition]
) -> list[Condition | Pairs | Range]:
    """The rules between two marks, given the `exact` ones. If only one is a label, it is the first."""
    if not evidence.is_label(first) or evidence.is_time(second):
        return [*exact]
    one, other = search.sides(first, False), search.sides(second, False)
    if not evidence.is_label(second):
        may_have = second not in evidence.specification.kept and len(one.names) <= MOST_BANDS
        bands = _near_bands(search.ranking(second).by_side(one), first, second) if may_have else None
        return [bands, *exact] if bands else [*exact]
    if any(NESTED in rule.summary for rule in exact):
        return [*exact]
    counts = cross_table(one.of_people, other.of_people, (len(one.names), len(other.names)))
    near = _near_nesting(counts, first, second) or _near_nesting(counts.T, second, first)
    # Beside a soft rule, a pair that never occurs is only a slip that did not happen.
    return [near] if near else [*exact]


def _near_bands(by_level: list[Array], label: int, number: int) -> Range | None:
    """`by_level` holds the people's values in ascending order."""
    order, total = _in_order(by_level), sum(map(len, by_level))
    sizes = np.array([len(by_level[one]) for one in order])
    if len(order) < 2 or sizes.sum() < total / 2 or sizes.sum() - sizes.max() < 2 * RULE_EVIDENCE:
        return None
    low, high, known, missing = Limits.none(len(by_level))
    for below, above in pairwise(order):
        low[above] = _best_edge(by_level[below], by_level[above])
        high[below] = just_below(low[above])
    slips = np.array([((by_level[one] < low[one]) | (by_level[one] > high[one])).sum() for one in order])
    sharpness = [_sharpness(by_level[one], by_level[other], low[other]) for one, other in pairwise(order)]
    sharp = np.mean(sharpness) >= SHARP
    if slips.sum() > (MOST_SLIPS if sharp else FEW_SLIPS) * (sizes.sum() - sizes.max()):
        return None
    return Range(label, number, low, high, known, missing, slips=_weight(slips.sum(), sizes))


def _near_nesting(counts: Array, fine: int, coarse: int) -> Pairs | None:
    """A fine label that is spread over the coarse ones, such as "unknown", stays free."""
    sizes, usual = counts.sum(axis=1), counts.max(axis=1)
    tied = usual >= (1 - MOST_SLIPS) * sizes
    own = np.bincount(counts.argmax(axis=1)[tied], sizes[tied], counts.shape[1])
    slips, others = (sizes - usual)[tied].sum(), own.sum() - own.max()
    if (
        own.sum() < (1 - MOST_SLIPS) * sizes.sum()
        or others < 2 * RULE_EVIDENCE
        or slips > MOST_SLIPS * others
    ):
        return None
    possible = (np.arange(len(own)) == counts.argmax(axis=1)[:, None]) | ~tied[:, None]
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


def _in_order(by_level: list[Array]) -> list[int]:
    """The levels that keep to a part of the scale, from low to high. The widest are dropped first."""
    levels = [one for one, own in enumerate(by_level) if len(own) >= CROWD]
    quantiles = [by_level[one][np.rint(CORE * (len(by_level[one]) - 1)).astype(int)] for one in levels]
    low, median, high = np.reshape(quantiles, (-1, 3)).T
    covers = (low[:, None] <= median) & (median <= high[:, None])
    while (covered := covers.sum(axis=1)).max(initial=0) > 1:
        covers[covered.argmax()] = covers[:, covered.argmax()] = False
    return [levels[place] for place in np.argsort(median) if covered[place]]


def _best_edge(below: Array, above: Array) -> float:
    """Where the fewest of two sorted samples lie on the wrong side."""
    candidates = np.unique(np.append(below, above))
    wrong = len(below) - below.searchsorted(candidates[1:]) + above.searchsorted(candidates[1:])
    return roundest(*candidates[wrong.argmin() :][:2])
