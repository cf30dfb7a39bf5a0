"""Evaluating a release, and the audit that results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import geopandas as gpd
import pandas as pd

from geosynth import options as checked
from geosynth import settings_file
from geosynth.api.keywords import EvaluateOptions
from geosynth.api.model import Model, load
from geosynth.api.signatures import Data, FilePath, takes_options
from geosynth.errors import Note, enough_memory
from geosynth.pipeline import outputs
from geosynth.pipeline.evaluation import audit_points
from geosynth.pipeline.reading.study import Study
from geosynth.pipeline.saving import save_confidential
from geosynth.report import Report
from geosynth.report.page import summary_html
from geosynth.report.summary import summary_text
from geosynth.report.wording import check_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Audit:
    """How useful and how safe a release is, from `evaluate` or `run`. It shows real records: confidential."""

    def __init__(self, study: Study, report: Report) -> None:
        self._study, self._report = study, report

    @property
    def l_function(self) -> pd.DataFrame:
        """group, h, real, synthetic, low, high: ``sqrt(K / pi) - h`` in metres, with its 95% band."""
        return self._report.audit.l_function.copy()

    @property
    def network_k(self) -> pd.DataFrame | None:
        """h, real, synthetic, low, high: K along the streets in metres, with its band. None without them."""
        streets = self._report.audit.streets
        return None if streets is None else streets.k.table.copy()

    @property
    def by_distance(self) -> pd.DataFrame | None:
        """Records, labels and means in bands of distance from each of `distance_to`. None without any.

        source, quantity, subject; the band's `near` and `far` edge in metres, its `km2` and its real
        `records`; `real`, `synthetic` and the real `std_error`; and `unlike`, if they surely differ by much.
        """
        table = self._report.audit.by_distance
        return None if table is None else table.copy()

    @property
    def risk(self) -> gpd.GeoDataFrame:
        """The real records that were used, under their own index, with their risks."""
        return outputs.risk_frame(self._study, self._report)

    @property
    def rejected(self) -> pd.DataFrame:
        """The row number and reason of each real record that was left out."""
        return self._study.rejected.copy()

    @property
    def estimates(self) -> dict[str, pd.DataFrame]:
        """Pooled intervals beside the real ones: for each of `formulas`, and the groups' shares and means."""
        return {title: table.copy() for title, table in self._report.estimates.items()}

    @property
    def findings(self) -> pd.DataFrame:
        """What a recipient's analyses find, worst first, and whether the release keeps it.

        analysis, subject, where; `status`, which is "kept", "weakened", "overstated", "lost", "invented"
        or "stray"; `clear`, or else only possible; `p`, over all tests; and the `real` and `synthetic` ratios
        of observed to expected.
        """
        return self._report.audit.findings.without_places

    @property
    def metrics(self) -> dict[str, Any]:
        """Every figure, as in `metrics.json`."""
        return self._report.metrics()

    def save(self, out: FilePath, *, overwrite: bool = False) -> None:
        """Write the report, the tables, the risk layer and a QGIS project under `out`/confidential."""
        save_confidential(self._write, Path(out), overwrite)

    @property
    def _is_unsafe(self) -> bool:
        return self._report.is_unsafe

    def _with_notes(self, notes: Sequence[Note]) -> Audit:
        """The same audit, with what its caller knows of the inputs ahead of its own notes."""
        return Audit(self._study, replace(self._report, notes=(*notes, *self._report.notes)))

    def _write(self, folder: Path) -> None:
        outputs.write_audit(folder, self._study, self._report)
        outputs.write_qgis(folder, self._study.projection, self._study.area.bounds)

    def _map(self, plot: Callable[..., Axes], ax: Axes | None, *arguments: Any) -> Axes:
        projection, bound = self._study.projection, partial(plot, self._report, *arguments)
        return _plots("maps").in_own_crs(bound, ax, projection.from_metres, projection.to_metres)

    def plot_real(self, group: str = "all", ax: Axes | None = None) -> Axes:
        """Map the real records, or those of a group in `l_function`."""
        return self._map(_plots("maps").real_map, ax, group)

    def plot_synthetic(self, group: str = "all", ax: Axes | None = None) -> Axes:
        """Map the first replicate."""
        return self._map(_plots("maps").synthetic_map, ax, group)

    def plot_risk_map(self, kind: str = "type_s", ax: Axes | None = None) -> Axes:
        """Map each real record's "type_s", "type_a" or "membership" risk."""
        return self._map(_plots("maps").risk_map, ax, kind)

    def plot_findings(self, ax: Axes | None = None) -> Axes:
        """The real and synthetic size of the first rows of `findings`."""
        return _plots("charts").effects(self._report.audit, ax)

    def plot_relative_risk(self, label: str, ax: Axes | None = None, *, synthetic: bool = False) -> Axes:
        """Map a label, such as "sex = male" or "high age", in the real records or the first replicate."""
        return self._map(_plots("maps").relative_risk, ax, label, synthetic)

    def plot_l_function(self, group: str = "all", ax: Axes | None = None) -> Axes:
        """The real L function, and the replicates' mean and band."""
        return _plots("charts").l_function(self._report.audit, group, ax)

    def plot_cross_l(self, pair: int = 0, ax: Axes | None = None) -> Axes:
        """The L function from one large group to another; `pair` counts from 0."""
        return _plots("charts").cross_l(self._report.audit, pair, ax)

    def plot_streets(self, to: str = "street", group: str = "all", ax: Axes | None = None) -> Axes:
        """The share of records within each distance of a "street" or a "junction"."""
        return _plots("charts").street_distances(self._report.audit, to, group, ax)

    def plot_network_k(self, ax: Axes | None = None) -> Axes:
        """The real K along the streets, and the replicates' mean and band."""
        return _plots("charts").network_k(self._report.audit, ax)

    def plot_by_distance(self, source: str, subject: str = "", ax: Axes | None = None) -> Axes:
        """Density by distance to a source; or a `subject` of `by_distance`, as "age" or "sex = male"."""
        return _plots("charts").by_distance(self._report.audit, source, subject, ax)

    def plot_estimates(self, title: str | None = None, ax: Axes | None = None) -> Axes:
        """Real and pooled intervals from one table of `estimates`; by default the first."""
        tables = self.estimates
        title = next(iter(tables), "") if title is None else title
        check_name(title, tables, "table")
        return _plots("charts").intervals(tables[title], title, ax)

    def plot_mark(self, name: str, ax: Axes | None = None) -> Axes:
        """A mark's real and synthetic distribution; for a time or a period, its series."""
        return _plots("charts").mark_distribution(self._report.audit, name, ax)

    def plot_counts(self, ax: Axes | None = None) -> Axes:
        """Synthetic against real counts, by cell or zone."""
        return _plots("charts").counts(self._report.audit, ax)

    def plot_risk(self, ax: Axes | None = None) -> Axes:
        """Each real record's Type S risk against its Type A risk."""
        return _plots("charts").risk_scatter(self._report.audit, ax)

    def plot_membership(self, ax: Axes | None = None) -> Axes:
        """The membership test's AUC, by who is tested, what the intruder knows and how much is released."""
        return _plots("charts").membership(self._report.audit, ax)

    def plot_closest(self, ax: Axes | None = None) -> Axes:
        """Distances to the closest real record."""
        return _plots("charts").closest_records(self._report.audit, ax)

    def __repr__(self) -> str:
        return summary_text(self._report)

    def _repr_html_(self) -> str:
        return summary_html(self._report)


def _plots(name: str) -> Any:
    """Matplotlib loads only when something is plotted."""
    from importlib import import_module

    return import_module(f"geosynth.report.{name}")


@takes_options(checked.EVALUATE)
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
    real, synthetic : GeoDataFrame, DataFrame or path
        `synthetic` is split by its `replicate` column, if it has one.
    area : GeoDataFrame, polygon or path, optional
        The study polygons; their union is the domain.
    model : Model or path, optional
        The model behind `synthetic`. Its options need not be repeated, its intensity goes under the
        maps, and it is fitted again to half of the records for the membership test.
    holdout : GeoDataFrame, DataFrame or path, optional
        Real records that the tool never saw. With them, membership is tested on `synthetic` itself. With
        a model too, the test that finds more is reported.

    Examples
    --------
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths")[:200], geosynth.example("county")
    >>> masked = deaths.set_geometry(deaths.translate(xoff=100))
    >>> audit = geosynth.evaluate(deaths, masked, county, categorical=["sex"], close=250)
    >>> audit.risk[["type_s", "type_a"]].shape
    (200, 2)
    """
    checked.check_names(options, checked.EVALUATE)
    keywords = {"area": area, **EvaluateOptions(**options)}
    given = {name: value for name, value in keywords.items() if value is not None}
    if model is not None:
        model = model if isinstance(model, Model) else load(model)
        fitted_with = dict(model._options)
        # The model's order of the marks is the one that its arrays have.
        asked, stored = checked.resolve(given, checked.EVALUATE), checked.resolve(fitted_with, checked.FIT)
        for name in "categorical", "numeric":
            if set(getattr(asked, name)) == set(getattr(stored, name)):
                given.pop(name, None)
        given = fitted_with | given
    settings_file.require_files(given)
    settings = checked.resolve(given, [*checked.FIT, *checked.EVALUATE])
    return Audit(*audit_points(real, synthetic, settings, None if model is None else model._fitted, holdout))
