"""Candidates side by side: smoothing settings, and files from other tools."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import gettempdir
from typing import TYPE_CHECKING, Any, Unpack

import geopandas as gpd
import numpy as np
import pandas as pd

from geosynth import options as checked
from geosynth import seeds
from geosynth.api.keywords import CompareOptions, Data, FilePath, Number
from geosynth.api.saving import save_confidential
from geosynth.api.signatures import takes_options
from geosynth.audit.context import Context, Holdout
from geosynth.audit.findings import Findings
from geosynth.errors import InputError, enough_memory
from geosynth.io.write.failures import explained
from geosynth.io.write.tables import write_table, write_text
from geosynth.io.write.workspace import scratch_in
from geosynth.methods.registry import METHODS
from geosynth.pipeline.auditing import context_of, measure
from geosynth.pipeline.holdout import against, read_outsiders, split_in_half
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.progress import log, tell
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.rounds import attempt
from geosynth.records import Records
from geosynth.report.page import render_comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The scales that are compared by default, as multiples of the automatic one.
SCALE_FACTORS = (1, 4, 16)


class Comparison:
    """The result of `compare`."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    @property
    def table(self) -> pd.DataFrame:
        """A row per candidate: an audit's headline figures, and whether membership was `calibrated`."""
        return self._table.copy()

    def plot(self, ax: Axes | None = None, *, risk: str | None = None, error: str = "l_error") -> Axes:
        """Error against risk, so that the best lie at the lower left. Both name columns of `table`."""
        from geosynth.report.plots.risk import risk_utility

        return risk_utility(self.table, ax, risk=risk, error=error)

    def save(self, out: FilePath, *, overwrite: bool = False) -> None:
        """Write `comparison.csv` and `comparison.html` under `out`/confidential."""
        save_confidential(self._write, out, overwrite)

    def _write(self, folder: Path) -> None:
        write_table(folder / "comparison.csv", self.table.reset_index())
        write_text(folder / "comparison.html", render_comparison(self.table))

    def __repr__(self) -> str:
        return str(self.table.round(3).to_string())

    def _repr_html_(self) -> str:
        return str(self.table.round(3).to_html(na_rep="not measured"))


@takes_options(checked.COMPARE)
@enough_memory()
def compare(
    points: Data,
    area: Data | None = None,
    *,
    scales: Number | str | Iterable[Number | str] | None = None,
    others: Mapping[str, Data | Callable[[gpd.GeoDataFrame], Data]] | None = None,
    holdout: Data | None = None,
    **options: Unpack[CompareOptions],
) -> Comparison:
    """Score smoothing settings, and other tools' output, by the same audit.

    Parameters
    ----------
    points : GeoDataFrame, DataFrame or path
        The confidential records.
    area : GeoDataFrame, polygon or path, optional
        The study polygons; their union is the domain.
    scales : sequence, optional
        Finest scales in metres, "auto" or "paper". By default the automatic scale, and 4 and 16 times it.
    others : mapping, optional
        By name: masked or synthetic points, or a function that makes them from a GeoDataFrame of
        real ones. A function is also run on half of the records, for the membership test.
    holdout : GeoDataFrame, DataFrame or path, optional
        Real records that no candidate saw. With them, a file gets a membership test too, but a weaker
        one than a candidate that can be run again.

    Examples
    --------
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths")[:200], geosynth.example("county")
    >>> others = {"shifted": lambda real: real.set_geometry(real.translate(xoff=100))}
    >>> quick = {"replicates": 2, "draws": 4, "membership": False, "workers": 1}
    >>> list(geosynth.compare(deaths, county, scales=[2000], others=others, **quick).table.index)
    ['geosynth 2000 m', 'shifted']
    """
    if not isinstance(others, Mapping | None):
        raise InputError("`others` takes a name for each candidate, as in others={'donut': masked}.")
    settings = checked.resolve({"area": area, **CompareOptions(**options)}, checked.COMPARE)
    plan = Plan.announced(points, settings).seeded()
    context, plans = context_of(plan.study, plan.settings), _plans(plan, scales)
    if clash := set(plans) & set(others or {}):
        raise InputError(f"Two candidates are called '{min(clash)}'. Rename one.")
    outsiders, notes = read_outsiders(holdout, plan.study, plan.settings)
    tell(notes)
    # The files go first, so that a bad one is refused before any fit.
    found = {name: _other(plan, context, name, other, outsiders) for name, other in (others or {}).items()}
    found = {name: _own(own, context, name, outsiders) for name, own in plans.items()} | found
    if not found:
        raise InputError("There is nothing to compare. Give --scales or --others.")
    table = pd.DataFrame([one.headline() for one in found.values()], pd.Index(list(found), name="candidate"))
    calibrated = [bool(one.membership and one.membership.calibrated) for one in found.values()]
    return Comparison(table.assign(calibrated=calibrated))


def _plans(plan: Plan, scales: Number | str | Iterable[Number | str] | None) -> dict[str, Plan]:
    finest, plans = plan.specification.finest, {}
    if scales is None:
        scales = [factor * finest for factor in SCALE_FACTORS]
    for scale in [scales] if isinstance(scales, str) or not isinstance(scales, Iterable) else scales:
        base = replace(plan.settings, finest_scale=None)
        changes = {"method": "default", "finest_scale": finest if scale == "auto" else scale}
        # Another method's name stands for that method, as the other options set it.
        named = isinstance(scale, str) and scale in METHODS and scale != "default"
        try:
            settings = checked.resolve({"method": scale} if named else changes, changes, base)
        except InputError:
            raise InputError(
                "--scales takes numbers of metres, auto and paper, as in auto,500,paper."
            ) from None
        name = f"geosynth {scale}" if named else f"geosynth {settings.finest_scale:g} m"
        plans[name] = Plan.of(plan.study, settings)
    return plans


def _own(plan: Plan, context: Context, name: str, outsiders: Records | None) -> Findings:
    log.info("Scoring %s.", name)
    temporary = Path(gettempdir())
    with explained(temporary, "point TMPDIR to another folder"), scratch_in(temporary) as scratch:
        return attempt(plan, context, scratch, outsiders=outsiders).findings


def _other(plan: Plan, context: Context, name: str, other: Any, outsiders: Records | None) -> Findings:
    log.info("Scoring %s.", name)
    study, settings, what = plan.study, plan.settings, f"the points of {name}"
    replicates, notes = align(other(study.frame.copy()) if callable(other) else other, study, settings, what)
    tell(notes)
    holdouts, real = against(study, outsiders, replicates), study.records
    if callable(other) and settings.membership:
        members, rest = split_in_half(real, np.arange(len(real)), seeds.generator(plan.seed, "holdout"))
        made, _ = align(other(study.frame.iloc[members].copy()), study, settings, what)
        holdouts.append(Holdout(real.take(members), real.take(rest), made, reference=replicates))
    return measure(study, replicates, replace(context, kept=None), holdouts, settings)
