"""The functions that take options: each checks them, hands the work to `pipeline` and wraps its result."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Unpack

import geopandas as gpd

from geosynth import settings_file
from geosynth.api.audit import Audit
from geosynth.api.comparison import Comparison
from geosynth.api.keywords import CompareOptions, EvaluateOptions, FitOptions, RunOptions
from geosynth.api.model import Model, load
from geosynth.api.signatures import Data, FilePath, Number, takes_options
from geosynth.errors import InputError, enough_memory
from geosynth.options import COMPARE, EVALUATE, FIT, RUN, check_names, resolve
from geosynth.pipeline import fitting
from geosynth.pipeline.comparison import compare_candidates
from geosynth.pipeline.evaluation import audit_points
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.release import release_records
from geosynth.pipeline.saving import resumable_settings
from geosynth.pipeline.storage.checkpoint import Checkpoint


@takes_options(RUN)
@enough_memory()
def run(
    points: Data,
    area: Data | None = None,
    *,
    out: FilePath,
    overwrite: bool = False,
    **options: Unpack[RunOptions],
) -> Audit:
    """Fit, draw, audit and write a release: ``public`` to publish, and ``confidential`` to keep.

    Parameters
    ----------
    points : GeoDataFrame, DataFrame or path
        The confidential records. A column that no option names is never released.
    area : GeoDataFrame, polygon or path, optional
        The study polygons; their union is the domain.
    out : path
        A new or empty folder, for those two.
    overwrite : bool, default False
        Whether to replace an earlier release there.

    Returns
    -------
    Audit
        The evidence that the report shows.

    Raises
    ------
    CeilingError
        If no smoothing meets the ceilings. The evidence is written, but no ``public``.
    InputError
        For bad input, a full disk or a lost worker. If a finished fit or release cannot reach `out`, the
        message says where it is kept.

    Examples
    --------
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> audit = geosynth.run(deaths, county, categorical=["sex"], replicates=2, out="release")
    >>> import geopandas as gpd
    >>> len(gpd.read_file("release/public/synthetic.gpkg", layer="synthetic"))
    600
    """
    settings = resumable_settings({"area": area, **RunOptions(**options)}, RUN, Path(out))
    return Audit(*release_records(points, settings, Path(out), overwrite))


@takes_options(FIT)
@enough_memory()
def fit(points: Data, area: Data | None = None, **options: Unpack[FitOptions]) -> Model:
    """Fit the marked point process to confidential records.

    Parameters
    ----------
    points : GeoDataFrame, DataFrame or path
        The confidential records, which are never changed. A column that no option names is never released.
    area : GeoDataFrame, polygon or path, optional
        The study polygons; their union is the domain.

    Returns
    -------
    Model
        From which to draw synthetic records. It is as confidential as the real ones.

    Examples
    --------
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> model = geosynth.fit(deaths, county, categorical=["sex"])
    >>> list(model.sample().columns)
    ['sex', 'replicate', 'geometry']
    """
    settings = resolve({"area": area, **FitOptions(**options)}, FIT)
    plan = Plan.announced(points, settings).seeded()
    model = Model(fitting.fit(plan), {name: getattr(plan.settings, name) for name in FIT})
    Checkpoint(plan.settings.checkpoint).clear()
    return model


@takes_options(EVALUATE)
@enough_memory()
def evaluate(
    real: Data,
    synthetic: Data,
    area: Data | None = None,
    *,
    model: Model | FilePath | None = None,
    holdout: Data | None = None,
    **options: Unpack[EvaluateOptions],
) -> Audit:
    """Measure the utility and the disclosure risk of synthetic or masked points, from any tool.

    Parameters
    ----------
    real : GeoDataFrame, DataFrame or path
        The confidential records.
    synthetic : GeoDataFrame, DataFrame or path
        The points to audit. They are split by their `replicate` column, if they have one.
    area : GeoDataFrame, polygon or path, optional
        The study polygons; their union is the domain.
    model : Model or path, optional
        The model behind `synthetic`. Its options need not be repeated, its intensity goes under the
        maps, and it is fitted again to half of the records for the membership test.
    holdout : GeoDataFrame, DataFrame or path, optional
        Real records that the tool never saw. With them, membership is tested on `synthetic` itself. With
        a model too, the test that finds more is reported.

    Returns
    -------
    Audit
        Tables and plots. Nothing is written until you save it.

    Examples
    --------
    A mask that moves every point 100 m east keeps the clustering exactly:

    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> masked = deaths.set_geometry(deaths.translate(xoff=100))
    >>> audit = geosynth.evaluate(deaths, masked, county, categorical=["sex"], close=250)
    >>> round(audit.metrics["headline"]["l_error"], 2)
    0.0
    """
    check_names(options, EVALUATE)
    keywords = {"area": area, **EvaluateOptions(**options)}
    given = {name: value for name, value in keywords.items() if value is not None}
    if model is not None:
        model = model if isinstance(model, Model) else load(model)
        given = _over_those_of(model, given)
    settings_file.require_files(given)
    settings = resolve(given, [*FIT, *EVALUATE])
    return Audit(*audit_points(real, synthetic, settings, None if model is None else model._fitted, holdout))


def _over_those_of(model: Model, given: dict[str, Any]) -> dict[str, Any]:
    """The given options over the model's. The same marks keep the model's order, which its arrays have."""
    asked, stored = resolve(given, EVALUATE), resolve(model._options, FIT)
    if asked.linked and not stored.linked:
        raise InputError("The model was fitted without --linked, so it drew no units. Drop one of the two.")
    same = [
        name for name in ("categorical", "numeric") if {*getattr(asked, name)} == {*getattr(stored, name)}
    ]
    # The model holds its zones, so a frame of them need not be given again. The audit then counts in cells.
    own = {
        name: value
        for name, value in model._options.items()
        if name != "zones" or settings_file.is_at_hand(value)
    }
    return {**own, **{name: value for name, value in given.items() if name not in same}}


@takes_options(COMPARE)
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

    Returns
    -------
    Comparison
        A row of figures for each candidate.

    Examples
    --------
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> others = {"shifted": lambda real: real.set_geometry(real.translate(xoff=100))}
    >>> comparison = geosynth.compare(deaths, county, scales=[2000], others=others, replicates=2)
    >>> comparison.table["membership"].idxmax()
    'shifted'
    """
    if not isinstance(others, Mapping | None):
        raise InputError("`others` takes a name for each candidate, as in others={'donut': masked}.")
    settings = resolve({"area": area, **CompareOptions(**options)}, COMPARE)
    return Comparison(compare_candidates(points, settings, scales, epsilons, others or {}, holdout))
