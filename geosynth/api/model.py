"""A fitted model, and opening a saved one."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import pandas as pd
from threadpoolctl import threadpool_limits

from geosynth import randomness, settings_file
from geosynth.api.replicate_tables import REAL_KEY
from geosynth.api.signatures import FilePath, Whole
from geosynth.audit.combining import CLUSTER_KEY, RULE_KEY
from geosynth.audit.groups import ALL
from geosynth.errors import InputError, Note, enough_memory
from geosynth.io.write.atomic import staged_file
from geosynth.options import Settings, resolve
from geosynth.pipeline.fitted import Fitted, convergence_table
from geosynth.pipeline.replicates import Replicates
from geosynth.pipeline.storage import model_file
from geosynth.progress import bar, tell
from geosynth.report.naming import choose, meant

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from geosynth.pipeline.surfaces import PosteriorMaps


class Model:
    """A fitted model, from `fit` or `load`. It describes the real records, so it is confidential.

    It shows a summary when it is printed, or ends a notebook's cell.

    Examples
    --------
    The examples of the methods use this model.

    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> model = geosynth.fit(deaths, county, categorical=["race", "sex"])
    """

    def __init__(self, fitted: Fitted, options: Mapping[str, Any]) -> None:
        """`options` are those that it was fitted with."""
        self._fitted, self._options = fitted, options

    @enough_memory()
    def sample(
        self, replicates: Whole | None = Settings.replicates, seed: Whole | None = None
    ) -> gpd.GeoDataFrame:
        """Draw synthetic data sets, each as large as the real one and each from its own posterior draw.

        With `epsilon` their size is a noisy estimate, and the guarantee covers any number of them. With
        `linked` each has as many units as the real one, and the number of its rows varies.

        Parameters
        ----------
        replicates : int, default 10
            At most the number of `draws` that the fit kept.
        seed : int, optional
            The same seed gives the same records. Keep it confidential.

        Returns
        -------
        GeoDataFrame
            The marks, `replicate` (from 1) and points in the input's CRS. With `linked`, the units' fresh ids
            come first.

        Examples
        --------
        >>> synthetic = model.sample(replicates=2, seed=1)
        >>> synthetic.groupby("replicate").size().to_dict()
        {1: 300, 2: 300}
        """
        asked = resolve({"replicates": replicates, "seed": seed}, ["replicates", "seed"])
        seed = randomness.fresh() if asked.seed is None else asked.seed
        drawn = Replicates(self._fitted.process, self._fitted.kept, asked.replicates, seed)
        tell(Note(f"This model broke a ceiling. {text}", warning=True) for text in self._fitted.breaches)
        with threadpool_limits(1):
            frames = (self._fitted.frame(records, number) for number, records in enumerate(drawn, start=1))
            synthetic = pd.concat(bar(frames, len(drawn), "Drawing"), ignore_index=True)
        if self._fitted.process.guarantee is not None:
            synthetic.attrs[RULE_KEY] = "private"
        if linked := self._fitted.codebook.linked:
            synthetic.attrs[CLUSTER_KEY] = linked
        if real := self._fitted.codebook.kept:
            synthetic.attrs[REAL_KEY] = list(real)
        return synthetic

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the model to one file, which `load` and ``geosynth sample`` read.

        Parameters
        ----------
        path : path
            The file, which is confidential.
        overwrite : bool, default False
            Whether to replace a file that is there.

        Examples
        --------
        >>> model.save("deaths.geosynth", overwrite=True)
        """
        with staged_file(Path(path), overwrite) as staged:
            model_file.save(staged, self._fitted)

    @property
    def convergence(self) -> pd.DataFrame:
        """How well the sampler has settled.

        Returns
        -------
        DataFrame
            A row for each `part` of the model, with the median and the worst R-hat and effective sample size
            of its `quantities`, and whether they are `poor`.

        Examples
        --------
        >>> unsettled = model.convergence.query("poor")
        """
        return convergence_table(self._fitted.process)

    def plot_intensity(self, group: str = "all", ax: Axes | None = None) -> Axes:
        """Map the posterior mean intensity.

        Parameters
        ----------
        group : str, default "all"
            All records, one label such as "female", or a combination such as "black | female". If two marks
            have the label, write "sex = female". With `linked` the map is of units, and the labels are those
            of their first rows.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            In the points' own CRS, so that other layers can be plotted over it.

        Examples
        --------
        >>> ax = model.plot_intensity("black")
        >>> ax = deaths.plot(ax=ax, color="black", markersize=2)
        """
        from geosynth.pipeline.surfaces import group_names, label_names
        from geosynth.report.maps import surface_map

        labels, groups = label_names(self._fitted), {ALL: None, **group_names(self._fitted)}
        name = self._choose(group, "group", labels, groups)
        surface, title = self._maps.backdrop({**labels, **groups}[name]), f"Intensity: {name}"
        return self._map(
            partial(surface_map, self._fitted.area, surface, title, linked=self._fitted.linked), ax
        )

    def plot_relative_risk(self, label: str, ax: Axes | None = None) -> Axes:
        """Map a label's share of the records around each place, over its share overall.

        A solid line bounds where it is over 1 with a probability of 0.95, and a dashed one where it is under.
        The values are those of ``relative_risk_by_label.tif`` and ``exceedance_by_label.tif``.

        Parameters
        ----------
        label : str
            As in `plot_intensity`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            In the points' own CRS, so that other layers can be plotted over it.

        Examples
        --------
        >>> ax = model.plot_relative_risk("female")
        """
        from geosynth.pipeline.surfaces import group_names, label_names
        from geosynth.report.maps import ratio_map

        labels = label_names(self._fitted)
        combined = (
            group_names(self._fitted) if labels and len(self._fitted.process.groups.columns) > 1 else {}
        )
        name, maps = self._choose(label, "label", labels, combined), self._maps
        risks = maps.of_labels if name in labels else maps.of_groups
        ratio, sure = (maps.image(own(name), risks.pixels)[::-1] for own in (risks.ratio, risks.exceedance))
        title = f"Relative risk: {name}"
        return self._map(partial(ratio_map, self._fitted.area, ratio, maps.pixels.extent, title, sure), ax)

    @cached_property
    def _maps(self) -> PosteriorMaps:
        from geosynth.pipeline.surfaces import posterior_maps

        with threadpool_limits(1):
            return posterior_maps(self._fitted)

    def _map(self, plot: Callable[[Axes | None], Axes], ax: Axes | None) -> Axes:
        from geosynth.report.maps import in_own_crs

        return in_own_crs(plot, ax, self._fitted.projection.from_metres, self._fitted.projection.to_metres)

    def _choose(self, name: str, what: str, labels: Collection[str], groups: Collection[str]) -> str:
        """The labels of the marks that form no groups count too, or a name could pass for another's."""
        leading, marks = self._fitted.process.groups.columns, enumerate(self._fitted.marks.categorical)
        later = [
            f"{mark.name} = {one}" for column, mark in marks if column not in leading for one in mark.labels
        ]
        if meant(name, later) and (name := choose(name, what, [*labels, *later], groups)) in later:
            raise InputError(
                f"The model has no map of '{name}', since that mark does not form its groups. Name the mark "
                "first in `categorical` and fit again, or use the audit's `plot_relative_risk`."
            )
        return choose(name, what, labels, groups)

    def _summary(self) -> dict[str, str]:
        table, process = self.convergence, self._fitted.process
        figures = f"R-hat at most {table.rhat_max.max():.2f}, ESS at least {table.ess_min.min():.0f}"
        return {
            **dict(self._fitted.facts),
            "Posterior draws": f"{process.specification.length.draws:,}",
            "Convergence": f"{'poor' if table.poor.any() else 'good'} ({figures})",
        }

    def _remarks(self) -> list[str]:
        return [f"{'Warning' if note.warning else 'Note'}: {note.text}" for note in self._fitted.notes]

    def __repr__(self) -> str:
        lines = [*(f"{name}: {fact}" for name, fact in self._summary().items()), *self._remarks()]
        return "\n  ".join(["geosynth model (confidential)", *lines])

    def _repr_html_(self) -> str:
        cell = "style='text-align:left'"
        rows = "".join(
            f"<tr><th {cell}>{escape(k)}</th><td {cell}>{escape(v)}</td></tr>"
            for k, v in self._summary().items()
        )
        remarks = "".join(f"<li>{escape(remark)}</li>" for remark in self._remarks())
        title = "<b>geosynth model</b> (confidential)"
        return (
            f"<div class='tex2jax_ignore mathjax_ignore'>{title}<table>{rows}</table><ul>{remarks}</ul></div>"
        )


def load(path: FilePath) -> Model:
    """Open a saved model. No code in the file is run.

    Parameters
    ----------
    path : path
        A file that `Model.save`, ``geosynth fit`` or ``geosynth run`` wrote.

    Returns
    -------
    Model

    Examples
    --------
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> geosynth.fit(deaths, county).save("deaths.geosynth")
    >>> len(geosynth.load("deaths.geosynth").sample(replicates=1))
    300
    """
    fitted = model_file.load(Path(path))
    if not isinstance(fitted, Fitted):
        raise InputError(f"{path} is not a geosynth model. If it is a checkpoint, run its job again.")
    options, dropped = settings_file.of_model(fitted.settings, Path(path))
    if dropped:
        text = (
            f"{path} holds settings that geosynth never stores in a model, so it has been edited. They are "
            f"ignored: {', '.join(map(ascii, dropped))}."
        )
        tell([Note(text, warning=True)])
    return Model(fitted, options)
