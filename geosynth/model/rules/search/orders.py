"""Finding that one number or time is never above another."""

import numpy as np

from geosynth import times
from geosynth.model.rules.limits import Order
from geosynth.model.rules.search.evidence import Evidence
from geosynth.protection.thresholds import RULE_EVIDENCE


def find_order(evidence: Evidence, lower: int, upper: int) -> Order | None:
    """The strictest order that holds, if in unrelated columns RULE_EVIDENCE people would break it."""
    first, second = (evidence.specification.marks[column] for column in (lower, upper))
    kinds = {first.time, second.time}
    if first.levels or second.levels or (len(kinds) > 1 and kinds != {times.DATE, times.DATE_TIME}):
        return None
    by_day = times.DATE in kinds
    if not Order(lower, upper, by_day=by_day).holds(evidence.first_look).all():
        return None
    pairs = evidence.of_people[:, [lower, upper]]
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    below, above = np.sort(times.day_of(pairs) if by_day else pairs, axis=0).T
    exceeding, reaching = (
        above.searchsorted(below, side).sum() / max(len(pairs), 1) for side in ("left", "right")
    )
    for strict, by_chance in (True, reaching - exceeding), (False, exceeding):
        rule = Order(lower, upper, strict, by_day=by_day)
        if by_chance >= RULE_EVIDENCE and rule.holds(evidence.table).all():
            return rule
    return None
