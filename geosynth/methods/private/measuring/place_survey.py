"""Counting the records in cells, which are cut finer where an earlier noisy count was high."""

from dataclasses import dataclass

import numpy as np

from geosynth.methods.private.answers import PlaceCounts
from geosynth.methods.private.axes import InCell
from geosynth.methods.private.measuring.asking import Answer, Respondent
from geosynth.records import Array
from geosynth.space.quadtree import Quadtree
from geosynth.support.interface import Sites, Support

# A cell is to hold about so many scales of the noise in records, and never fewer than so many records.
SCALES_PER_CELL, FEWEST_PER_CELL = 3.0, 6.0
# The earlier rounds only steer, so their cells hold so many times more.
STEERING = 1.5
# The model is dense in the mesh's cells. A file that can fill more gets a further round, of `detail`.
MOST_CELLS, MOST_DETAIL_CELLS = 1200, 40_000


@dataclass(frozen=True)
class CellCounts:
    """One round. `sites` follow its cells."""

    axis: InCell
    answer: Answer
    sites: Sites

    @property
    def cells(self) -> Quadtree:
        return self.axis.cells

    @property
    def likely(self) -> Array:
        """The counts, with most of the noise in empty cells taken out. They only steer later queries."""
        counts, scale = self.answer
        return np.where(counts > 2 * scale, counts, np.maximum(counts, 0) / 2) + 1e-6

    def for_sites(self, sites: Sites) -> PlaceCounts:
        return PlaceCounts(*self.answer, self.cells.locate(sites.xy))


def per_cell(scale: float) -> float:
    return max(SCALES_PER_CELL * scale, FEWEST_PER_CELL)


def count_cells(
    curator: Respondent,
    support: Support,
    size: float,
    finest: float,
    epsilons: list[float],
    cap: int,
    seed: np.random.SeedSequence,
) -> tuple[list[CellCounts], CellCounts | None]:
    """The rounds for the mesh, whose cells are the last one's; and the detail, if the file is large."""
    wanted = [STEERING * per_cell(cap / epsilon) for epsilon in epsilons[:-1]] + [
        per_cell(cap / epsilons[-1])
    ]
    most = [MOST_CELLS / 4**step for step in reversed(range(len(epsilons)))]
    if has_detail := size / wanted[-1] > 2 * MOST_CELLS:
        # The mesh's cells are then so full that half of their epsilon does.
        epsilons = [*(epsilon / 2 for epsilon in epsilons), sum(epsilons) / 2]
        wanted, most = [*wanted, per_cell(cap / epsilons[-1])], [*most, MOST_DETAIL_CELLS]
    cells = Quadtree.covering(support.area, finest)
    # The area fills only part of the first cell.
    likely = np.array([size * cells.side[0] ** 2 / support.area.area])
    rounds = []
    for number, (epsilon, records, limit) in enumerate(zip(epsilons, wanted, most, strict=True), start=1):
        cells = _cut(cells, likely, max(records, size / limit), finest)
        sites = support.sites(cells, False, np.random.default_rng(seed))
        axis = InCell(cells.take(np.unique(cells.locate(sites.xy))))
        rounds.append(CellCounts(axis, curator.counts(f"places: round {number}", epsilon, axis), sites))
        cells, likely = axis.cells, rounds[-1].likely
    return (rounds[:-1], rounds[-1]) if has_detail else (rounds, None)


def _cut(cells: Quadtree, likely: Array, records: float, finest: float) -> Quadtree:
    """Halved until each is likely to hold about so many records."""
    while (full := (likely > np.sqrt(2) * records) & (cells.side > 1.01 * finest)).any():
        cells, likely = cells.halved(full), np.repeat(likely / (1 + full), 1 + full)
    return cells


def zones_of(counted: CellCounts, zones: int) -> Array:
    """Each cell's zone. The zones are compact, about so many, and likely to hold equally many records."""
    xy, likely, zone = counted.cells.centre, counted.likely, np.zeros(len(counted.cells), int)
    waiting = [(np.arange(len(xy)), zones)]
    while waiting:
        rows, wanted = waiting.pop()
        if wanted < 2 or len(rows) < 2:
            zone[rows] = rows.min()
            continue
        # They are parted across the direction in which the records spread most.
        spread = np.cov(xy[rows].T, aweights=likely[rows], ddof=0)
        rows = rows[np.argsort(xy[rows] @ np.linalg.eigh(spread)[1][:, -1], kind="stable")]
        shares = np.cumsum(likely[rows])[:-1] / likely[rows].sum()
        cut = 1 + np.abs(shares - wanted // 2 / wanted).argmin()
        waiting += [(rows[:cut], wanted // 2), (rows[cut:], wanted - wanted // 2)]
    return np.unique(zone, return_inverse=True)[1]
