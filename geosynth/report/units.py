"""What the report says of the units of `--linked`. Without them it says nothing."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from geosynth.audit.result import AuditResult
from geosynth.audit.utility.units import (
    BY_LABEL,
    BY_PLACE,
    GAPS,
    LIKENESS,
    MEAN_SIZE,
    OF_SIZE,
    SHARES,
    UnitComparison,
)
from geosynth.errors import counted
from geosynth.report.utility import classifier_text
from geosynth.report.wording import ABSENT, duration, listed, percent

_NAMES = {
    MEAN_SIZE: "mean size",
    OF_SIZE: "share of units of size {}",
    BY_LABEL: "mean size of units with '{}'",
    BY_PLACE: "mean size in the {}",
    LIKENESS: "likeness of '{}'",
    GAPS: "share of gaps in '{}'",
}


def unit_quantity(row: Any) -> str:
    """For a row of a `UnitComparison`, as is the next."""
    limit = (
        "" if pd.isna(row.up_to) else f" of up to {duration(row.up_to)}" if row.up_to else " that are zero"
    )
    return _NAMES[row.quantity].format(row.subject) + limit


def unit_figures(row: Any) -> list[str]:
    if row.quantity in SHARES:
        return [percent(row.real), percent(row.synthetic)]
    return [ABSENT if pd.isna(own) else f"{own:z.2f}" for own in (row.real, row.synthetic)]


def _aspects(units: UnitComparison | None) -> dict[str, pd.DataFrame]:
    return {"the sizes of units": units.sizes, "the likeness within units": units.likeness} if units else {}


def units_verdict(audit: AuditResult) -> str:
    """What the verdict must add, if anything."""
    if lost := [name for name, rows in _aspects(audit.units).items() if rows.unlike.any()]:
        return f"The release does not keep {' or '.join(lost)}."
    return "Synthetic units are easily told from real ones." * bool(
        audit.units and audit.units.classifier.easily
    )


def unit_warnings(audit: AuditResult) -> Iterator[str]:
    for name, rows in _aspects(audit.units).items():
        if len(unlike := rows[rows.unlike]):
            row = unlike.loc[(unlike.real - unlike.synthetic).abs().idxmax()]
            real, synthetic = unit_figures(row)
            others = f" The report shows {counted(len(unlike) - 1, 'more difference')}." * (len(unlike) > 1)
            yield (
                f"The release does not keep {name} of '{audit.context.linked}': the {unit_quantity(row)} is "
                f"{synthetic}, against {real} in the real records.{others}"
            )
    if audit.units and (audit.units.classifier.easily or audit.units.classifier.copied):
        yield classifier_text(audit.units.classifier, "unit")


def unit_uses(audit: AuditResult) -> Iterator[str]:
    if (units := audit.units) is None:
        return
    real, synthetic = unit_figures(units.sizes.iloc[0])
    yield (
        f"A synthetic unit has {synthetic} rows on average, and a real one {real}. "
        + _judged(units.sizes, "sizes, over all, by label and by part of the map")
    )
    if len(units.likeness):
        what = listed(
            [
                "the likeness of a unit's rows",
                *["the gaps between its times"] * bool((units.table.quantity == GAPS).any()),
            ]
        )
        yield _judged(units.likeness, what)
    elif audit.has_marks:
        yield "Too few real units have several rows to compare the likeness within them."
    yield classifier_text(units.classifier, "unit")


def _judged(rows: pd.DataFrame, what: str) -> str:
    if rows.unlike.any():
        return f"The release is far off in {rows.unlike.sum():,} of {counted(len(rows), 'figure')} on {what}."
    if rows.notable.any():
        return (
            f"In {what}, {rows.notable.sum():,} of {counted(len(rows), 'figure')} may differ, but the "
            "units are too few to be sure."
        )
    return f"There is no large difference in {what}."
