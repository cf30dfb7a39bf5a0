"""Counting a release's points by zone, label and period, and turning the counts into rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geosynth import limits
from geosynth.audit.combining import Rule, combine_counts
from geosynth.audit.utility.counts import tally
from geosynth.errors import InputError, Note, counted
from geosynth.geo.area import polygon_parts
from geosynth.geo.projection import repair, transform
from geosynth.io.names import find_name, matches
from geosynth.io.read.dates import parse_periods
from geosynth.io.read.formats import read_whole
from geosynth.io.read.layers import read_geometries
from geosynth.io.read.numbers import parse_numbers
from geosynth.io.read.source import Located, locate
from geosynth.marks.labels import label_keys
from geosynth.pipeline.formulas import coordinates, unit_numbers
from geosynth.progress import tell
from geosynth.records import Array
from geosynth.times import PERIODS

COUNTS = {
    "count": "The mean count over the replicates.",
    "low": "The low end of the count's interval.",
    "high": "The high end of the count's interval.",
}
RATES = {
    "population": "The people at risk.",
    "rate": "The count for a fixed number of people.",
    "rate_low": "The low end of the rate's interval.",
    "rate_high": "The high end of the rate's interval.",
}
# If a filter left a replicate fewer rows than this, it may have left another none.
FEW_ROWS = 5
_BLURRED = (
    "Unless the release kept the counts of these zones, one that differs sharply from its neighbours is "
    "pulled towards them. The intervals do not allow for that."
)
_NO_FLAGS = " There is no such flag here, so save the table as UTF-8, with no mark between thousands."
_ZONES, _RECORDS, _PEOPLE = "the zones", "the synthetic records", "the population"


@dataclass(frozen=True)
class Zones:
    """A polygon for each of the `names`. `of_rows` has the zone of each polygon in the `source`."""

    source: Located
    names: pd.Index
    shapes: gpd.GeoSeries
    of_rows: Array

    @classmethod
    def read(cls, zones: Any, replicates: Sequence[pd.DataFrame]) -> Self:
        if not any(map(len, replicates)):
            raise InputError("There are no synthetic records to count. Check any filter on them.")
        source, own = locate(zones, _ZONES), getattr(replicates[0], "crs", None)
        read = read_geometries(source, _ZONES, own)
        tell(read.notes)
        numbers = pd.Series(np.arange(1, len(read.geometries) + 1), name="zone")
        column = numbers if read.column is None else read.column
        zone, names = pd.factorize(column, use_na_sentinel=False)
        parts = pd.Series(repair(read.geometries)).groupby(zone)
        shapes = [shapely.union_all(polygon_parts(own.to_numpy())) for _, own in parts]
        return cls(source, names.rename(column.name), gpd.GeoSeries(shapes, crs=read.crs or own), zone)

    def members(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """The pairs of a zone and a row in it. Street points lie on borders, and count there only once."""
        xy, shapes = transform(coordinates(table), table.crs, self.shapes.crs), self.shapes.to_numpy()
        zone, row = shapely.STRtree(shapely.points(xy)).query(shapes, "intersects")
        shapely.prepare(shapes)
        counts = shapely.contains_xy(shapes[zone], xy[row])
        on_border = np.flatnonzero(~counts)
        counts[on_border[np.unique(row[on_border], return_index=True)[1]]] = True
        return zone[counts], row[counts]


def count_table(
    replicates: Sequence[pd.DataFrame],
    zones: Zones,
    by: Sequence[str],
    unit: str | None,
    rule: Rule,
    level: float,
) -> gpd.GeoDataFrame:
    """`unit` is the column of the ids by which rows belong together, if they do."""
    columns = [_labels(replicates, typed) for typed in by]
    coded = [pd.factorize(column, sort=True, use_na_sentinel=False) for column in columns]
    levels = [zones.names, *(own.rename(one.name) for (_, own), one in zip(coded, columns, strict=True))]
    names, shape = [own.name for own in levels], [len(own) for own in levels]
    if twice := [name for name in names if [*names, *COUNTS, *RATES, "geometry"].count(name) > 1]:
        raise InputError(f"The table would have two columns called '{twice[0]}'. Rename one, or drop it.")
    cells = math.prod(shape)
    limits.check(
        "rows in the table", cells, limits.TABLE_ROWS, "Count by fewer columns, or band the numbers."
    )
    counts, variances, first, missed = [], [], 0, 0
    for table in replicates:
        zone, row = zones.members(table)
        cell = np.ravel_multi_index([zone, *(codes[first + row] for codes, _ in coded)], shape)
        ids = None if unit is None else table[find_name(unit, table.columns, "column", _RECORDS)]
        counts.append(tally(cell, cells))
        variances.append(tally(cell, cells, None if ids is None else pd.factorize(unit_numbers(ids))[0][row]))
        first, missed = first + len(table), missed + len(table) - len(np.unique(row))
    tell(_notes(replicates, missed, rule))
    keys = pd.MultiIndex.from_product([range(size) for size in shape]).codes
    table = pd.DataFrame({own.name: own.take(key) for own, key in zip(levels, keys, strict=True)})
    table = table.join(combine_counts(np.array(counts), np.array(variances), rule, level))
    return gpd.GeoDataFrame(table, geometry=zones.shapes.array[keys[0]])


def _labels(replicates: Sequence[pd.DataFrame], typed: str) -> pd.Series:
    """One column of `by`, over all the replicates. It is written COLUMN, or for a date COLUMN:UNIT."""
    name, _, period = str(typed).rpartition(":")
    if not name or matches(typed, replicates[0].columns):
        name, period = typed, ""
    parts = [table[find_name(name, table.columns, "column", _RECORDS)] for table in replicates]
    column = pd.concat(parts, ignore_index=True)
    if column.name == "replicate":
        raise InputError("The replicates are combined, so `replicate` cannot be counted by. Drop it.")
    if not period and pd.api.types.infer_dtype(column) not in ("date", "datetime", "datetime64"):
        return column
    if (period := period.strip().lower() or "year") not in PERIODS:
        raise InputError(f"'{name}' can be counted by year, month or week, as in {name}:month.")
    periods, notes = parse_periods(column, str(column.name), period, None)
    tell(notes)
    return periods.rename(column.name).convert_dtypes()


def _notes(replicates: Sequence[pd.DataFrame], missed: int, rule: Rule) -> list[Note]:
    rows = sum(map(len, replicates))
    if missed == rows:
        raise InputError("No synthetic point lies in any of the zones. Check their place and their CRS.")
    outside = f"In no zone, and so not counted: {missed:,} of the {rows:,} rows of all replicates."
    sparse = (
        "A replicate has hardly any rows. If a filter emptied another, the counts are too high: filter the "
        "table that comes back instead, or pass a list with a table for each replicate."
    )
    notes = [Note(_BLURRED), *[Note(outside, warning=missed > rows / 100)] * (missed > 0)]
    if rule == "private" and len(replicates) == 1:
        notes[0] = Note("One replicate of a private release gives no interval. Use them all.", warning=True)
    return notes + [Note(sparse, warning=True)] * (0 < min(map(len, replicates)) < FEW_ROWS)


def with_rates(table: gpd.GeoDataFrame, zones: Zones, source: Any, per: float) -> gpd.GeoDataFrame:
    """With the people of each row, matched on the zone and on whichever other keys the `source` has."""
    try:
        given, column = _read_population(source, zones)
        people = pd.Series(parse_numbers(given[column], str(column)).values)
    except InputError as error:
        # The readers' remedies name flags of `run`, such as --decimal.
        raise InputError(f"{error}{_NO_FLAGS * ('--' in str(error))}") from None
    keys = list(table.columns[: table.columns.get_loc("count")])
    shared = {key: found[0] for key in keys if (found := matches(key, given.columns.drop(column)))}
    if keys[0] not in shared:
        raise InputError(
            f"The population needs the zones' names, in a column '{keys[0]}'. Add that, or give the zones "
            "with the column of their names."
        )
    if (people < 0).any() or people.isna().all():
        raise InputError(f"The column '{column}' of the population must hold counts of people. Check it.")
    alike = people.groupby(_keys(given[list(shared.values())]))
    total = alike.sum().where(alike.count() == alike.size())  # A sum with a gap in it is unknown.
    at_risk = total.reindex(_keys(table[list(shared)])).to_numpy()
    if np.isnan(at_risk).all():
        raise InputError(f"No row of the population matches on {', '.join(shared)}. Spell them alike.")
    lacking = f"No population was found for {counted(int(np.isnan(at_risk).sum()), 'row')} of the table."
    notes = [Note(lacking, warning=True)] * bool(np.isnan(at_risk).any())
    if whole := " or ".join(f"'{key}'" for key in keys if key not in shared):
        # Rows by year, under another name than the table's, would be added up into too many people.
        added = len(total) < len(given) and len(given.columns) > 2
        doubt = " Several of its rows were added up for each. If they are split by that, rename their column."
        notes.append(
            Note(f"The population has no column {whole}, so each rate is of all." + doubt * added, added)
        )
    tell(notes)
    factor = per / np.where(at_risk > 0, at_risk, np.nan)
    rates = dict(zip(RATES, [at_risk, *(table[name] * factor for name in COUNTS)], strict=True))
    return table.assign(**rates)[[*keys, *COUNTS, *RATES, "geometry"]]


def _read_population(source: Any, zones: Zones) -> tuple[pd.DataFrame, Any]:
    """A table, and its column of people. A name that is no file's is that of a column of the zones."""
    try:
        located = locate(source, _PEOPLE)
    except InputError:
        if not isinstance(source, str):
            raise
        people = read_geometries(replace(zones.source, column=source), _ZONES, zones.shapes.crs).column
        return pd.DataFrame({zones.names.name: zones.names[zones.of_rows], source: people}), source
    if located.column is None:
        raise InputError("Name the population's column, as FILE:COLUMN or as (table, column).")
    table = located.data if isinstance(located.data, pd.DataFrame) else read_whole(source, _PEOPLE)[0]
    return table, find_name(located.column, table.columns, "column", _PEOPLE)


def _keys(table: pd.DataFrame) -> Array:
    """Equal for rows whose labels differ only in case, spaces or type, as 2024 and "2024" do."""
    parts = []
    for _, column in table.items():
        codes, labels = pd.factorize(column)
        parts.append(np.array([label_keys(label)[-1] for label in (*labels, None)], object)[codes])
    return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(parts))), index=False).to_numpy()
