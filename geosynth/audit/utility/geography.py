"""Do the records keep their relation to public geography: to the streets, and to the distance from a source?

A difference is *notable* if it is large enough to matter, and *unlike* if chance cannot explain it either.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree
from scipy.special import ndtri, rel_entr

from geosynth import randomness
from geosynth.audit.context import Context
from geosynth.audit.groups import ALL, LARGE_GROUP, Grouping
from geosynth.audit.statistics import Ranks, mean_and_band, rounded, share, some_records
from geosynth.audit.utility.ripley import curve_errors, l_from_k
from geosynth.geo.streets.network import Network, OnNetwork, count_neighbours
from geosynth.randomness import some_rows
from geosynth.records import Array, Records

# How often a fresh real sample may be said to differ, over all the comparisons of one measure.
FALSE_WARNINGS = 0.002
# Two shares differ notably if the odds of one are so many times the other's, as with 60% and 50%.
NOTABLE_ODDS = 1.5


def critical_z(comparisons: int) -> float:
    """The standard errors that a difference must exceed, if it is one of so many."""
    return float(-ndtri(FALSE_WARNINGS / 2 / max(comparisons, 1)))


def odds_differ(one: Array, other: Array) -> Array:
    odds, against = one * (1 - other), other * (1 - one)
    return np.maximum(odds, against) > NOTABLE_ODDS * np.minimum(odds, against)


def z_of_shares(one: Array, size: Array | int, other: Array, other_size: Array | int) -> Array:
    """The standard errors between two shares of so many records: the root of the likelihood-ratio statistic.

    Unlike the difference over its standard error, it can be trusted where a share is near 0 or 1.
    """
    pooled = share(one * size + other * other_size, np.add(size, other_size))
    halves = [
        records * (rel_entr(part, pooled) + rel_entr(1 - part, 1 - pooled))
        for part, records in ((one, size), (other, other_size))
    ]
    return np.sqrt(np.maximum(2 * np.add(*halves), 0))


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
    noise = critical_z(1) * np.sqrt(larger * (1 + 1 / len(k[1:])))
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
    sure, shares, gaps = critical_z(len(distances) * len(compared) * len(STEPS)), [], []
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
    gap, score = np.abs(one - other), z_of_shares(one, len(real), other, len(made))
    notable = odds_differ(one, other) & (gap > SMALLEST_GAP)
    unlike = notable & (score > sure)
    step = np.lexsort([np.abs(own - theirs), gap, notable, unlike])[-1]
    shown = {"within": STEPS[step], "real": own[step], "synthetic": theirs[step]}
    return {"gap": gap.max(), **shown, "notable": notable.any(), "unlike": unlike.any()}


# Do the records and their marks change with the distance to a source as the real ones do?

# Metres from each place to one source.
Distance = Callable[[Array], Array]

RECORDS, LABEL, MEAN = "share of records", "share of label", "mean"
COLUMNS = ["source", "quantity", "subject", "near", "far", "km2", "records", "real", "synthetic", "std_error"]
# So many real records are measured, and as many of all the replicates together.
DISTANCE_RECORDS = 100_000
MOST_LABELS = 40
# A mean of fewer values would come near to showing one record's.
FEWEST_VALUES = 10
# A mean differs notably if the mean rank, from 0 to 1, does by this: about a quarter of a standard deviation.
NOTABLE_RANK = 0.07
# An effect may span several bands. So a share that is off by so many standard errors in its own band may also
# be judged over all the records up to the band's far edge.
SUGGESTIVE = 2.0


def compare_by_distance(
    real: Records, made: Records, sources: Mapping[str, Distance], context: Context, rng: np.random.Generator
) -> pd.DataFrame:
    """A row for each source, quantity and band of distance. `made` is pooled over the replicates.

    The `subject` is a label, as in "sex = male", or a number, and is blank for the share of records. The band
    runs from over `near` metres up to `far`, covers about so many `km2` and holds so many real `records`. The
    first takes in zero, and the last has no end. `std_error` is that of `real`. `unlike` says whether
    `synthetic` differs from it notably, and by more than chance.
    """
    real, made = (some_records(side, DISTANCE_RECORDS, rng) for side in (real, made))
    parts = []
    for source, distance in sources.items():
        metres = distance(real.xy)
        edges = band_edges(metres)
        own, theirs = band_of(metres, edges), band_of(distance(made.xy), edges)
        bands = {"source": source, "near": np.append(0, edges), "far": np.append(edges, np.inf)}
        bands["km2"] = band_areas(context.area, distance, edges) / 1e6
        parts += [part.assign(**bands) for part in _quantities(real, own, made, theirs, context)]
    table = pd.concat(parts, ignore_index=True)
    sure = critical_z(2 * len(table))  # A share has two tests.
    return table[COLUMNS].assign(unlike=table.notable & (table.score > sure))


def _quantities(
    real: Records, own: Array, made: Records, theirs: Array, context: Context
) -> Iterator[pd.DataFrame]:
    """A table for each quantity, with a row for each band. `own` and `theirs` are the records' bands."""
    sizes = np.bincount(own)
    made_sizes = np.bincount(theirs, minlength=len(sizes))
    shares = _shares(sizes, sizes.sum(keepdims=True), made_sizes, made_sizes.sum(keepdims=True))
    yield shares.assign(quantity=RECORDS, subject="", records=sizes)
    for column, (mark, labels) in enumerate(context.categorical.items()):
        for code in _shown_labels(real.codes[:, column]) if not context.is_time(mark) else ():
            counts, made_counts = (
                np.bincount(band, side.codes[:, column] == code, len(sizes))
                for side, band in ((real, own), (made, theirs))
            )
            shares = _shares(counts, sizes, made_counts, made_sizes)
            yield shares.assign(quantity=LABEL, subject=f"{mark} = {labels[code]}", records=sizes)
    for column, mark in enumerate(context.numeric):
        if not context.is_time(mark):
            means = _means(real.values[:, [column]], own, made.values[:, [column]], theirs)
            yield means.assign(quantity=MEAN, subject=mark, records=sizes)


def _shown_labels(codes: Array) -> Array:
    """The commonest first. Of just two the rarer says it all, and a lone one says nothing."""
    labels, counts = np.unique(codes, return_counts=True)
    ordered = labels[np.argsort(-counts, kind="stable")]
    return ordered[:MOST_LABELS] if len(ordered) > 2 else ordered[1:]


def _shares(counts: Array, sizes: Array, made_counts: Array, made_sizes: Array) -> pd.DataFrame:
    """Counts by band, out of the records in each band, or out of one number for all."""
    table = _tested(counts, sizes, made_counts, made_sizes)
    inwards = _tested(*(np.cumsum(each) for each in (counts, sizes, made_counts, made_sizes)))
    helped = (table.score > SUGGESTIVE) & inwards.notable & (inwards.score > table.score)
    return table.assign(score=table.score.mask(helped, inwards.score))


def _tested(counts: Array, sizes: Array, made_counts: Array, made_sizes: Array) -> pd.DataFrame:
    real, made = share(counts, sizes), share(made_counts, made_sizes)
    table = pd.DataFrame({"real": real, "synthetic": made, "std_error": np.sqrt(real * (1 - real) / sizes)})
    return table.assign(notable=odds_differ(real, made), score=z_of_shares(real, sizes, made, made_sizes))


def _means(values: Array, own: Array, made_values: Array, theirs: Array) -> pd.DataFrame:
    """From (records, 1) values. The test goes by ranks, so that one outlier can neither raise nor hush it."""
    both, band = np.concatenate([values, made_values]), np.append(own, theirs)
    table = pd.DataFrame({"value": both[:, 0], "rank": Ranks(values)(both)[:, 0]})
    real, made = (
        table[rows].groupby(band[rows]).agg(["mean", "count", "sem"]).reindex(range(own.max() + 1))
        for rows in (slice(len(own)), slice(len(own), None))
    )
    real = real.where(real["value", "count"] >= FEWEST_VALUES)
    gap = (real["rank", "mean"] - made["rank", "mean"]).abs()
    variance = table["rank"].groupby(band).var() * (1 / real["rank", "count"] + 1 / made["rank", "count"])
    means = pd.DataFrame({"real": real["value", "mean"], "synthetic": made["value", "mean"]})
    return means.assign(std_error=real["value", "sem"], notable=gap > NOTABLE_RANK, score=gap / variance**0.5)


# Bands of distance from a source, and their areas.

MOST_BANDS, FEWEST_IN_BAND = 6, 30
# The first band reaches so many metres at least, since nobody studies less.
NARROWEST = 10.0
# Areas are summed over a grid of so many cells a side. A cell is cut in four while it is over this share of
# its distance from the source, unless more than so many would be.
FIRST_CELLS, CELL_OF_DISTANCE, MOST_CUT = 100, 0.05, 5000
_QUARTERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])


def band_edges(metres: Array) -> Array:
    """Round distances. Effects are steepest at the source, so the bands hold more records as they go out."""
    ordered, edges, taken = np.sort(_blunt(metres)), [], 0
    for rank in np.geomspace(FEWEST_IN_BAND, max(len(ordered), FEWEST_IN_BAND), MOST_BANDS)[:-1]:
        last = max(int(rank), taken + FEWEST_IN_BAND)
        if last > len(ordered):
            break
        edge = _round_up(max(ordered[last - 1], NARROWEST))
        taken = int(ordered.searchsorted(edge, "right"))
        if len(ordered) - taken >= FEWEST_IN_BAND:
            edges.append(edge)
    return np.array(edges)


def band_of(metres: Array, edges: Array) -> Array:
    return edges.searchsorted(_blunt(metres))


def _blunt(metres: Array) -> Array:
    """To the decimetre, so that rounding does not decide the band of a junction that lies on an edge."""
    return metres.round(1)


def _round_up(metres: float) -> float:
    """To two figures."""
    unit = 10 ** np.floor(np.log10(metres) - 1)
    return float(np.ceil(metres / unit) * unit)


def band_areas(area: Any, distance: Distance, edges: Array) -> Array:
    """The square metres of `area` in each band, estimated from one random place in each cell."""
    low, high = np.reshape(area.bounds, (2, 2))
    side, rng, areas = (high - low) / FIRST_CELLS, randomness.fixed(), np.zeros(len(edges) + 1)
    corners = low + side * np.indices((FIRST_CELLS, FIRST_CELLS)).reshape(2, -1).T
    narrowest = edges.min(initial=np.inf)
    shapely.prepare(area)
    while len(corners):
        # The centre decides the cut: if the random place did, those that are kept would lie too far out.
        cut = side.max() > CELL_OF_DISTANCE * np.maximum(distance(corners + side / 2), narrowest)
        cut &= cut.sum() <= MOST_CUT
        xy = corners[~cut] + side * rng.random(corners[~cut].shape)
        bands = band_of(distance(xy[shapely.intersects_xy(area, xy)]), edges)
        areas += side.prod() * np.bincount(bands, minlength=len(areas))
        side = side / 2
        corners = (corners[cut, None] + side * _QUARTERS).reshape(-1, 2)
    return areas
