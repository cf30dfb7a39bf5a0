"""Candidates side by side: smoothing settings, and files from other tools."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import geopandas as gpd
import pandas as pd

from geosynth import options as checked
from geosynth.api.keywords import CompareOptions
from geosynth.api.signatures import Data, FilePath, Number, takes_options
from geosynth.errors import InputError, enough_memory
from geosynth.io.write.tables import write_table, write_text
from geosynth.pipeline.comparison import compare_candidates
from geosynth.pipeline.saving import save_confidential
from geosynth.report.page import render_comparison
from geosynth.report.wording import CHOOSING_EPSILON

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        from geosynth.report.charts import risk_utility

        return risk_utility(self.table, ax, risk=risk, error=error)

    def save(self, out: FilePath, *, overwrite: bool = False) -> None:
        """Write `comparison.csv` and `comparison.html` under `out`/confidential."""
        save_confidential(self._write, Path(out), overwrite)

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
    return Comparison(compare_candidates(points, settings, scales, epsilons, others or {}, holdout))
