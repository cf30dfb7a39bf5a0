"""Counts by square cell or by the user's zones, and whether the hot spots stay where they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geosynth.audit.context import Context, neighbourhood
from geosynth.audit.statistics import mean_and_band, rounded
from geosynth.records import Array

# The share of the occupied cells that are hot spots.
HOT = 0.1
# A cell's key is its column times this, plus its row. It is enough for cells of a metre around the Earth.
ROWS = 2**26


@dataclass(frozen=True)
class AreaCounts:
    """Records by cell or zone. Synthetic counts are scaled to the number of real records.

    Attributes
    ----------
    table : DataFrame
        `zone`, or a cell's centre `x` and `y`; then real, synthetic (the mean), low and high.
    cell : float
        The side of a cell in metres. Hot spots are always found on cells.
    misplaced : float
        The share of records that would have to move for the mean counts to equal the real ones.
    misplaced_by_chance : float
        Roughly that share for independent samples of the population.
    hot_spots : float
        The hot spots are the busiest tenth of the real occupied cells. Of as many cells that are busiest
        in the synthetic data, this is the share that are hot spots.
    """

    table: pd.DataFrame
    cell: float
    misplaced: float
    misplaced_by_chance: float
    hot_spots: float


class AreaCounter:
    """The cells, sized to hold a few dozen records where the typical record is, and the zones."""

    def __init__(self, xy: Array, context: Context) -> None:
        self._side = rounded(np.clip(2 * neighbourhood(xy), context.extent / 500, context.size / 8), 2)
        self._corner, self._zones = np.array(context.area.bounds[:2]), context.zones

    def cells(self, xy: Array) -> pd.Series:
        column, row = ((xy - self._corner) // self._side).clip(-1, ROWS - 2).astype(np.int64).T + 1
        cell, count = np.unique(column * ROWS + row, return_counts=True)
        return pd.Series(count, cell)

    def zones(self, xy: Array) -> Array | None:
        if self._zones is None:
            return None
        x, y = xy[np.argsort(xy[:, 0])].T.copy()
        return np.array([_inside(polygon, x, y) for polygon in self._zones[1]])

    def summary(self, cells: Sequence[pd.Series], zones: Sequence[Any]) -> AreaCounts:
        """Each sequence holds the real counts first, then those of every replicate."""
        by_cell = pd.concat(cells, axis=1, sort=True).fillna(0)
        totals = by_cell.sum().to_numpy()
        scale = (totals[0] / totals)[:, None]
        centres = (np.column_stack(np.divmod(by_cell.index, ROWS)) - 0.5) * self._side + self._corner
        table = _table({"x": centres[:, 0], "y": centres[:, 1]}, by_cell.to_numpy().T * scale)
        hot_spots = _overlap(table.real.to_numpy(), table.synthetic.to_numpy())
        if self._zones is not None:
            table = _table({"zone": list(self._zones[0])}, np.array(zones) * scale)
        records = max(table.real.sum(), 1)
        misplaced = (table.real - table.synthetic).abs().sum() / (2 * records)
        variance = (table.real + table.synthetic) / 2 * (1 + totals[0] / totals[1:].sum())
        chance = np.sqrt(2 / np.pi * variance).sum() / (2 * records)
        return AreaCounts(table, self._side, float(misplaced), float(chance), hot_spots)


def _inside(polygon: Any, x: Array, y: Array) -> int:
    if polygon is None or polygon.is_empty:
        return 0
    shapely.prepare(polygon)
    west, south, east, north = polygon.bounds
    strip = slice(x.searchsorted(west, "left"), x.searchsorted(east, "right"))
    box = (south <= y[strip]) & (y[strip] <= north)
    return int(shapely.intersects_xy(polygon, x[strip][box], y[strip][box]).sum())


def _table(names: dict[str, Any], counts: Array) -> pd.DataFrame:
    mean, low, high = mean_and_band(counts[1:])
    return pd.DataFrame({**names, "real": counts[0].astype(int), "synthetic": mean, "low": low, "high": high})


def _overlap(real: Array, made: Array) -> float:
    hot = max(round(HOT * np.count_nonzero(real)), 1)
    # Any cell tied with the last real hot spot is as good a find.
    return float((real[np.argsort(-made, kind="stable")[:hot]] >= np.sort(real)[-hot]).mean())
