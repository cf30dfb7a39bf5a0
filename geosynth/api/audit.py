"""An audit's tables and plots."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd

from geosynth.api.signatures import FilePath
from geosynth.errors import Note
from geosynth.pipeline import outputs
from geosynth.pipeline.reading.study import Study
from geosynth.pipeline.saving import save_confidential
from geosynth.report import Report
from geosynth.report.board import decision_text
from geosynth.report.page import summary_html
from geosynth.report.summary import summary_text
from geosynth.report.wording import check_name


class _Lazy:
    """A module of `geosynth.report` that loads, with Matplotlib, only when something is plotted."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, plot: str) -> Any:
        return getattr(import_module(f"geosynth.report.{self._name}"), plot)


if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from geosynth.report import charts, maps
else:
    charts, maps = _Lazy("charts"), _Lazy("maps")


class Audit:
    """How useful and how safe a release is, from `evaluate` or `run`.

    It shows real records, so it is confidential. It gives the report's summary when it is printed, or ends a
    notebook's cell.

    Examples
    --------
    The examples of the methods use this audit, of simulated crashes on the streets of Helsinki.

    >>> import geosynth
    >>> crashes = geosynth.example("crashes").head(600)
    >>> model = geosynth.fit(
    ...     crashes,
    ...     geosynth.example("district"),
    ...     categorical=["mode"],
    ...     numeric=["age"],
    ...     streets=geosynth.example("streets"),
    ...     distance_to={"station": geosynth.example("station")},
    ...     seed=1,
    ... )
    >>> audit = geosynth.evaluate(crashes, model.sample(replicates=3, seed=1), model=model, seed=1)
    """

    def __init__(self, study: Study, report: Report) -> None:
        self._study, self._report = study, report

    @property
    def l_function(self) -> pd.DataFrame:
        """Clustering at each distance, as ``sqrt(K / pi) - h`` in metres. Above zero means clustered.

        Returns
        -------
        DataFrame
            A row for each `group` and distance `h`: the `real` value, the replicates' mean as `synthetic`,
            and their 95% band from `low` to `high`.

        Examples
        --------
        >>> sorted(audit.l_function["group"].unique())
        ['all', 'cyclist', 'driver', 'pedestrian']
        """
        return self._report.audit.l_function.copy()

    @property
    def network_k(self) -> pd.DataFrame | None:
        """Clustering along the streets, as K in metres.

        Returns
        -------
        DataFrame or None
            A row for each distance `h`, with the values of `l_function`. None without `streets`.

        Examples
        --------
        >>> list(audit.network_k.columns)
        ['h', 'real', 'synthetic', 'low', 'high']
        """
        streets = self._report.audit.streets
        return None if streets is None else streets.k.table.copy()

    @property
    def by_distance(self) -> pd.DataFrame | None:
        """Records, labels and means in bands of distance from each of `distance_to`.

        Returns
        -------
        DataFrame or None
            A row for each `source`, `quantity`, `subject` and band: its `near` and `far` edge in metres, its
            `km2` and its real `records`; `real`, `synthetic` and the real `std_error`; and `unlike`, if they
            surely differ by much. None without `distance_to`.

        Examples
        --------
        >>> ages = audit.by_distance.query("source == 'station' and subject == 'age'")
        >>> int(ages["records"].sum())
        600
        """
        table = self._report.audit.by_distance
        return None if table is None else table.copy()

    @property
    def units(self) -> pd.DataFrame | None:
        """The sizes of the units of `linked`, the likeness of their rows, and the gaps between their dates.

        Returns
        -------
        DataFrame or None
            A row for each `quantity` and `subject`, and for gaps each limit `up_to` so many days: the real
            `units` behind it; `real`, `synthetic` and the real `std_error`; `notable`, if they differ much;
            and `unlike`, if they surely do. None without `linked`.

        Examples
        --------
        >>> audit.units is None
        True
        """
        units = self._report.audit.units
        return None if units is None else units.table.copy()

    @property
    def risk(self) -> gpd.GeoDataFrame:
        """The real records that were used, with their risks.

        Returns
        -------
        GeoDataFrame
            Under the records' own index. `type_s` and `type_a` are medians over the replicates, and
            `type_s_pooled` and `type_a_pooled` are for all of them together. `source_row` numbers the
            rows as `rejected` does. The rest are as in ``risk.gpkg``.

        Examples
        --------
        >>> riskiest = audit.risk.nlargest(5, "type_s_pooled")
        """
        return outputs.risk_frame(self._study, self._report)

    @property
    def rejected(self) -> pd.DataFrame:
        """The real records that were left out.

        Returns
        -------
        DataFrame
            The `row` number and the `reason` of each.

        Examples
        --------
        >>> len(audit.rejected)
        0
        """
        return self._study.rejected.copy()

    @property
    def estimates(self) -> dict[str, pd.DataFrame]:
        """Pooled intervals beside the real ones.

        Returns
        -------
        dict of str to DataFrame
            By title, a table like that of `regress`: for each of `formulas` and `keep`, and for the groups'
            shares and means. One of `keep` also has each coefficient's `status`, and whether it is `clear`.

        Examples
        --------
        >>> list(audit.estimates)
        ['Share of records', 'Mean age']
        """
        return {title: table.copy() for title, table in self._report.estimates.items()}

    @property
    def findings(self) -> pd.DataFrame:
        """What a recipient's analyses find, worst first, and whether the release keeps it.

        Returns
        -------
        DataFrame
            A row for each `analysis`, `subject` and `where`: its `status`, which is "kept", "weakened",
            "overstated", "lost", "invented" or "stray"; `clear`, or else only possible; `p`, over all tests;
            and the `real` and `synthetic` ratios of observed to expected.

        Examples
        --------
        >>> not_kept = audit.findings.query("clear and status != 'kept'")
        """
        return self._report.audit.findings.without_places

    @property
    def giveaways(self) -> pd.DataFrame:
        """What lets a classifier tell synthetic rows from real ones, most telling first.

        Its AUC is ``metrics["headline"]["classifier"]``. A fresh real sample scores 0.5, and a copy less.

        Returns
        -------
        DataFrame
            A row for each `clue` in some `columns`, such as their values, rounding or sum: its AUC `alone`,
            and the `fall` in the classifier's once it is shuffled. Empty if nothing stands out.

        Examples
        --------
        >>> list(audit.giveaways.columns)
        ['columns', 'clue', 'alone', 'fall']
        """
        return self._report.audit.classifier.clues.copy()

    @property
    def metrics(self) -> dict[str, Any]:
        """Every figure.

        Returns
        -------
        dict
            As in ``metrics.json``.

        Examples
        --------
        >>> audit.metrics["records"], audit.metrics["replicates"]
        (600, 3)
        """
        return self._report.metrics()

    def save(self, out: FilePath, *, overwrite: bool = False) -> None:
        """Write the report, the tables, the risk layer and a QGIS project to ``confidential`` in a folder.

        Parameters
        ----------
        out : path
            A new or empty folder. One that holds a release is refused.
        overwrite : bool, default False
            Whether to replace what an earlier call wrote there.

        Examples
        --------
        >>> audit.save("audit")
        >>> import os
        >>> os.path.exists("audit/confidential/report.html")
        True
        """
        save_confidential(self._write, Path(out), overwrite)

    @property
    def _is_unsafe(self) -> bool:
        return self._report.is_unsafe

    @property
    def _decision(self) -> str:
        return decision_text(self._report)

    def _with_notes(self, notes: Sequence[Note]) -> Audit:
        """The same audit, with what its caller knows of the inputs ahead of its own notes."""
        return Audit(self._study, replace(self._report, notes=(*notes, *self._report.notes)))

    def _write(self, folder: Path) -> None:
        outputs.write_audit(folder, self._study, self._report)
        outputs.write_qgis(folder, self._study.projection, self._study.area.bounds)

    def _map(self, plot: Callable[..., Axes], ax: Axes | None, *arguments: Any) -> Axes:
        projection, bound = self._study.projection, partial(plot, self._report, *arguments)
        return maps.in_own_crs(bound, ax, projection.from_metres, projection.to_metres)

    def plot_real(self, group: str = "all", ax: Axes | None = None) -> Axes:
        """Map the real records.

        Parameters
        ----------
        group : str, default "all"
            A group of `l_function`, or one label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            In the points' own CRS, so that other layers can be plotted over it.

        Examples
        --------
        >>> ax = audit.plot_real("cyclist")
        """
        return self._map(maps.real_map, ax, group)

    def plot_synthetic(self, group: str = "all", ax: Axes | None = None) -> Axes:
        """Map the first replicate.

        Parameters
        ----------
        group : str, default "all"
            A group of `l_function`, or one label.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            In the points' own CRS, so that other layers can be plotted over it.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> figure, (left, right) = plt.subplots(1, 2, figsize=(12, 6))
        >>> ax = audit.plot_real(ax=left)
        >>> ax = audit.plot_synthetic(ax=right)
        """
        return self._map(maps.synthetic_map, ax, group)

    def plot_risk_map(self, kind: str = "type_s", ax: Axes | None = None) -> Axes:
        """Map each real record's risk, with the highest on top.

        Parameters
        ----------
        kind : {"type_s", "type_a", "membership"}, default "type_s"
            Which risk.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            In the points' own CRS, so that other layers can be plotted over it.

        Examples
        --------
        >>> ax = audit.plot_risk_map("type_a")
        """
        return self._map(maps.risk_map, ax, kind)

    def plot_findings(self, ax: Axes | None = None) -> Axes:
        """Plot the real and synthetic size of the first rows of `findings`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_findings()
        """
        return charts.effects(self._report.audit, ax)

    def plot_relative_risk(self, label: str, ax: Axes | None = None, *, synthetic: bool = False) -> Axes:
        """Map where a label is more or less common than elsewhere.

        Parameters
        ----------
        label : str
            Such as "male" or "sex = male", or "high age" for a number.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        synthetic : bool, default False
            Whether to map the first replicate, in place of the real records.

        Returns
        -------
        matplotlib.axes.Axes
            In the points' own CRS, so that other layers can be plotted over it.

        Examples
        --------
        >>> ax = audit.plot_relative_risk("mode = cyclist", synthetic=True)
        """
        return self._map(maps.relative_risk, ax, label, synthetic)

    def plot_l_function(self, group: str = "all", ax: Axes | None = None) -> Axes:
        """Plot the real L function, and the replicates' mean and band.

        Parameters
        ----------
        group : str, default "all"
            A group of `l_function`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_l_function("pedestrian")
        """
        return charts.l_function(self._report.audit, group, ax)

    def plot_cross_l(self, pair: int = 0, ax: Axes | None = None) -> Axes:
        """Plot the L function from one large group to another.

        Parameters
        ----------
        pair : int, default 0
            Which pair of groups, counting from 0.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_cross_l(1)
        """
        return charts.cross_l(self._report.audit, pair, ax)

    def plot_streets(self, to: str = "street", group: str = "all", ax: Axes | None = None) -> Axes:
        """Plot the share of records within each distance of the `streets`.

        Parameters
        ----------
        to : {"street", "junction"}, default "street"
            What the distance is measured to.
        group : str, default "all"
            All records, or a large group.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_streets("junction")
        """
        return charts.street_distances(self._report.audit, to, group, ax)

    def plot_network_k(self, ax: Axes | None = None) -> Axes:
        """Plot the real K along the streets, and the replicates' mean and band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_network_k()
        """
        return charts.network_k(self._report.audit, ax)

    def plot_by_distance(self, source: str, subject: str = "", ax: Axes | None = None) -> Axes:
        """Plot the records' density, or one of their marks, by distance from a source.

        Parameters
        ----------
        source : str
            A name in `distance_to`.
        subject : str, optional
            A `subject` of `by_distance`, such as "age" or "sex = male". By default the density is plotted.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_by_distance("station", "mode = pedestrian")
        """
        return charts.by_distance(self._report.audit, source, subject, ax)

    def plot_estimates(self, title: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot real and pooled intervals side by side.

        Parameters
        ----------
        title : str, optional
            A table of `estimates`. By default it is the first.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_estimates("Mean age")
        """
        tables = self.estimates
        title = next(iter(tables), "") if title is None else title
        check_name(title, tables, "table")
        return charts.intervals(tables[title], title, ax)

    def plot_mark(self, name: str, ax: Axes | None = None) -> Axes:
        """Plot a mark's real and synthetic distribution; for a time or a period, its series.

        Parameters
        ----------
        name : str
            The mark's column.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_mark("age")
        """
        return charts.mark_distribution(self._report.audit, name, ax)

    def plot_counts(self, ax: Axes | None = None) -> Axes:
        """Plot synthetic against real counts, by cell or by each of the `zones`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_counts()
        """
        return charts.counts(self._report.audit, ax)

    def plot_risk(self, ax: Axes | None = None) -> Axes:
        """Plot each real record's Type S risk against its Type A risk.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_risk()
        """
        return charts.risk_scatter(self._report.audit, ax)

    def plot_membership(self, ax: Axes | None = None) -> Axes:
        """Plot the membership test's AUC, by who is tested, what the intruder knows and how much is released.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_membership()
        """
        return charts.membership(self._report.audit, ax)

    def plot_closest(self, ax: Axes | None = None) -> Axes:
        """Plot distances to the closest real record. A synthetic curve left of the reference is too near.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = audit.plot_closest()
        """
        return charts.closest_records(self._report.audit, ax)

    def __repr__(self) -> str:
        return summary_text(self._report)

    def _repr_html_(self) -> str:
        return summary_html(self._report)
