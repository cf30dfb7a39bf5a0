"""Do the synthetic records sit on the streets as the real ones do?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from geosynth.audit.context import rounded
from geosynth.audit.groups import ALL, LARGE_GROUP, Grouping
from geosynth.audit.subsets import mean_and_band, some_records
from geosynth.audit.utility.differences import odds_differ, share_score, sure_score
from geosynth.audit.utility.ripley import curve_errors, l_from_k
from geosynth.geo.streets.network import Network, OnNetwork, count_neighbours
from geosynth.randomness import some_rows
from geosynth.records import Array, Records

# Ripley's K along a street network.

# A record farther than so many metres from every street is not on the network.
ON_STREET = 50.0
# The records of a data set whose neighbours are counted.
NETWORK_CENTRES = 2000
# The longest radius is so many blocks of the mean length, or this share of the area's side if that is less.
REACH_IN_BLOCKS, REACH_OF_SIDE = 10, 0.1
RADII, RADIUS_RANGE = 20, 100


@dataclass(frozen=True)
class NetworkK:
    """K along the network, for the records that are on it.

    Attributes
    ----------
    table : DataFrame
        h, real, synthetic, low, high: K in metres, with the mean and the pointwise 95% band over replicates.
    error, supported : float
        As in `curve_errors`.
    unlike : bool
        Whether K is not kept at the longest radius, and chance cannot explain it.
    """

    table: pd.DataFrame
    error: float
    supported: float
    unlike: bool


def network_radii(network: Network, size: float) -> Array:
    """Round radii, densest at the short end. `size` is the side of the study area."""
    reach = min(REACH_IN_BLOCKS * network.length.mean(), REACH_OF_SIDE * size)
    return np.unique([rounded(radius, 2) for radius in np.geomspace(reach / RADIUS_RANGE, reach, RADII)])


def k_along(
    network: Network, places: OnNetwork, pattern: Array, radii: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """(patterns, radii): Okabe and Yamada's K, and its variance; NaN for a pattern of under two records.

    K is ``length / (n (n - 1))`` times the ordered pairs whose shortest path is within the radius.
    `pattern` numbers the data set of each of the `places`.
    """
    patterns, on_street = pattern.max() + 1, places.distance <= ON_STREET
    places, pattern = OnNetwork(*(column[on_street] for column in places)), pattern[on_street]
    members = [np.flatnonzero(pattern == number) for number in range(patterns)]
    centres = np.concatenate([rows[some_rows(len(rows), NETWORK_CENTRES, rng)] for rows in members])
    counts = count_neighbours(network, places, pattern, centres, radii)
    k, variance = np.full((2, patterns, len(radii)), np.nan)
    for number, rows in enumerate(members):
        if len(rows) > 1:
            own, unit = counts[pattern[centres] == number], network.length.sum() / (len(rows) - 1)
            k[number] = unit * own.mean(axis=0)
            # A mean over all pairs has 4 / n times the variance of one record's count, and sampling the
            # centres adds the rest. One more pair keeps a pattern that has none from seeming certain.
            spread = own.var(axis=0) + 1 / len(own)
            variance[number] = unit**2 * spread * (3 / len(rows) + 1 / len(own))
    return k, variance


def compare_k(
    network: Network, places: OnNetwork, pattern: Array, size: float, rng: np.random.Generator
) -> NetworkK:
    """`pattern` is 0 for the real `places`, and numbers the replicates from 1."""
    radii = network_radii(network, size)
    k, variance = k_along(network, places, pattern, radii, rng)
    curves = dict(zip(("real", "synthetic", "low", "high"), [k[0], *mean_and_band(k[1:])], strict=True))
    # The L function is judged by the relative error of the root of K, which serves on a network too.
    as_l = {name: l_from_k(curve, radii) for name, curve in curves.items()}
    kept = curve_errors(pd.DataFrame({"group": ALL, "h": radii, **as_l}), [int((pattern == 0).sum())]).iloc[0]
    # A sample that lacks a rare heap understates its own variance, so the larger one stands for both.
    larger = np.fmax(variance[0], mean_and_band(variance[1:])[0])
    noise = sure_score(1) * np.sqrt(larger * (1 + 1 / len(k[1:])))
    surely = np.abs(curves["synthetic"] - curves["real"]) > noise
    unlike = bool(np.isnan(kept.supported) and surely[-1])
    return NetworkK(pd.DataFrame({"h": radii, **curves}), float(kept.l_error), float(kept.supported), unlike)


# Do the synthetic records sit on the streets as the real ones do?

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
