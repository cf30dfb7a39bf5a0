"""Everything that a report tells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from geosynth.audit.context import Context
from geosynth.audit.findings import Findings
from geosynth.errors import Note
from geosynth.guarantee import Guarantee
from geosynth.records import Array, Records


@dataclass(frozen=True, repr=False, eq=False)
class Story:
    """An audit's findings, and what is known of the job that led to them.

    Attributes
    ----------
    real, synthetic : Records
        For the maps; `synthetic` is one replicate.
    surface : (array, (west, east, south, north)), optional
        Intensity per km2, north up and NaN outside, with its extent in metres in Matplotlib's order.
    facts : mapping
        What was read and fitted.
    convergence : DataFrame, optional
        part, quantities, draws, rhat_median, rhat_max, ess_median, ess_min, poor.
    regressions : mapping of DataFrames
        Tables from `regress`, by title.
    notes : sequence of Note
        Shown with those of the findings.
    released : bool
        Whether public files were written.
    smoothing : DataFrame, optional
        A row per round of smoothing: ceilings_broken, smoothed, over_ceiling and the columns of `headline()`.
    guarantee : Guarantee, optional
        That of a differentially private release.
    columns : sequence of str, optional
        Those of the release, if they are not just the audited marks.
    """

    findings: Findings
    context: Context
    real: Records
    synthetic: Records
    surface: tuple[Array, Sequence[float]] | None = None
    facts: Mapping[str, str] = field(default_factory=dict)
    convergence: pd.DataFrame | None = None
    regressions: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    notes: Sequence[Note] = ()
    released: bool = False
    smoothing: pd.DataFrame | None = None
    guarantee: Guarantee | None = None
    columns: Sequence[str] | None = None

    def texts(self, *, warning: bool) -> list[str]:
        """The warnings, or the notices, each once."""
        notes = (*self.findings.notes, *self.notes)
        return list(dict.fromkeys(note.text for note in notes if note.warning == warning))
