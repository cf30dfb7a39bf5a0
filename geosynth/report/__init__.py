"""An audit in words and pictures, for the steward, and the codebook, for recipients.

A `Report` holds all that there is to tell. `risk`, `utility` and `units` say what its figures mean, and
`summary` gathers that. `board` makes the first page of it. `sections` lays out the evidence, with `charts`
and `maps`, and `page` renders the whole. Only `sections`, `charts`, `maps` and `figures` load Matplotlib, so
the others import them late or not at all.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from geosynth.audit.context import Context
from geosynth.audit.result import AuditResult
from geosynth.audit.utility.analyses import HELD, Verdict
from geosynth.errors import Note
from geosynth.guarantee import Guarantee
from geosynth.records import Array, Records
from geosynth.report.left_out import left_out_text
from geosynth.report.lineage import Lineage
from geosynth.report.risk import FAILED, Check, checks, risk_notes
from geosynth.report.units import unit_warnings
from geosynth.report.utility import shortcuts, utility_warnings, verdict_text


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The result of an audit, and what is known of the job that led to it.

    Attributes
    ----------
    audit : AuditResult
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
    verdicts : mapping of Verdict
        For each of `--keep`, by its text.
    notes : sequence of Note
        Those of the job. They are shown after `audit_notes`.
    released : bool
        Whether public files were written.
    smoothing : DataFrame, optional
        A row per round of smoothing: ceilings_broken, smoothed, over_ceiling and the columns of `headline()`.
    guarantee : Guarantee, optional
        That of a differentially private release.
    columns : sequence of str, optional
        Those of the release, if they are not just the audited marks.
    lineage : Lineage
        The earlier releases.
    left_out : DataFrame, optional
        The rows without a usable place, by label and period.
    title, recipients : str
        In the steward's words.
    checksum : str
        The SHA-256 of the public GeoPackage, if one was written.
    """

    audit: AuditResult
    real: Records
    synthetic: Records
    surface: tuple[Array, Sequence[float]] | None = None
    facts: Mapping[str, str] = field(default_factory=dict)
    convergence: pd.DataFrame | None = None
    regressions: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    verdicts: Mapping[str, Verdict] = field(default_factory=dict)
    notes: Sequence[Note] = ()
    released: bool = False
    smoothing: pd.DataFrame | None = None
    guarantee: Guarantee | None = None
    columns: Sequence[str] | None = None
    lineage: Lineage = field(default_factory=Lineage)
    left_out: pd.DataFrame | None = None
    title: str = ""
    recipients: str = ""
    checksum: str = ""

    @property
    def context(self) -> Context:
        return self.audit.context

    @property
    def estimates(self) -> dict[str, pd.DataFrame]:
        """Every table of pooled intervals, by title."""
        kept = {text: verdict.table for text, verdict in self.verdicts.items() if len(verdict.table)}
        return {**self.regressions, **kept, **self.audit.estimates}

    @cached_property
    def checks(self) -> list[Check]:
        return checks(self.audit)

    @property
    def dangers(self) -> list[str]:
        """Why the data are not shown to be safe, apart from any breach of a ceiling."""
        failed = [check.danger for check in self.checks if check.tone == FAILED]
        return list(dict.fromkeys([*(note.danger for note in self.notes if note.danger), *failed]))

    @property
    def is_unsafe(self) -> bool:
        return bool(self.audit.breaches or self.dangers)

    @cached_property
    def _every_note(self) -> list[Note]:
        unkept = [verdict_text(*pair) for pair in self.verdicts.items() if pair[1].word != HELD]
        notes = [*(Note(text, warning=True) for text in unkept), *audit_notes(self.audit), *self.notes]
        return notes + [Note(text, warning=True) for text in filter(None, [left_out_text(self.left_out)])]

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(note.text for note in self._every_note if note.warning))

    @property
    def notices(self) -> list[str]:
        return list(dict.fromkeys(note.text for note in self._every_note if not note.warning))

    def metrics(self) -> dict[str, Any]:
        """The contents of `metrics.json`."""
        notes = [{"text": text, "warning": True} for text in self.warnings]
        notes += [{"text": text, "warning": False} for text in self.notices]
        return self.audit.metrics() | {
            "notes": notes,
            "released": self.released,
            "guarantee": self.guarantee and json.loads(json.dumps(asdict(self.guarantee))),
            "lineage": asdict(self.lineage),
            "left_out": _rows(self.left_out),
            "facts": dict(self.facts),
            "convergence": _rows(self.convergence),
            "smoothing": _rows(self.smoothing),
            "regressions": {text: _rows(own.rename_axis("term")) for text, own in self.regressions.items()},
            "keep": {
                text: {"verdict": verdict.word, "terms": _rows(verdict.table)}
                for text, verdict in self.verdicts.items()
            },
        }


def audit_notes(audit: AuditResult) -> list[Note]:
    """The warnings and the notices that follow from an audit's figures."""
    warnings = [Note(text, warning=True) for text in (*unit_warnings(audit), *utility_warnings(audit))]
    return [*risk_notes(audit), *warnings, *map(Note, shortcuts(audit))]


def _rows(table: pd.DataFrame | None) -> Any:
    if table is None:
        return None
    return json.loads(table.reset_index(drop=table.index.name is None).to_json(orient="records"))
