"""The report's evidence on which findings survive."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from geosynth.audit.analyses.search import CLEAR, CLUSTERS, MAPS, POSSIBLE, in_a_sentence
from geosynth.audit.analyses.survival import (
    INVENTED,
    KEPT,
    LOST,
    OVERSTATED,
    POSSIBLY_LOST,
    REAL_STATUSES,
    STRAY,
    WEAKENED,
    Survival,
)
from geosynth.errors import counted
from geosynth.report import plots
from geosynth.report.blocks import Block, figure, map_figure, table
from geosynth.report.plots.fates import MOST_FINDINGS
from geosynth.report.story import Story
from geosynth.report.wording import ABSENT, listed, ratio

OPEN_FINDINGS = 8


def survival(story: Story) -> Iterator[Block]:
    found = story.findings.survival
    if not found.analyses:
        return
    yield (
        "The analyses that a recipient would run were run on the real records, and each finding was measured "
        f"again on {counted(found.replicates, 'synthetic data set')}. {SCALE} It is overstated if they "
        "surely show half as much again. Even a fresh real sample weakens one now and then. A finding of the "
        "first synthetic data set is invented if the real records show under half of it, or stray if the "
        "other data sets lack it too. Records without any pattern have a clear finding up to about "
        f"{CLEAR:.0%} of the time, over all these tests together, and a possible one {POSSIBLE:.0%}. A "
        "number is high in its top quarter."
    )
    # The codebook of a private release tells nothing of the audit.
    told = "recipients_are_told" if story.guarantee is None else "support"
    analyses = found.by_analysis().rename(columns={"support": told})
    yield table("Clear findings by analysis", analyses)
    if found.table.empty:
        return
    height = 1.05 + 0.17 * min(len(found.table), MOST_FINDINGS)
    margins = (2.4, 0.3, 0.7, 0.3)
    description = "Real and synthetic size of each finding"
    yield [
        figure(
            plots.effects, story.findings, description=description, across=1, height=height, margins=margins
        )
    ]
    rows = found.without_places.assign(number=found.table.index + 1, effect_left=found.table.share)
    rows["status"] += rows.pop("clear").map({True: "", False: " (possible)"})
    columns = ["number", "status", "analysis", "subject", "where", "real", "synthetic", "effect_left", "p"]
    formats = {"real": ratio, "synthetic": ratio, "p": lambda p: "<0.001" if p < 0.001 else f"{p:.3f}"}
    formats["effect_left"] = effect_shown
    caption = "Findings, worst first: times the expected, and p over all tests"
    yield table(caption, rows[columns], formats, open_rows=OPEN_FINDINGS)
    yield from _maps(story)


def _maps(story: Story) -> Iterator[Block]:
    findings = story.findings.survival.table
    if len(labels := findings.subject[findings.analysis.isin([MAPS, CLUSTERS])]):
        label = labels.iloc[0]
        yield (
            "The first label in that table with a map or a cluster. Its relative risk is its share of the "
            "records nearby, over its share of all the records."
        )
        yield [
            map_figure(plots.relative_risk, story, label, synthetic, description=f"Relative risk of {label}")
            for synthetic in (False, True)
        ]
    if (findings.radius.notna() & (findings.status != KEPT)).any():
        yield [map_figure(plots.cluster_map, story, description="Map of the clusters that are not kept")]


# Which findings survive, in sentences for the first screen. They name no place and no date.

# The summary names so many findings of each status, and the report's table has all.
NAMED_FINDINGS = 3
SCALE = (
    "An effect is the logarithm of a ratio, so going from 9 times the expected to 3 times keeps half of it. "
    "A finding is lost under a quarter, kept from three quarters and weakened in between. One too weak to "
    "measure closely gets the milder word."
)
# What is named, worst first.
_TITLES = {
    LOST: "Lost",
    POSSIBLY_LOST: "Lost, though it may be chance in the real records",
    INVENTED: "Invented",
    WEAKENED: "Weakened",
    OVERSTATED: "Overstated",
}


def verdict_on(survival: Survival) -> str:
    """What the verdict must add, if anything."""
    total = _totals(survival)
    faults = {"loses findings of the real records": LOST, "shows findings that are not real": INVENTED}
    if found := [fault for fault, status in faults.items() if total[status]]:
        return f"The release {' and '.join(found)}."
    if total[POSSIBLY_LOST]:
        return f"The release loses {counted(total[POSSIBLY_LOST], 'possible finding')} of the real records."
    changes = {"weakens": total[WEAKENED], "overstates": total[OVERSTATED]}
    if changed := [f"{change} {count:,}" for change, count in changes.items() if count]:
        return f"The release {listed(changed)} of {counted(total[list(REAL_STATUSES)].sum(), 'finding')}."
    return ""


def sentences(survival: Survival) -> Iterator[str]:
    """All counts, like the verdict and the codebook's word on each analysis, are those of `by_analysis`."""
    counts, total = survival.by_analysis().set_index("analysis").drop(columns="support"), _totals(survival)
    if counts.empty:
        yield "No findings were sought: that takes a mark or a time, and enough records to test."
        return
    yield f"{_of_the_real(total)} {_of_the_release(total)}"
    yield from _by_status(survival)
    if total[[LOST, POSSIBLY_LOST, WEAKENED, OVERSTATED]].any():
        yield SCALE
    every = counts.sum(axis=1)
    if whole := [*map(in_a_sentence, counts.index[(counts[KEPT] == every) & (every > 0)])]:
        yield f"All clear findings are kept in {listed(whole)}."
    if silent := [*map(in_a_sentence, counts.index[every == 0])]:
        yield (
            f"No clear finding comes from {listed(silent)}, so nothing shows that such a finding would "
            "survive."
        )


def _totals(survival: Survival) -> pd.Series:
    return survival.by_analysis().drop(columns=["analysis", "support"]).sum().astype(int)


def _of_the_real(total: pd.Series) -> str:
    if not (count := total[list(REAL_STATUSES)].sum()):
        return "A recipient's analyses make no clear finding in the real records."
    fates = listed([f"{total[status]:,} {status}" for status in REAL_STATUSES if total[status]])
    return f"A recipient's analyses make {counted(count, 'clear finding')} in the real records: {fates}."


def _of_the_release(total: pd.Series) -> str:
    kinds = {INVENTED: "invented", STRAY: "stray, which only the first data set has"}
    if not (own := [f"{total[status]:,} {words}" for status, words in kinds.items() if total[status]]):
        return "The release invents none."
    count = counted(total[INVENTED] + total[STRAY], "finding")
    others = " The other data sets may have strays of their own." * bool(total[STRAY])
    return f"The release shows {count} that the real records lack: {listed(own)}.{others}"


def _by_status(survival: Survival) -> Iterator[str]:
    """One analysis can make several findings of a subject, as in two places. The worst stands for them."""
    table = survival.table
    table = table.assign(title=table.status.where(table.clear, table.status.map({LOST: POSSIBLY_LOST})))
    named: set[tuple[str, str]] = set()
    for status, title in _TITLES.items():
        if len(rows := table[table.title == status]):
            names = list(zip(rows.analysis, rows.subject, strict=True))
            shown = _surest(rows[[name not in named for name in names]])
            named.update(names)
            more = len(rows) - len(shown)
            rest = f"and {more:,} more" if len(shown) else f"{more:,} more on the same subjects"
            yield f"{title}: {'; '.join([*map(_named, shown.itertuples()), *[rest] * bool(more)])}."


def _surest(rows: pd.DataFrame) -> pd.DataFrame:
    """The surest finding of each analysis comes before a second of any."""
    distinct = rows.drop_duplicates(["analysis", "subject"])
    return distinct.iloc[distinct.groupby("analysis").cumcount().argsort(kind="stable")[:NAMED_FINDINGS]]


def _named(row: Any) -> str:
    sizes = f"real {ratio(row.real)} times the expected, synthetic {ratio(row.synthetic)}"
    left = "" if pd.isna(row.share) else f": {effect_shown(row.share)} of the effect"
    return f"{in_a_sentence(row.analysis)}, {row.subject} ({sizes}{left})"


def effect_shown(share: float) -> str:
    """Rounded down, so that it never reads as on the other side of a limit."""
    return ABSENT if pd.isna(share) else "none" if share < 0.01 else f"{int(100 * share)}%"
