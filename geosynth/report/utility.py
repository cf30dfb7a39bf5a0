"""What the report says of utility in sentences: what a release supports, and where it misleads."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geosynth.audit.findings.compare import (
    INVENTED,
    KEPT,
    LOST,
    OVERSTATED,
    POSSIBLY_LOST,
    REAL_STATUSES,
    STRAY,
    WEAKENED,
    FindingComparison,
)
from geosynth.audit.groups import ALL, LARGE_GROUP
from geosynth.audit.result import AuditResult
from geosynth.audit.risk.type_s_a import ENOUGH_HITS
from geosynth.audit.utility.analyses import DIFFERS, HELD, NOT_HELD, UNSURE, UNTOLD, Verdict
from geosynth.audit.utility.classifier import Classifier
from geosynth.audit.utility.counts import WHOLE
from geosynth.audit.utility.geography import (
    DISTANCE_RECORDS,
    LABEL,
    LEEWAY,
    MEAN,
    NETWORK_CENTRES,
    STREET_RECORDS,
    STREET_REPLICATES,
    StreetComparison,
)
from geosynth.audit.utility.pairs import CENTRES, EXACT_POINTS
from geosynth.audit.utility.ripley import MARGIN_POINTS, MOST_GROUPS
from geosynth.errors import counted
from geosynth.report.wording import (
    ABSENT,
    AGREEMENT,
    distance,
    in_a_sentence,
    listed,
    number,
    percent,
    points,
    ratio,
)


def utility_warnings(audit: AuditResult) -> Iterator[str]:
    if audit.supported_distance is None:
        yield "The synthetic points do not keep the real clustering, even at the longest distance checked."
    yield from _findings_warnings(audit.findings)
    if audit.classifier.easily or (audit.classifier.copied and not audit.context.kept):
        yield classifier_text(audit.classifier)
    yield from _zone_warnings(audit.counts.zones)
    if audit.streets is not None:
        yield from _street_warnings(audit.streets)
    if audit.by_distance is not None:
        yield from _source_warnings(audit.by_distance)


def uses(audit: AuditResult, regressions: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """What the release supports, for the summary."""
    shortest, longest = audit.l_function.h.min(), audit.l_function.h.max()
    if (least := audit.supported_distance) is None:
        yield f"Clustering is not kept at {distance(longest)}, the longest distance checked. Do not study it."
    else:
        below = (
            "the shortest distance checked" if least == shortest else "and should not be studied below that"
        )
        yield f"Clustering of all records together is kept down to {distance(least)}, {below}."
    large = audit.patterns[1:].query(f"records >= {LARGE_GROUP}").supported
    if len(large):
        kept = large.dropna()
        typical = f", typically down to {distance(kept.quantile(0.5, 'higher'))}" if len(kept) else ""
        groups = counted(len(large), *(("label", "labels and pairs of labels") if audit.wide else ("group",)))
        yield f"Clustering is kept in {len(kept)} of {groups} of {LARGE_GROUP} records or more{typical}."
    if audit.streets is not None:
        yield from _street_uses(audit.streets)
    if audit.by_distance is not None:
        yield from _source_uses(audit.by_distance)
    counts = audit.counts
    where = "by zone" if "zone" in counts.table else f"in cells of {distance(counts.cell)}"
    several = audit.replicates > 1
    lead = f"Averaged over the {audit.replicates:,} data sets, counts" if several else "Counts"
    fresh = "the average of as many fresh real samples" if several else "a fresh real sample"
    yield (
        f"{lead} {where} misplace {percent(counts.misplaced)} of the records; {fresh} would misplace about "
        f"{percent(counts.misplaced_by_chance)}."
    )
    yield from _zone_uses(counts.zones)
    yield (
        f"Of the busiest tenth of the occupied cells of {distance(counts.cell)}, {percent(counts.hot_spots)} "
        f"stay among the busiest{' on that average' * several}. That is only where records are dense, and "
        "does not show that a cluster of cases survives."
    )
    yield classifier_text(audit.classifier)
    for what, tables in ("group shares and means", audit.estimates), ("regressions", regressions):
        overlaps = [table.overlap.dropna() for table in tables.values() if "overlap" in table]
        if any(map(len, overlaps)):
            yield _agreement(what, pd.concat(overlaps))


# The summary names so many of the things that give synthetic rows away.
NAMED_CLUES = 3


def classifier_text(found: Classifier, row: str = "row") -> str:
    """`row` is what it tells apart."""
    if found.too_few:
        return (
            f"The records are too few to test whether a classifier can tell synthetic {row}s from real ones."
        )
    figure = (
        f"Of a real and a synthetic {row}, a classifier picks the synthetic one {found.auc:.0%} of the time"
    )
    if found.copied:
        return (
            f"{figure}. That is worse than a guess, and no good sign: synthetic {row}s repeat real ones more "
            "closely than a fresh sample would."
        )
    named = [f"{row.columns} ({row.clue})" for row in found.clues[:NAMED_CLUES].itertuples()]
    clues = f" What gives them away most: {'; '.join(named)}." * bool(named)
    advice = " Analyses that rest on these may mislead." * bool(found.easily and named)
    return f"{figure}, where 50% is a guess and what a fresh real sample scores.{clues}{advice}"


def _agreement(what: str, overlaps: pd.Series) -> str:
    """A mean can hide an estimate that is plainly wrong, so those are counted."""
    mean, apart = overlaps.mean(), int((overlaps == 0).sum())
    judgement = "agree well" if mean >= 0.7 and not apart else "agree in part" if mean >= 0.5 else "differ"
    missed = f", and {apart:,} of {len(overlaps):,} do not meet at all" * bool(apart)
    overlap = f"their intervals overlap by {percent(mean)} on average"
    return f"Real and synthetic {what} {judgement}: {overlap}{missed}."


def verdict_text(text: str, verdict: Verdict) -> str:
    """Of an analysis that `--keep` names."""
    table, differing, unsure = verdict.table, verdict.having(DIFFERS), verdict.having(UNSURE)
    if table.empty:
        return f"The analysis '{text}' is {UNTOLD}: it could not be fitted."
    among = f"of its {counted(int(table.status.count()), 'coefficient')}"
    if len(differing):
        worst = differing.loc[differing.overlap.fillna(-1).idxmin()]
        figures = f"That of {worst.name} is {number(worst.estimate)}, against a real {number(worst.real)}"
        return f"The analysis '{text}' {NOT_HELD}: the release misses {len(differing):,} {among}. {figures}."
    if len(unsure):
        return (
            f"The analysis '{text}' is {UNTOLD}: the records or the replicates are too few to judge "
            f"{len(unsure):,} {among}."
        )
    if verdict.word == UNTOLD:
        return f"The analysis '{text}' is {UNTOLD}: the real records show no clear effect in it to keep."
    return f"The analysis '{text}' {HELD}: {AGREEMENT}."


# Which findings survive. These sentences name no place and no date.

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


def findings_verdict(findings: FindingComparison) -> str:
    """What the verdict must add, if anything."""
    total = findings.totals
    faults = {"loses findings of the real records": LOST, "shows findings that are not real": INVENTED}
    if found := [fault for fault, status in faults.items() if total[status]]:
        return f"The release {' and '.join(found)}."
    if total[POSSIBLY_LOST]:
        return f"The release loses {counted(total[POSSIBLY_LOST], 'possible finding')} of the real records."
    changes = {"weakens": total[WEAKENED], "overstates": total[OVERSTATED]}
    if changed := [f"{change} {count:,}" for change, count in changes.items() if count]:
        return f"The release {listed(changed)} of {counted(total[list(REAL_STATUSES)].sum(), 'finding')}."
    return ""


def findings_sentences(findings: FindingComparison) -> Iterator[str]:
    """All counts, like the verdict and the codebook's word on each analysis, are those of `by_analysis`."""
    counts, total = findings.by_analysis.set_index("analysis").drop(columns="support"), findings.totals
    if counts.empty:
        yield "No findings were sought: that takes a mark or a time, and enough records to test."
        return
    yield f"{_of_the_real(total)} {_of_the_release(total)}"
    yield from _by_status(findings)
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


def _of_the_real(total: pd.Series) -> str:
    if not (count := total[list(REAL_STATUSES)].sum()):
        return "A recipient's analyses make no clear finding in the real records."
    statuses = listed([f"{total[status]:,} {status}" for status in REAL_STATUSES if total[status]])
    return f"A recipient's analyses make {counted(count, 'clear finding')} in the real records: {statuses}."


def _of_the_release(total: pd.Series) -> str:
    kinds = {INVENTED: "invented", STRAY: "stray, which only the first data set has"}
    if not (own := [f"{total[status]:,} {words}" for status, words in kinds.items() if total[status]]):
        return "The release invents none."
    count = counted(total[INVENTED] + total[STRAY], "finding")
    others = " The other data sets may have strays of their own." * bool(total[STRAY])
    return f"The release shows {count} that the real records lack: {listed(own)}.{others}"


def _by_status(findings: FindingComparison) -> Iterator[str]:
    """One analysis can make several findings of a subject, as in two places. The worst stands for them."""
    table = findings.table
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


def _findings_warnings(findings: FindingComparison) -> Iterator[str]:
    def analyses(rows: pd.DataFrame) -> str:
        return ", ".join(map(in_a_sentence, rows.analysis.unique()))

    if len(lost := findings.having(LOST)):
        real = counted(len(findings.having(*REAL_STATUSES)), "finding")
        yield (
            f"The release loses {len(lost):,} of the real records' {real}, in {analyses(lost)}. A "
            "recipient who looks for those will find little or nothing. If they are why the data are "
            "wanted, do not rely on this release."
        )
    if len(invented := findings.having(INVENTED)):
        yield (
            f"The release shows {counted(len(invented), 'finding')} that the real records do not, "
            f"in {analyses(invented)}. A recipient has no way to tell."
        )


# Streets, and the distances to sources.


def _street_uses(streets: StreetComparison) -> Iterator[str]:
    gaps, k = streets.gaps, streets.k
    whole = gaps[gaps.group == ALL]
    sizes = listed([f"{points(row.gap)} points for {row.to}s" for row in whole.itertuples()])
    if whole.unlike.any():
        judgement = "are not kept. Do not study where on a street records lie"
    elif gaps.unlike.any():
        judgement = "are not kept in every group. Do not compare groups by where on a street they lie"
    elif gaps.notable.any():
        judgement = "may differ, in the whole file or a group, but the records are too few to be sure"
    else:
        judgement = "are kept"
    yield (
        f"Distances to the streets {judgement}. Over all records, the percentages within a given distance, "
        f"give or take {distance(LEEWAY)}, differ by up to {sizes}."
    )
    if k.table.real.isna().all():
        yield "Too few real records are on a street to measure clustering along the streets."
    elif pd.isna(k.supported):
        yield f"Clustering along the streets is not shown to be kept, even at {distance(k.table.h.max())}."
    else:
        yield f"Clustering along the streets is kept down to {distance(k.supported)}."


def _street_warnings(streets: StreetComparison) -> Iterator[str]:
    for to, rows in streets.gaps[streets.gaps.unlike].groupby("to", sort=False):
        # The whole file comes first, and then the groups by size.
        row, groups = rows.iloc[0], rows.group[1:]
        among = "" if row.group == ALL else f"in the group '{row.group}', "
        also = f" The same goes for {counted(len(groups), 'group' if row.group == ALL else 'other group')}."
        yield (
            f"The synthetic points do not sit on the streets as the real ones do: {among}"
            f"{row.synthetic:.0%} are within {row.within:,.0f} m of a {to}, against {row.real:.0%} of the "
            f"real ones.{also if len(groups) else ''}"
        )
    if streets.k.unlike:
        yield (
            "The synthetic points do not keep the real clustering along the streets, even at the longest "
            "distance checked."
        )


def _source_uses(table: pd.DataFrame) -> Iterator[str]:
    for source, rows in table.groupby("source", sort=False):
        if rows.unlike.any():
            yield f"The pattern by distance to '{source}' is not kept. Do not study it."
        else:
            bands = counted(int((rows.subject == "").sum()), "band")
            yield f"In {bands} of distance to '{source}', no large difference goes beyond chance."


def _zone_warnings(zones: pd.DataFrame) -> Iterator[str]:
    """They name no zone, since the summary goes to the screen and to logs too."""
    for layer, rows in zones[zones.off.astype(bool)].groupby("layer", sort=False):
        yield (
            f"Counts are off by more than chance in {counted(rows.zone.nunique(), 'zone')} of {layer}. "
            "The report names those that are furthest off."
        )


def _zone_uses(zones: pd.DataFrame) -> Iterator[str]:
    for layer, rows in zones.groupby("layer", sort=False):
        if not rows.off.any():
            by_period = ", also by period" * bool((rows.period != WHOLE).any())
            yield f"No zone of {layer} has a count that is off by more than chance{by_period}."


def _source_warnings(table: pd.DataFrame) -> Iterator[str]:
    for source, rows in table[table.unlike].groupby("source", sort=False):
        row = rows.loc[rows.near.idxmin()]
        real, synthetic = figures_text(row)
        others = f" The report shows {counted(len(rows) - 1, 'more difference')}." * (len(rows) > 1)
        yield (
            f"The release does not keep the pattern by distance to '{source}': at {band_text(row)}, the "
            f"{quantity_text(row)} is {synthetic}, against {real} in the real records.{others}"
        )


def band_text(row: Any) -> str:
    """For a row of `compare_by_distance`, as are the next two."""
    if np.isinf(row.far):
        return f"over {row.near:,.0f} m" if row.near else "any distance"
    return f"{row.near:,.0f} to {row.far:,.0f} m"


def quantity_text(row: Any) -> str:
    return {MEAN: f"mean of '{row.subject}'", LABEL: f"share of '{row.subject}'"}.get(
        row.quantity, row.quantity
    )


def figures_text(row: Any) -> list[str]:
    form = "{:,.5g}" if row.quantity == MEAN else "{:.1%}"
    return [form.format(value) for value in (row.real, row.synthetic)]


# Where a large audit went by a sample.


def shortcuts(audit: AuditResult) -> Iterator[str]:
    if audit.streets is not None and audit.people > NETWORK_CENTRES:
        yield (
            f"Distances to streets are measured on up to {STREET_RECORDS:,} records of each data set, and K "
            f"along them counts the neighbours of {NETWORK_CENTRES:,} of those."
        )
    if audit.streets is not None and audit.replicates > STREET_REPLICATES:
        yield f"The measures on streets use the first {STREET_REPLICATES} replicates."
    if audit.by_distance is not None and audit.people > DISTANCE_RECORDS:
        yield (
            f"Distances to sources are measured on {DISTANCE_RECORDS:,} random records, so an effect that "
            "rests on few records may have been missed."
        )
    if error := audit.k_sampling_error:
        yield (
            f"For patterns of over {EXACT_POINTS:,} points, K counts the neighbours of {CENTRES:,} sampled "
            f"points. At a typical radius the standard error of its root is at most {error:.1%}."
        )
    if audit.wide:
        yield (
            f"The labels make {audit.groups:,} combinations, so clustering and estimates are compared for "
            f"each label and for the commonest pairs of labels. K uses up to {MARGIN_POINTS:,} records "
            "of each."
        )
    elif len(audit.patterns) > MOST_GROUPS and audit.groups > MOST_GROUPS:
        yield f"The L function is given for the {MOST_GROUPS} largest of the {audit.groups:,} groups."
    if sampled := int(audit.risk.sampled.sum()):
        yield (
            f"For {sampled:,} records with hundreds of close or similar synthetic records, those counts were "
            f"estimated from a sample, with a standard error of at most {ENOUGH_HITS**-0.5:.0%} of the "
            "count in each replicate. All smaller counts are exact."
        )
    if audit.findings.records < audit.people:
        yield (
            f"Findings were sought in {audit.findings.records:,} random records of each data set, so one "
            "that rests on few records may have been missed."
        )
    if left_out := audit.findings.labels_left_out:
        yield f"Findings were not sought for {counted(left_out, 'rarer label')}."
    if pooled_sample := audit.pooled_sample:
        yield (
            f"Marks, closest records and uniques are compared on samples of {pooled_sample:,} or more "
            f"synthetic records; the standard error of a share is at most {0.5 / np.sqrt(pooled_sample):.2%}."
        )
