"""Ripley's K along a street network."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geosynth.audit.combinations import ALL
from geosynth.audit.context import rounded
from geosynth.audit.subsets import mean_and_band
from geosynth.audit.utility.differences import sure_score
from geosynth.audit.utility.ripley import curve_errors, l_from_k
from geosynth.choice import some_rows
from geosynth.network.graph import Network, OnNetwork
from geosynth.network.paths import count_neighbours
from geosynth.records import Array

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
