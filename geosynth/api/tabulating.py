"""A recipient's table of counts or rates by polygon."""

from collections.abc import Iterable
from typing import Literal

import geopandas as gpd

from geosynth.api.replicate_tables import Table, own_id, own_rule, replicates_of
from geosynth.api.signatures import DataOrColumn, Names, Number
from geosynth.audit.combining import Rule, check_rule
from geosynth.errors import InputError
from geosynth.option_kinds import NAMES, NUMBER
from geosynth.pipeline.tabulation import Zones, count_table, with_rates


def tabulate(
    synthetic: Table | Iterable[Table],
    zones: DataOrColumn,
    *,
    by: Names | None = None,
    population: DataOrColumn | None = None,
    per: Number = 100_000,
    cluster: str | Literal[False] | None = None,
    rule: Rule = "reiter",
    level: float = 0.95,
) -> gpd.GeoDataFrame:
    """Count the records in each polygon, and combine the replicates into one count and interval.

    Parameters
    ----------
    synthetic : GeoDataFrame or path, or an iterable of those
        One table with a `replicate` column, or a table for each replicate. A release's folder will do.
    zones : path or GeoDataFrame, or a pair (either, column)
        Polygons in any CRS, and the column of their names. Those with one name are one zone. Without a
        column they are numbered from 1.
    by : str or list of str, optional
        Columns of labels or dates. A date counts by its year, unless you write ``"died:month"`` or
        ``"died:week"``.
    population : str, or a pair (table or path, column), optional
        The people at risk, for rates: a column of `zones`, or of a table that has the zones' names too.
        If that table has columns of `by`, each label or period gets its own people. Rows with the same
        names and labels are added up, so remove any totals.
    per : float, default 100,000
        The number of people to which a rate refers.
    cluster : str or False, optional
        As in `regress`. The rows of a household come and go together, which widens the intervals.
    rule : {"reiter", "raghunathan", "raab", "private"}, default "reiter"
        As in `regress`. For a private release that you read into a frame yourself, ask for "private".
    level : float, default 0.95
        The intervals' confidence level.

    Returns
    -------
    GeoDataFrame
        A row for each zone and each combination of `by`, even an empty one: `count` (the mean over the
        replicates), `low` and `high`, and the polygon. With `population` also: population, rate, rate_low and
        rate_high. A rate is missing where there are no people.

    Notes
    -----
    The interval is for the count that is to be expected in the zone. Within a replicate a count is taken as
    Poisson. The combined variance then gives a gamma interval, which also holds for counts near zero.

    It does not allow for the blur of the map. Unless the release kept the counts of these very zones, one
    that differs sharply from its neighbours is pulled towards them.

    A point on the border of two zones counts in the first. Where zones overlap, it counts in each.

    Examples
    --------
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> synthetic = geosynth.fit(deaths, county, categorical=["sex"]).sample()
    >>> table = geosynth.tabulate(synthetic, county, by="sex")
    >>> list(table.columns), round(table["count"].sum())
    (['zone', 'sex', 'count', 'low', 'high', 'geometry'], 300)
    """
    check_rule(rule, 1, level)
    try:
        names, people = NAMES.read(by or ()), NUMBER.read(per)
    except (TypeError, ValueError):
        raise InputError("`by` takes the names of columns, and `per` a number such as 1000.") from None
    if not people > 0:
        raise InputError("`per` must be above zero, such as 1000.")
    replicates = replicates_of(synthetic)
    unit = own_id(replicates) if cluster is None else cluster
    polygons = Zones.read(zones, replicates)
    table = count_table(replicates, polygons, names, unit or None, own_rule(replicates, rule), level)
    return table if population is None else with_rates(table, polygons, population, people)
