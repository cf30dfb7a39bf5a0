"""Which findings survive, in sentences for the first screen. They name no place and no date."""

from collections.abc import Iterator

import pandas as pd

from geosynth.audit.analyses.search import in_a_sentence
from geosynth.audit.analyses.survival import (
    INVENTED,
    KEPT,
    LOST,
    OVERSTATED,
    REAL_STATUSES,
    STRAY,
    WEAKENED,
    Survival,
)
from geosynth.errors import counted
from geosynth.report.wording import listed, ratio

# The summary names so many findings of each status, and the report's table has all.
NAMED_FINDINGS = 3


def verdict_on(survival: Survival) -> str:
    """What the verdict must add, if anything."""
    faults = {
        "loses findings of the real records": len(survival.having(LOST)),
        "shows findings that are not real": len(survival.having(INVENTED)),
    }
    if any(faults.values()):
        return f"The release {' and '.join(fault for fault, count in faults.items() if count)}."
    if possible := len(survival.having(LOST, clear=False)):
        return f"The release loses {counted(possible, 'possible finding')} of the real records."
    changes = {"weakens": len(survival.having(WEAKENED)), "overstates": len(survival.having(OVERSTATED))}
    if changed := [f"{change} {count:,}" for change, count in changes.items() if count]:
        return f"The release {listed(changed)} of {counted(len(survival.having(*REAL_STATUSES)), 'finding')}."
    return ""


def sentences(survival: Survival) -> Iterator[str]:
    if not survival.analyses:
        yield "No findings were sought: that takes a mark or a time, and enough records to test."
        return
    yield _count(survival)
    for title, rows in {
        "Lost": survival.having(LOST),
        "Lost, though it may be chance in the real records": survival.having(LOST, clear=False),
        "Invented": survival.having(INVENTED),
        "Weakened": survival.having(WEAKENED),
        "Overstated": survival.having(OVERSTATED),
    }.items():
        if len(rows):
            yield f"{title}: {_named(rows)}."
    if strays := len(survival.having(STRAY)):
        yield (
            f"The first synthetic data set has {counted(strays, 'finding')} of its own, which neither the "
            "real records nor the other data sets show."
        )
    statuses = survival.table.groupby("analysis", sort=False).status.agg(set)
    whole = [name for name in survival.analyses if statuses.get(name) == {KEPT}]
    silent = [name for name in survival.analyses if name not in statuses]
    if whole:
        yield f"All findings are kept in {listed([*map(in_a_sentence, whole)])}."
    if silent:
        yield (
            f"Nothing was found by {listed([*map(in_a_sentence, silent)])}, so nothing shows that such a "
            "finding would survive."
        )


def _count(survival: Survival) -> str:
    counts = {status: len(survival.having(status)) for status in REAL_STATUSES}
    real = "A recipient's analyses make no clear finding in the real records."
    if total := sum(counts.values()):
        fates = listed([f"{count:,} {status}" for status, count in counts.items() if count])
        real = f"A recipient's analyses make {counted(total, 'clear finding')} in the real records: {fates}."
    return f"{real} The release invents {len(survival.having(INVENTED)) or 'none'}."


def _named(rows: pd.DataFrame) -> str:
    """The surest finding of each analysis comes before a second of any."""
    distinct = rows.drop_duplicates(["analysis", "subject"])
    shown = distinct.iloc[distinct.groupby("analysis").cumcount().argsort(kind="stable")[:NAMED_FINDINGS]]
    named: list[str] = []
    for row in shown.itertuples():
        real, synthetic = ratio(row.real), ratio(row.synthetic)
        sizes = (
            f"{real} and {synthetic}" if named else f"real {real} times the expected, synthetic {synthetic}"
        )
        named.append(f"{in_a_sentence(row.analysis)}, {row.subject} ({sizes})")
    more = [f"and {len(rows) - len(shown):,} more"] * (len(rows) > len(shown))
    return "; ".join([*named, *more])
