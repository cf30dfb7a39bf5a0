"""Refuse marks that are coordinates: a second copy of a record's place, or another place of that person's."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from geosynth.errors import InputError
from geosynth.io.read.coordinates import Pair, find_pairs, names_an_axis
from geosynth.io.read.names import listed
from geosynth.records import Array

# The rank correlation with one direction on the map that marks out a coordinate: by itself, with a second
# mark that follows another direction, and with a name such as "easting". Real gradients are far noisier.
ALONE, IN_A_PAIR, WITH_THE_NAME = 0.9999, 0.998, 0.95
# With fewer places or values, any mark can follow a direction by chance.
FEWEST_PLACES, FEWEST_VALUES = 30, 8
_MOST_PLACES = 5000
# The share of records that must fit. The others may hold zeros or slips.
_BULK = 0.75
_PARALLEL = 0.9


def refuse_coordinates(marks: Mapping[str, Array], xy: Array) -> None:
    """`marks` are numbers by name, and `xy` the records' places in metres."""
    gradients = {name: _gradient(values, xy) for name, values in marks.items()}
    found = [
        name
        for name, (fit, _) in gradients.items()
        if fit > (WITH_THE_NAME if names_an_axis(name) else ALONE)
    ]
    for (one, (fit, way)), (other, (other_fit, other_way)) in combinations(gradients.items(), 2):
        if min(fit, other_fit) > IN_A_PAIR and abs(way @ other_way) < _PARALLEL:
            found += [one, other]
    for pair in find_pairs(list(marks)):
        if _are_places(pair, marks[pair.x], marks[pair.y]):
            found += [pair.x, pair.y]
    if found:
        raise InputError(
            f"These marks look like coordinates: {listed(dict.fromkeys(found))}. They would give away real "
            "places, and disagree with the synthetic points. Remove them from the marks; a recipient can "
            "compute coordinates in any CRS from the points."
        )


def _gradient(values: Array, xy: Array) -> tuple[float, Array]:
    """How closely a mark follows one direction on the map, as a rank correlation; and that direction."""
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[:: 1 + len(rows) // _MOST_PLACES]
    rows = rows[np.unique(xy[rows] @ [1, 1j], return_index=True)[1]]
    if len(rows) < FEWEST_PLACES:
        return 0.0, np.zeros(2)
    values, design = values[rows], np.column_stack([xy[rows] - xy[rows].mean(axis=0), np.ones(len(rows))])
    # Least trimmed squares, from the middle of the values outwards.
    errors = np.abs(values - np.median(values))
    for _ in range(4):
        bulk = np.argsort(errors, kind="stable")[: int(_BULK * len(rows))]
        slopes = np.linalg.lstsq(design[bulk], values[bulk])[0]
        errors = np.abs(values - design @ slopes)
    if len(np.unique(values[bulk])) < FEWEST_VALUES or not slopes[:2].any():
        return 0.0, np.zeros(2)
    ranks = pd.DataFrame({"mark": values[bulk], "plane": design[bulk] @ slopes}).rank()
    return float(ranks.mark.corr(ranks.plane)), slopes[:2] / np.hypot(*slopes[:2])


def _are_places(pair: Pair, x: Array, y: Array) -> bool:
    """Whether columns named as a pair of coordinates hold such. A bare x and y may be any two measures."""
    size = np.nanmedian(np.abs([x, y]), axis=1)
    if pair.degrees:
        return bool(size[0] <= 360 and size[1] <= 90)
    has_many_decimals = np.nanmean((np.round([x, y], 3) != [x, y]) & np.isfinite([x, y])) > 0.5
    return bool(size.min() > 10_000 or (not pair.plain and (size.max() > 1000 or has_many_decimals)))
