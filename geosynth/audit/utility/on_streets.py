"""Do the synthetic records sit on the streets as the real ones do?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth.audit.combinations import ALL
from geosynth.audit.margins import LARGE_GROUP, Grouping
from geosynth.audit.subsets import some_records
from geosynth.audit.utility.differences import odds_differ, share_score, sure_score
from geosynth.audit.utility.network_k import NetworkK, compare_k
from geosynth.network.graph import Network
from geosynth.records import Array, Records

STREET, JUNCTION = "street", "junction"
# So many records of each data set are measured, in so many replicates and groups.
STREET_RECORDS, STREET_REPLICATES, STREET_GROUPS = 10_000, 10, 30
# The metres at which the shares of records within them are compared.
STEPS = np.array([1, 2, 3, 5, 7, 10, 15, 20, 25, 35, 50, 70, 100, 150, 250, 500, 1000], float)
# A shift of so many metres is no difference: a geocoder's fixed setback need not be kept to the centimetre.
LEEWAY = 2.0
# A gap must also concern this share of the records.
SMALLEST_GAP = 0.03


@dataclass(frozen=True)
class StreetComparison:
    """Distances to the nearest street and junction, and clustering along the network.

    Attributes
    ----------
    shares : DataFrame
        to ("street" or "junction"), group, within, real, synthetic: the shares within so many metres.
    gaps : DataFrame
        A row for each `to` and group, with its real `records`. `gap` is the largest difference in those
        shares, given the leeway. A gap is `notable` if it is large, and `unlike` if chance cannot explain
        it either. `within`, `real` and `synthetic` are the row of `shares` that shows it best.
    k : NetworkK
    """

    shares: pd.DataFrame
    gaps: pd.DataFrame
    k: NetworkK

    @property
    def unlike(self) -> bool:
        return bool(self.gaps.unlike.any() or self.k.unlike)

    def headline(self) -> dict[str, float]:
        whole = self.gaps[self.gaps.group == ALL]
        return {**dict(zip(whole.to + "_gap", whole.gap, strict=True)), "network_error": self.k.error}


def compare_streets(
    real: Records,
    replicates: Sequence[Records],
    network: Network,
    groups: Grouping,
    size: float,
    rng: np.random.Generator,
) -> StreetComparison:
    """`size` is the side of the study area. A network without junctions has no rows for them."""
    sets = [some_records(one, STREET_RECORDS, rng) for one in (real, *replicates[:STREET_REPLICATES])]
    everyone, pattern = Records.join(sets), np.repeat(np.arange(len(sets)), [len(one) for one in sets])
    places = network.nearest(everyone.xy)
    distances = {STREET: places.distance}
    if len(network.junctions):
        distances[JUNCTION] = KDTree(network.nodes[network.junctions]).query(everyone.xy)[0]
    members, is_real = groups.members(everyone.codes), pattern == 0
    large = {groups.name(group): members[group] for group in groups.largest(STREET_GROUPS, LARGE_GROUP)}
    compared = {ALL: np.arange(len(everyone))} | {
        name: rows for name, rows in large.items() if 0 < is_real[rows].sum() < len(rows)
    }
    sure, shares, gaps = sure_score(len(distances) * len(compared) * len(STEPS)), [], []
    for to, metres in distances.items():
        for name, rows in compared.items():
            own, made = np.sort(metres[rows[is_real[rows]]]), np.sort(metres[rows[~is_real[rows]]])
            curves = {"within": STEPS, "real": _within(own), "synthetic": _within(made)}
            shares.append(pd.DataFrame({"to": to, "group": name, **curves}))
            gaps.append({"to": to, "group": name, "records": len(own), **_gap(own, made, sure)})
    k = compare_k(network, places, pattern, size, rng)
    return StreetComparison(pd.concat(shares, ignore_index=True), pd.DataFrame(gaps), k)


def _within(ordered: Array, more: float = 0) -> Array:
    # To the centimetre, so that rounding does not decide for records that lie exactly at a step.
    return ordered.round(2).searchsorted(STEPS + more, "right") / len(ordered)


def _gap(real: Array, made: Array, sure: float) -> dict[str, float | bool]:
    """From sorted distances. At each step, the side that has fewer records within it is given the leeway."""
    own, theirs = _within(real), _within(made)
    higher = np.maximum(own, theirs)
    one, other = (np.minimum(_within(side, LEEWAY), higher) for side in (real, made))
    gap, score = np.abs(one - other), share_score(one, len(real), other, len(made))
    notable = odds_differ(one, other) & (gap > SMALLEST_GAP)
    unlike = notable & (score > sure)
    step = np.lexsort([np.abs(own - theirs), gap, notable, unlike])[-1]
    shown = {"within": STEPS[step], "real": own[step], "synthetic": theirs[step]}
    return {"gap": gap.max(), **shown, "notable": notable.any(), "unlike": unlike.any()}
