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
from geosynth import randomness
from geosynth.api.keywords import CompareOptions
from geosynth.api.saving import save_confidential
from geosynth.api.signatures import Data, FilePath, Number, takes_options
from geosynth.audit.context import Context, Holdout
from geosynth.audit.findings import Findings
from geosynth.errors import InputError, enough_memory
from geosynth.io.write.disk import explained, scratch_in
from geosynth.io.write.tables import write_table, write_text
from geosynth.options import Settings
from geosynth.pipeline.auditing import context_of, measure
from geosynth.pipeline.holdout import against, read_outsiders, split_in_half
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.reading.study import prepare
from geosynth.pipeline.rounds import attempt
from geosynth.progress import log, tell
from geosynth.records import Records
from geosynth.report.page import render_comparison
from geosynth.report.wording import CHOOSING_EPSILON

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
        """A row per candidate: an audit's headline figures, and whether membership was `calibrated`.

        If any is differentially private, there is also its `epsilon`.
        """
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
        return "\n\n".join([self.table.round(3).to_string(), *self._caveats])

    def _repr_html_(self) -> str:
        table = self.table.round(3).to_html(na_rep="not measured")
        return "".join([table, *(f"<p>{text}</p>" for text in self._caveats)])

    @property
    def _caveats(self) -> list[str]:
        return [CHOOSING_EPSILON] if "epsilon" in self._table else []


@takes_options(checked.COMPARE)
@enough_memory()
def compare(
    points: Data,
    area: Data | None = None,
    *,
    scales: Number | str | Iterable[Number | str] | None = None,
    epsilons: Number | str | Iterable[Number | str] | None = None,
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
        Finest scales in metres, "auto" or "paper". By default the automatic scale, and 4 and 16 times it;
        beside private releases, the automatic one alone.
    epsilons : sequence, optional
        Differentially private releases to score, as in ``[0.5, 1, 2]``. The table reads the real records, so
        choosing one by it is itself outside the guarantee.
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
    plan, private = _usual_and_private(points, settings, epsilons)
    context = context_of(plan.study, plan.settings)
    plans = _plans(plan, "auto" if private and scales is None else scales) | private
    if clash := set(plans) & set(others or {}):
        raise InputError(f"Two candidates are called '{min(clash)}'. Rename one.")
    outsiders, notes = read_outsiders(holdout, plan.study, plan.settings)
    tell(notes)
    # The files go first, so that a bad one is refused before any fit.
    found = {name: _other(plan, context, name, other, outsiders) for name, other in (others or {}).items()}
    for name, own in plans.items():
        # A private candidate has labels of its own.
        held_out = read_outsiders(holdout, own.study, own.settings)[0] if name in private else outsiders
        found[name] = _own(own, context_of(own.study, own.settings), name, held_out)
    found = {name: found[name] for name in [*plans, *(others or {})]}
    if not found:
        raise InputError("There is nothing to compare. Give --scales or --others.")
    table = pd.DataFrame([one.headline() for one in found.values()], pd.Index(list(found), name="candidate"))
    calibrated = [bool(one.membership and one.membership.calibrated) for one in found.values()]
    if private:
        table["epsilon"] = pd.Series({name: own.settings.epsilon for name, own in private.items()})
    return Comparison(table.assign(calibrated=calibrated))


def _usual_and_private(
    points: Data, settings: Settings, epsilons: Number | str | Iterable[Number | str] | None
) -> tuple[Plan, dict[str, Plan]]:
    """The plan without privacy, and by name one for each of `epsilons` and for the option `epsilon`."""
    asked = [*_listed(epsilons), *_listed(settings.epsilon)]
    each = [checked.resolve({"epsilon": epsilon}, ["epsilon"], settings) for epsilon in asked]
    usual = replace(settings, epsilon=None)
    if not each:
        checked.resolve({}, [], usual)  # It refuses the options that only a private release uses.
    studies = [(prepare(points, one), one) for one in each]
    private = {f"geosynth epsilon {one.epsilon:g}": Plan.of(study, one).seeded() for study, one in studies}
    return Plan.announced(points, usual).seeded(), private


def _listed(given: Number | str | Iterable[Number | str] | None) -> list[Number | str]:
    if given is None:
        return []
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def _plans(plan: Plan, scales: Number | str | Iterable[Number | str] | None) -> dict[str, Plan]:
    finest, plans = plan.specification.finest, {}
    if scales is None:
        scales = [factor * finest for factor in SCALE_FACTORS]
    for scale in _listed(scales):
        base = replace(plan.settings, finest_scale=None)
        changes = {"method": "default", "finest_scale": finest if scale == "auto" else scale}
        # Another method's name stands for that method, as the other options set it.
        named = isinstance(scale, str) and scale in METHODS and scale != "default"
        try:
            settings = checked.resolve({"method": scale} if named else changes, checked.COMPARE, base)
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
        members, rest = split_in_half(real, np.arange(len(real)), randomness.generator(plan.seed, "holdout"))
        made, _ = align(other(study.frame.iloc[members].copy()), study, settings, what)
        holdouts.append(Holdout(real.take(members), real.take(rest), made, reference=replicates))
    return measure(study, replicates, replace(context, kept=None), holdouts, settings)
