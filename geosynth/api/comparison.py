"""The headline figures of several audits, side by side."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from geosynth.api.signatures import FilePath
from geosynth.io.write.tables import write_table, write_text
from geosynth.pipeline.saving import save_confidential
from geosynth.report.page import render_comparison
from geosynth.report.wording import CHOOSING_EPSILON

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison:
    """Candidates side by side, from `compare`. It shows its table when printed, and in a notebook.

    Examples
    --------
    The examples of the methods use this comparison.

    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> comparison = geosynth.compare(deaths, county, scales=[1000, 4000], replicates=2)
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table

    @property
    def table(self) -> pd.DataFrame:
        """The headline figures of each candidate's audit.

        Returns
        -------
        DataFrame
            A row for each candidate. Of utility, `l_error`, `count_error`, `mark_error` and `pmse_ratio`
            should be low, and `hot_spots` and `findings_kept` high; `classifier` should be near 0.5.
            Of risk, 0.5 is chance for `membership`
            and `nearer`; there are also `uniques`, and the 99th percentiles of the pooled `type_s` and
            `type_a`. `calibrated` says whether the membership test was. If any candidate is differentially
            private, there is also its `epsilon`.

        Examples
        --------
        >>> list(comparison.table.index)
        ['geosynth 1000 m', 'geosynth 4000 m']
        """
        return self._table.copy()

    def plot(self, ax: Axes | None = None, *, risk: str | None = None, error: str = "l_error") -> Axes:
        """Plot error against risk, so that the best candidates lie at the lower left.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        risk : str, optional
            A column of `table`. By default it is "membership" if every candidate has that, and else the first
            of "nearer", "uniques" and "type_s" that all have.
        error : str, default "l_error"
            A column of `table`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = comparison.plot(error="count_error")
        """
        from geosynth.report.charts import risk_utility

        return risk_utility(self.table, ax, risk=risk, error=error)

    def save(self, out: FilePath, *, overwrite: bool = False) -> None:
        """Write ``comparison.csv`` and ``comparison.html`` to ``confidential`` in a folder.

        Parameters
        ----------
        out : path
            A new or empty folder. One that holds a release is refused.
        overwrite : bool, default False
            Whether to replace what an earlier call wrote there.

        Examples
        --------
        >>> comparison.save("candidates")
        """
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
