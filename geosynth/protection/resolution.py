"""How finely a model may look: the finest scale, and a mesh that is fine only where records crowd.

A cell is halved only while many records lie around it, so one record cannot make it small, and never below
the finest scale, so a pile of coincident ones cannot either.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from geosynth.geo.area import distinct
from geosynth.geo.quadtree import DEEPEST, Quadtree
from geosynth.geo.support.base import Sites
from geosynth.randomness import choose
from geosynth.records import Array

# A cell is halved when at least FEWEST_TO_HALVE records lie within REACH of its side lengths.
FEWEST_TO_HALVE = 12
REACH = 1.5
SMALLEST_SCALE = 25.0


def automatic_scale(xy: Array) -> float:
    """A round length within which the denser quarter of the places have two other places."""
    places = distinct(xy)[0]
    if len(places) < 4:
        return 4 * SMALLEST_SCALE
    spacing = KDTree(places).query(places[:: 1 + len(places) // 20_000], k=[3])[0]
    scale = max(float(np.quantile(spacing, 0.25)), SMALLEST_SCALE)
    unit = 10 ** np.floor(np.log10(scale)) / 2
    return float(np.ceil(scale / unit) * unit)


def adapt(root: Quadtree, area: shapely.Geometry, xy: Array, finest: float, most: int) -> Quadtree:
    """At most `most` descendants of `root` over the area, none smaller than `finest`."""
    shapely.prepare(area)
    tree = KDTree(xy)
    # A first guess at the crowd that gives `most` cells, from the records in a cell's reach.
    crowd = max(FEWEST_TO_HALVE, int(1.3 * np.pi * REACH**2 * len(xy) / most))
    # Even empty land gets a few cells, unless the area is in so many parts that they would use them all up.
    coarsest = np.sqrt(area.area) / 4
    while len(_grow(root, area, tree, finest, coarsest, len(xy) + 1)) > most / 2:
        coarsest *= 1.4
    while len(cells := _grow(root, area, tree, finest, coarsest, crowd)) > most:
        crowd = int(crowd * max(len(cells) / most, 1.05)) + 1
    return cells


def _grow(
    cells: Quadtree, area: shapely.Geometry, tree: KDTree, finest: float, coarsest: float, crowd: int
) -> Quadtree:
    """Halve, depth by depth, each cell in the area that is crowded or too coarse, down to `finest`."""
    for depth in range(DEEPEST - 8):
        newest = np.flatnonzero(cells.depth == depth)
        latest = cells.take(newest)
        half = np.sqrt(cells.root.prod() / 2.0 ** (depth + 1))
        split = tree.query_ball_point(latest.centre, REACH * latest.side, return_length=True) >= crowd
        split = (split | (latest.side > coarsest)) & (half > 0.999 * finest)
        inside = shapely.intersects(area, latest.boxes())
        chosen, kept = np.zeros(len(cells), bool), np.ones(len(cells), bool)
        chosen[newest], kept[newest] = split, inside
        cells = cells.take(kept).halved(chosen[kept])
        if not (split & inside).any():
            break
    return cells


# Lone records under a model on knots.
#
# Knots do not thin out in empty land as a mesh does, so a field could peak at a record that stands alone
# there.

# A record is alone if it has fewer others than this within a quarter of the knots' spacing.
COMPANY = 3
SPACINGS = 0.25


def hide_lone_records(
    xy: Array, site: Array, sites: Sites, knot_spacing: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The records' positions and sites, with each lone one at a site drawn from its whole empty surroundings.

    The draw follows the sites' weights under a normal kernel, whose sd is half the distance to its company.
    """
    xy, site = xy.copy(), site.copy()
    to_company = KDTree(xy).query(xy, k=[min(COMPANY + 1, len(xy))])[0][:, 0]
    for row in np.flatnonzero(to_company > SPACINGS * knot_spacing):
        squared = ((sites.xy - xy[row]) ** 2).sum(axis=1) / (to_company[row] / 2) ** 2
        site[row] = choose(sites.weight * np.exp((squared.min() - squared) / 2), 1, rng)[0]
        xy[row] = sites.xy[site[row]]
    return xy, site
