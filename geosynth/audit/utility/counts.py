"""Counts by square cell or by the user's zones, and whether the hot spots stay where they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.special import ndtri

from geosynth import times
from geosynth.audit.context import Context, neighbourhood
from geosynth.audit.statistics import mean_and_band, rounded
from geosynth.audit.time_axes import MONTH, WEEK, YEAR, TimeAxis, main_date
from geosynth.audit.units import telling_rows
from geosynth.records import Array, Records

# The share of the occupied cells that are hot spots.
HOT = 0.1
# A cell's key is its column times this, plus its row. It is enough for cells of a metre around the Earth.
ROWS = 2**26
# At most about this share of the audits of a right release call some zone of a layer off.
FALSE_ALARM = 0.05
# Zones are also compared in each year, month or week: the longest of which there are at least so many.
FEWEST_PERIODS = 3
# So many zones of each layer are named, as a whole and in a period.
FURTHEST = 10
ZONES_LAYER, WHOLE = "--zones", "all"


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
    zones : DataFrame
        A row for each `layer`, `zone` and `period`, the first of which is "all". A layer is "--zones" or the
        name of a column that is filled by place. Then real, synthetic (the mean), their `difference` in
        standard errors, and whether that is `off` by more than chance explains among the layer's rows.
    cells : DataFrame
        Likewise for each cell that has any record, by its centre `x` and `y`.
    """

    table: pd.DataFrame
    cell: float
    misplaced: float
    misplaced_by_chance: float
    hot_spots: float
    zones: pd.DataFrame
    cells: pd.DataFrame

    @property
    def squares(self) -> Array:
        """The polygon of each of the `cells`."""
        centres = self.cells[["x", "y"]].to_numpy().T
        return np.asarray(shapely.box(*(centres - self.cell / 2), *(centres + self.cell / 2)))

    @property
    def worst_first(self) -> pd.DataFrame:
        """The rows of `zones`: those that are off, and then the others, each by their difference."""
        size, off = self.zones.difference.abs().to_numpy(float), self.zones.off.to_numpy(bool)
        return self.zones.iloc[np.lexsort([-size, ~off])]

    @property
    def furthest_off(self) -> pd.DataFrame:
        worst = self.worst_first
        return worst.groupby([worst.layer, worst.period == WHOLE]).head(FURTHEST).reset_index(drop=True)


class AreaCounter:
    """The cells, sized to hold a few dozen records where the typical record is, and the zones.

    Given each row's `unit`, `cells` and `zones` give the counts' variances in place of the counts. Units come
    and go whole, so each adds the square of its rows there.
    """

    def __init__(self, real: Records, context: Context) -> None:
        xy = telling_rows(real).xy if context.linked else real.xy
        self._side = rounded(np.clip(2 * neighbourhood(xy), context.extent / 500, context.size / 8), 2)
        self._corner, self._zones = np.array(context.area.bounds[:2]), context.zones
        self._places = context.places
        self._axis = main_date(real, context)
        self._period, self._periods = periods_of(self._axis, FEWEST_PERIODS)

    def cells(self, xy: Array, unit: Array | None = None) -> pd.Series:
        column, row = ((xy - self._corner) // self._side).clip(-1, ROWS - 2).astype(np.int64).T + 1
        cell, number = np.unique(column * ROWS + row, return_inverse=True)
        return pd.Series(tally(number, len(cell), unit), cell)

    def zones(self, records: Records, unit: Array | None = None) -> list[Array]:
        """For each layer, the (zones, 1 + periods) counts: of all records, and then in each period."""
        if self._zones is None and not self._places:
            return []
        rows, period = np.arange(len(records)), np.zeros(len(records), int)
        if self._axis is not None:
            period = np.append(1 + self._period, 0)[self._axis.ticks(records)]
        members = [(number(records.xy), rows, len(labels)) for labels, number in self._places.values()]
        if self._zones is not None:
            members.insert(0, (*_members(self._zones[1], records.xy), len(self._zones[0])))
        found, width = [], 1 + len(self._periods)
        for zone, row, count in members:
            own = None if unit is None else unit[row]
            found.append(tally(zone * width + period[row], count * width, own).reshape(count, width))
            found[-1][:, 0] = tally(zone, count, own)
        return found

    def summary(
        self,
        cells: Sequence[pd.Series],
        zones: Sequence[list[Array]],
        variances: Sequence[tuple[pd.Series, list[Array]]] = (),
    ) -> AreaCounts:
        """Each sequence holds the real counts first, then those of every replicate.

        `variances` are those of both, if the rows come in units.
        """
        by_cell = pd.concat(cells, axis=1, sort=True).fillna(0)
        totals = by_cell.sum().to_numpy()
        scale = (totals[0] / totals)[:, None]
        centres = (np.column_stack(np.divmod(by_cell.index, ROWS)) - 0.5) * self._side + self._corner
        table = _table({"x": centres[:, 0], "y": centres[:, 1]}, by_cell.to_numpy().T * scale)
        hot_spots = _overlap(table.real.to_numpy(), table.synthetic.to_numpy())
        dispersion = 1 + totals[0] / totals[1:].sum()

        def both(squares: Array) -> Array:
            return squares[0] + (squares * scale)[1:].mean(axis=0)

        squares = pd.concat([own for own, _ in variances], axis=1, sort=True) if variances else by_cell
        summed, spreads = both(squares.fillna(0).to_numpy().T), [own for _, own in variances] or zones
        difference, off = in_standard_errors(
            table.real.to_numpy(), table.synthetic.to_numpy(), summed, dispersion
        )
        in_cells = table.drop(columns=["low", "high"]).assign(difference=difference, off=off)
        if self._zones is not None:
            table = _table({"zone": list(self._zones[0])}, np.array([own[0][:, 0] for own in zones]) * scale)
            summed = both(np.array([own[0][:, 0] for own in spreads]))
        records, variance = max(table.real.sum(), 1), summed / 2 * dispersion
        misplaced = (table.real - table.synthetic).abs().sum() / (2 * records)
        chance = np.sqrt(2 / np.pi * variance).sum() / (2 * records)
        layers = [(ZONES_LAYER, self._zones)] * (self._zones is not None) + list(self._places.items())
        compared = [
            _compared(name, labels, [WHOLE, *self._periods], counts, spread, scale[:, 0], dispersion)
            for (name, (labels, _)), counts, spread in zip(
                layers, zip(*zones, strict=True), zip(*spreads, strict=True), strict=True
            )
        ]
        by_zone = pd.concat(compared, ignore_index=True) if compared else pd.DataFrame(columns=_COLUMNS)
        return AreaCounts(table, self._side, float(misplaced), float(chance), hot_spots, by_zone, in_cells)


_COLUMNS = ["layer", "zone", "period", "real", "synthetic", "difference", "off"]


def tally(number: Array, count: int, unit: Array | None = None) -> Array:
    """The rows with each of `count` numbers, or the sum of the squares of each unit's."""
    if unit is None:
        return np.bincount(number, minlength=count).astype(np.int32)
    pairs, rows = np.unique(unit * count + number, return_counts=True)
    return np.bincount(pairs % count, rows**2.0, count)


def in_standard_errors(real: Array, made: Array, variances: Array, dispersion: float) -> tuple[Array, Array]:
    """Each mean synthetic count minus the real one, and whether chance would take none of them so far.

    `variances` is the sum of the real count's and one replicate's. `dispersion` allows for the mean's noise.
    """
    # With the one, a count of none has about the tail that a Poisson count gives it.
    difference = (made - real) / np.sqrt(variances / 2 * dispersion + 1)
    return difference, np.abs(difference) > -ndtri(
        FALSE_ALARM / 2 / max(int(np.count_nonzero(real + made)), 1)
    )


def _compared(
    layer: str,
    labels: Any,
    periods: list[str],
    counts: Sequence[Array],
    variances: Sequence[Array],
    scale: Array,
    dispersion: float,
) -> pd.DataFrame:
    """One layer's rows of `AreaCounts.zones`."""

    def sides(sets: Sequence[Array]) -> tuple[Array, Array]:
        total = sum(own.ravel() * by for own, by in zip(sets[1:], scale[1:], strict=True))
        return sets[0].ravel(), np.divide(total, len(sets) - 1)

    real, made = sides(counts)
    difference, off = in_standard_errors(real, made, np.add(*sides(variances)), dispersion)
    names = np.repeat(np.array([str(label) for label in labels], object), len(periods))
    values = layer, names, np.tile(np.array(periods, object), len(labels)), real, made, difference, off
    return pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)))


def periods_of(axis: TimeAxis | None, fewest: int) -> tuple[Array, list[str]]:
    """Each tick's period, and the names of the longest periods of which there are so many, if any are."""
    if axis is None:
        return np.empty(0, int), []
    for unit, length in ("year", YEAR), ("month", MONTH), ("week", WEEK):
        numbers, period = np.unique(times.period_number(axis.starts, unit), return_inverse=True)
        if len(numbers) >= fewest or (length == axis.unit and len(numbers) > 1):
            return period, [str(times.period_label(int(number), unit)) for number in numbers]
    return np.full(len(axis.starts), -1), []


def _members(polygons: Sequence[Any], xy: Array) -> tuple[Array, Array]:
    """The pairs of a polygon and a record in it. Polygons may overlap."""
    order = np.argsort(xy[:, 0])
    x, y = xy[order].T.copy()
    rows = [order[_inside(polygon, x, y)] for polygon in polygons]
    return np.repeat(np.arange(len(rows)), list(map(len, rows))), np.concatenate([np.empty(0, int), *rows])


def _inside(polygon: Any, x: Array, y: Array) -> Array:
    """Which of the points, whose `x` ascends."""
    if polygon is None or polygon.is_empty:
        return np.empty(0, int)
    shapely.prepare(polygon)
    west, south, east, north = polygon.bounds
    strip = slice(x.searchsorted(west, "left"), x.searchsorted(east, "right"))
    box = strip.start + np.flatnonzero((south <= y[strip]) & (y[strip] <= north))
    return box[shapely.intersects_xy(polygon, x[box], y[box])]


def _table(names: dict[str, Any], counts: Array) -> pd.DataFrame:
    mean, low, high = mean_and_band(counts[1:])
    return pd.DataFrame({**names, "real": counts[0].astype(int), "synthetic": mean, "low": low, "high": high})


def _overlap(real: Array, made: Array) -> float:
    hot = max(round(HOT * np.count_nonzero(real)), 1)
    # Any cell tied with the last real hot spot is as good a find.
    return float((real[np.argsort(-made, kind="stable")[:hot]] >= np.sort(real)[-hot]).mean())
