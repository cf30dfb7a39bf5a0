"""What is done when a release breaks one of the steward's ceilings.

A record over a ceiling on Type S or Type A risk is blurred before the next fit. A breach that no blur can
mend makes the whole model coarser.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth.audit.result import AuditResult
from geosynth.audit.risk.type_s_a import TYPE_S_A, allowed, trials_of
from geosynth.randomness import choose_each
from geosynth.records import Array, Records, chunks

MOST_ROUNDS = 8
# How much of their budget and their knots the fields keep in a coarser model, and how its finest scale grows.
LESS_DETAIL = 0.5
COARSER = 1.5
# A blurred record's ratio counts only if it rests on so many synthetic records.
FEWEST_COUNTED = 5


@dataclass(frozen=True)
class Remedy:
    """`blur` is each record's standard deviation in metres; `coarser` is for the whole model."""

    blur: Array
    coarser: bool


def remedy(audit: AuditResult, blur: Array, extent: float, location_kept: bool) -> Remedy | None:
    """For the next round, given this one's `blur` and the area's `extent`; None if nothing is left to do."""
    over = [breach.ceiling for breach in audit.breaches if breach.measure == "membership"]
    if over and audit.membership and audit.membership.was_over(over[0]):
        return None
    movable = (blur < extent / 2) & (not location_kept)
    wider = widen(blur, _at_risk(audit, blur > 0) & movable, audit.thresholds.close)
    coarser = bool(over or (location_kept and audit.breaches))
    return Remedy(wider, coarser) if coarser or (wider != blur).any() else None


def _at_risk(audit: AuditResult, smoothed: Array) -> Array:
    """It takes evidence to call a record at risk. After that, its own figure must meet the ceiling."""
    risk, at_risk = audit.risk, audit.risk.over_ceiling.to_numpy()
    for kind in set(TYPE_S_A) & set(audit.ceilings):
        over = risk[f"{kind}_pooled"] >= allowed(risk, kind, audit.ceilings[kind])
        at_risk = at_risk | (smoothed & over.to_numpy() & (trials_of(risk, kind) >= FEWEST_COUNTED))
    return at_risk


# Differential smoothing: records at risk enter the fit with their places blurred.
#
# Such a record is fitted at a place drawn from around its own, in proportion to the density of all
# records there. Its own place keeps the chance of any well-filled neighbour, so no hole marks it, and
# every other record is fitted where it is.

PROPOSALS = 64
NEIGHBOURS = 10
# The first blur, in units of the distance that counts as close, and its growth while a record stays at risk.
FIRST_BLUR = 3.0
GROWTH = 2.0
# The density counts as no higher than at this quantile of the proposals' spacing.
DENSITY_CAP = 0.15
LANDING_POINTS, MOST_LANDING_REPLICATES = 2_000_000, 10


def widen(blur: Array, at_risk: Array, close: float) -> Array:
    """The standard deviation, in metres, of each record's blur in the next round."""
    return np.where(at_risk, np.maximum(GROWTH * blur, FIRST_BLUR * close), blur)


def landing_points(replicates: Sequence[Records]) -> Array:
    """Synthetic points, for records to land on: they are where records can be, as densely as records are."""
    count = min(1 + LANDING_POINTS // len(replicates[0]), MOST_LANDING_REPLICATES)
    # A synthetic unit's rows share one point, which counts once.
    return np.concatenate(
        [one.xy[np.unique(one.person_number, return_index=True)[1]] for one in replicates[:count]]
    )


def shared_in_units(blur: Array, records: Records) -> Array:
    """With `--linked`, each row gets the widest blur in its unit."""
    return pd.Series(blur).groupby(records.person_number).transform("max").to_numpy()


def smooth(
    records: Records, blur: Array, landing: Array, rng: np.random.Generator, linked: bool = False
) -> Records:
    """The records, with each one that has a `blur` moved to one of the `landing` points.

    If they are `linked`, all rows of such a record's unit go to the same point.
    """
    if linked:
        chosen, blur, unit = records.one_row_each(rng), shared_in_units(blur, records), records.person_number
        moved = smooth(records.take(chosen), blur[chosen], landing, rng).xy[unit]
        return replace(records, xy=np.where(blur[:, None] > 0, moved, records.xy))
    xy, tree = records.xy.copy(), KDTree(landing)
    for rows in chunks(np.flatnonzero(blur), 10_000):
        proposals = xy[rows, None] + blur[rows, None, None] * rng.standard_normal((len(rows), PROPOSALS, 2))
        distance, nearest = tree.query(proposals, k=[1, min(NEIGHBOURS, len(landing))])
        spacing = distance[..., 1] + 1e-6
        # The cap keeps the cluster's own peak from drawing its records back.
        density = np.maximum(spacing, np.quantile(spacing, DENSITY_CAP, axis=1, keepdims=True)) ** -2.0
        xy[rows] = landing[nearest[np.arange(len(rows)), choose_each(density, rng), 0]]
    return replace(records, xy=xy)
