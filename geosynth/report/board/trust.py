"""What recipients can and cannot trust, led by the counts that they will quote.

A count is called wrong if it is further from the real one than chance would take any of its kind.
"""

from collections.abc import Iterator

import pandas as pd

from geosynth.audit.findings.compare import INVENTED, KEPT, LOST, OVERSTATED, WEAKENED
from geosynth.audit.result import AuditResult
from geosynth.audit.utility.analyses import HELD
from geosynth.audit.utility.counts import WHOLE
from geosynth.audit.utility.totals import EVERY
from geosynth.errors import counted
from geosynth.report import Report
from geosynth.report.left_out import left_out_text
from geosynth.report.units import units_verdict
from geosynth.report.wording import clipped, distance, listed, percent

# Whether it can be trusted, and the sentence.
Line = tuple[bool, str]
# The typical error is given for the areas with at least so many real records.
QUOTABLE = 20


def trust(report: Report) -> tuple[list[str], list[str]]:
    """The sentences on what can be trusted, and those on what cannot."""
    audit = report.audit
    lines = [*_totals(audit.totals), *_areas(audit), *_patterns(report)]
    if report.left_out is not None and left_out_text(report.left_out):
        lines.append((False, f"That counts are complete: {percent(report.left_out.share[0])} had no place."))
    finest = (
        f"detail under {distance(audit.supported_distance)}" if audit.supported_distance else "clustering"
    )
    lines.append((False, f"Any single point, extreme values, or {finest}."))
    return [text for good, text in lines if good], [text for good, text in lines if not good]


def _totals(totals: pd.DataFrame) -> Iterator[Line]:
    parts = {
        "Totals by label": totals[~totals.is_period & (totals.mark != EVERY)],
        "Totals by period": totals[totals.is_period],
    }
    whole = totals.iloc[0]
    yield not whole.off, f"The total: {whole.synthetic:,.0f}, against a real {whole.real:,}."
    for title, rows in parts.items():
        if len(rows):
            worst = rows.loc[rows.difference.abs().idxmax()]
            name = (
                worst.label if worst.is_period else f"'{clipped(worst.mark, 20)}: {clipped(worst.label, 24)}'"
            )
            how_many = f", wrong for {rows.off.sum():,} of {len(rows):,}" * bool(rows.off.any())
            figures = f"{worst.synthetic:,.0f}, against a real {worst.real:,}"
            yield not rows.off.any(), f"{title}{how_many}. The furthest off is {name}: {figures}."


def _areas(audit: AuditResult) -> Iterator[Line]:
    counts = audit.counts
    parts = {
        "by zone": counts.zones[counts.zones.period == WHOLE],
        "by zone and period": counts.zones[counts.zones.period != WHOLE],
        f"in squares of {distance(counts.cell)}": counts.cells,
    }
    for where, rows in parts.items():
        if len(rows):
            wrong, large = int(rows.off.sum()), rows[rows.real >= QUOTABLE]
            text = f"Counts {where}" + f", wrong for {wrong:,} of {len(rows):,}" * bool(wrong) + "."
            if len(large):
                error = percent((large.synthetic / large.real - 1).abs().median())
                text += f" A count of {QUOTABLE} or more is typically off by {error}."
            else:  # No check could have found such small counts wrong.
                text += f" All are under {QUOTABLE}, and too small to quote."
            yield not wrong and len(large) > 0, text
    if counts.zones.empty:
        yield False, "Counts by district. They are kept and checked only if --zones or --by-place names them."


def _patterns(report: Report) -> Iterator[Line]:
    total = report.audit.findings.totals
    if total[KEPT]:
        yield (
            True,
            f"{counted(total[KEPT], 'real pattern')}, such as where a label is common or goes with another.",
        )
    if faults := [
        f"{total[word]:,} {word}" for word in (LOST, WEAKENED, OVERSTATED, INVENTED) if total[word]
    ]:
        yield False, f"Other patterns: {listed(faults)}."
    if verdicts := [verdict.word == HELD for verdict in report.verdicts.values()]:
        yield all(verdicts), f"The analyses that were asked for: {sum(verdicts)} of {len(verdicts)} held."
    if report.audit.units is not None:
        fault = units_verdict(report.audit)
        yield not fault, fault or "The sizes of units, and how alike their rows are."
