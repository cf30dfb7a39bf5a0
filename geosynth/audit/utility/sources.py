"""Do the records and their marks change with the distance to a source as the real ones do?"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geosynth import randomness
from geosynth.audit.context import Context
from geosynth.audit.subsets import share, some_records
from geosynth.audit.utility.differences import odds_differ, share_score, sure_score
from geosynth.audit.utility.distributions import Ranks
from geosynth.records import Array, Records

# Bands of distance from a source, and their areas.

# Metres from each place to one source.
Distance = Callable[[Array], Array]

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


# Do the records and their marks change with the distance to a source as the real ones do?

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
    sure = sure_score(2 * len(table))  # A share has two tests.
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
        for code in _shown_labels(real.codes[:, column]) if mark not in context.periods else ():
            counts, made_counts = (
                np.bincount(band, side.codes[:, column] == code, len(sizes))
                for side, band in ((real, own), (made, theirs))
            )
            shares = _shares(counts, sizes, made_counts, made_sizes)
            yield shares.assign(quantity=LABEL, subject=f"{mark} = {labels[code]}", records=sizes)
    for column, mark in enumerate(context.numeric):
        if mark not in context.times:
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
    return table.assign(notable=odds_differ(real, made), score=share_score(real, sizes, made, made_sizes))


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
