"""The summary in plain words, which the page, the notebook cell and the terminal share."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from geosynth.audit.analyses.survival import LOST
from geosynth.audit.context import CEILINGS
from geosynth.audit.findings import Findings
from geosynth.audit.groups import ALL, LARGE_GROUP
from geosynth.audit.risk.ratios import KINDS
from geosynth.audit.utility.streets import LEEWAY
from geosynth.errors import counted
from geosynth.report import kept_findings
from geosynth.report.checks import DANGERS, FAILED, IN_DOUBT, UNMEASURED, Check, checks
from geosynth.report.story import Story
from geosynth.report.wording import distance, listed, percent, points, surface_area


@dataclass(frozen=True)
class Summary:
    verdict: str
    tone: str
    contents: list[str]
    findings: list[str]
    uses: list[str]
    checks: list[Check]
    warnings: list[str]
    caveat: str


def summarise(story: Story) -> Summary:
    found = story.findings
    warnings = [*(breach.text for breach in found.breaches), *story.texts(warning=True)]
    if story.convergence is not None and story.convergence.poor.any():
        warnings.append("Part of the model did not converge well, so intervals from the release may mislead.")
    risks = checks(found, story.context)
    findings = list(kept_findings.sentences(found.survival))
    return Summary(
        *headline(story, risks, len(warnings)),
        list(_contents(story)),
        findings,
        list(_uses(story)),
        risks,
        warnings,
        _caveat(story),
    )


def _caveat(story: Story) -> str:
    text = "These are measurements against particular attacks"
    if story.guarantee is None:
        return f"{text}, not a guarantee. This is not differential privacy."
    if any(note.danger for note in story.notes):
        return f"{text}. The guarantee holds only if the map layers are public."
    best = np.ceil(100 * expit(story.guarantee.epsilon))
    return (
        f"{text}. The guarantee holds for any: told that a person is as likely in the "
        f"{'file' if story.guarantee.strict else 'table as it was read'} as not, no intruder guesses right "
        f"more than {best:.0f}% of the time."
    )


def _contents(story: Story) -> Iterator[str]:
    found, context = story.findings, story.context
    marks = [*context.categorical, *context.numeric] if story.columns is None else story.columns
    about = "" if len(story.synthetic) == found.records or story.guarantee else "about "
    yield (
        f"{'The release holds' if story.released else 'The audit covers'} "
        f"{counted(found.replicates, 'synthetic data set')} of {about}"
        f"{counted(len(story.synthetic), 'record')}, standing in for {counted(found.records, 'real record')} "
        f"in {surface_area(context.area.area)}. Each record has {listed(['a location', *marks])}."
    )
    if story.guarantee is not None:
        yield f"The guarantee has {story.guarantee}. It covers any number of replicates, and not this audit."
    if found.people < found.records:
        yield f"The real records belong to {found.people:,} people, and the guards and tests count people."
    if context.kept is not None:
        kept = listed(context.kept) or "nothing"
        yield f"This is a partial synthesis: each row is a real person. Left real: {kept}."
    if story.smoothing is not None and len(story.smoothing) > 1:
        yield "The model was smoothed further because of the ceilings; the report tables the cost in utility."


def _uses(story: Story) -> Iterator[str]:
    found = story.findings
    shortest, longest = found.l_function.h.min(), found.l_function.h.max()
    if (least := found.supported_distance) is None:
        yield f"Clustering is not kept at {distance(longest)}, the longest distance checked. Do not study it."
    else:
        below = (
            "the shortest distance checked" if least == shortest else "and should not be studied below that"
        )
        yield f"Clustering of all records together is kept down to {distance(least)}, {below}."
    large = found.patterns[1:].query(f"records >= {LARGE_GROUP}").supported
    if len(large):
        kept = large.dropna()
        typical = f", typically down to {distance(kept.quantile(0.5, 'higher'))}" if len(kept) else ""
        groups = counted(len(large), *(("label", "labels and pairs of labels") if found.wide else ("group",)))
        yield f"Clustering is kept in {len(kept)} of {groups} of {LARGE_GROUP} records or more{typical}."
    yield from _streets(found)
    yield from _sources(found)
    counts = found.counts
    where = "by zone" if "zone" in counts.table else f"in cells of {distance(counts.cell)}"
    several = found.replicates > 1
    lead = f"Averaged over the {found.replicates:,} data sets, counts" if several else "Counts"
    fresh = "the average of as many fresh real samples" if several else "a fresh real sample"
    yield (
        f"{lead} {where} misplace {percent(counts.misplaced)} of the records; {fresh} would misplace about "
        f"{percent(counts.misplaced_by_chance)}."
    )
    yield (
        f"Of the busiest tenth of the occupied cells of {distance(counts.cell)}, {percent(counts.hot_spots)} "
        f"stay among the busiest{' on that average' * several}. That is only where records are dense, and "
        "does not show that a cluster of cases survives."
    )
    for what, tables in ("group shares and means", found.estimates), ("regressions", story.regressions):
        overlaps = [table.overlap.dropna() for table in tables.values() if "overlap" in table]
        if any(map(len, overlaps)):
            yield _agreement(what, pd.concat(overlaps))


def _agreement(what: str, overlaps: pd.Series) -> str:
    """A mean can hide an estimate that is plainly wrong, so those are counted."""
    mean, apart = overlaps.mean(), int((overlaps == 0).sum())
    judgement = "agree well" if mean >= 0.7 and not apart else "agree in part" if mean >= 0.5 else "differ"
    missed = f", and {apart:,} of {len(overlaps):,} do not meet at all" * bool(apart)
    overlap = f"their intervals overlap by {percent(mean)} on average"
    return f"Real and synthetic {what} {judgement}: {overlap}{missed}."


def _streets(found: Findings) -> Iterator[str]:
    if found.streets is None:
        return
    gaps, k = found.streets.gaps, found.streets.k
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


def _sources(found: Findings) -> Iterator[str]:
    if found.by_distance is None:
        return
    for source, rows in found.by_distance.groupby("source", sort=False):
        if rows.unlike.any():
            yield f"The pattern by distance to '{source}' is not kept. Do not study it."
        else:
            bands = counted(int((rows.subject == "").sum()), "band")
            yield f"In {bands} of distance to '{source}', no large difference goes beyond chance."


def summary_text(story: Story) -> str:
    """The summary for a terminal."""
    summary = summarise(story)
    sections = {
        "The data": summary.contents,
        "Which findings survive": summary.findings,
        "What it supports": summary.uses,
        "Risk": [f"{one.question} {one.name} [{one.status}]: {one.result}" for one in summary.checks],
        "Warnings": summary.warnings,
    }
    lines = [textwrap.fill(summary.verdict, 100)]
    for title, texts in sections.items():
        if texts:
            lines += [
                "",
                title,
                *(textwrap.fill(t, 100, initial_indent="  - ", subsequent_indent="    ") for t in texts),
            ]
    return "\n".join(lines)


# The report's first sentences. A reader may stop there, so they lead with the worst that was found.


def headline(story: Story, risks: Sequence[Check], warnings: int) -> tuple[str, str]:
    """The text and its tone. They follow from the checks, the notes and the findings alone."""
    found = story.findings
    if found.breaches:
        ending = "" if story.released else " No release was written."
        return f"The risk ceilings are not met: do not publish these data.{ending}", "bad"
    of_findings = kept_findings.verdict_on(found.survival)
    read = f"Read the warning{'s' * (warnings > 1)} below before publishing." * bool(warnings)
    dangers = [note.danger for note in story.notes if note.danger]
    if dangers := list(
        dict.fromkeys([*dangers, *(DANGERS[one.name] for one in risks if one.tone == FAILED)])
    ):
        return _joined(f"These data are not shown to be safe: {listed(dangers)}.", of_findings, read), "bad"
    doubted, unmeasured = ([one for one in risks if one.tone == tone] for tone in (IN_DOUBT, UNMEASURED))
    text, gaps = _standing(story, doubted), _gaps(unmeasured)
    if warnings:
        return _joined(text, gaps and f"{gaps[0].upper()}{gaps[1:]}.", of_findings, read), "warn"
    but = gaps and f", but {gaps}"
    if len(found.survival.having(LOST, clear=False)):
        return f"{text} {of_findings} No other check raised a warning{but}.", "warn"
    if doubted:
        return _joined(text, f"No other check raised a warning{but}.", of_findings), "warn"
    tone = "good" if found.ceilings and not gaps else "plain"
    return _joined(text, f"No check raised a warning{but}.", of_findings), tone


def _gaps(unmeasured: Sequence[Check]) -> str:
    names = [one.name for one in unmeasured]
    gaps = ["who was in the file was not tested"] * (CEILINGS["membership"] in names)
    local = [CEILINGS[kind] for kind in KINDS if CEILINGS[kind] in names]
    return ", and ".join(
        gaps + [f"{listed(local)} {'say' if len(local) > 1 else 'says'} little here"] * bool(local)
    )


def _standing(story: Story, doubted: Sequence[Check]) -> str:
    """Where the risk stands when no check failed. It says that the ceilings are met only if nothing but a few
    people's membership is in doubt.
    """
    found, sentences = story.findings, []
    narrow = all(one.only_for for one in doubted)
    if doubted:
        whom = f" for {doubted[0].only_for}" * narrow
        names = listed([one.name for one in doubted])
        sentences.append(f"There are too few records to rule out a risk{whom}: see {names}.")
    if (guarantee := story.guarantee) is not None:
        reach = "" if guarantee.strict else ", from the table as it was read"
        sentences.append(f"The model is differentially private, at epsilon {guarantee.epsilon:g}{reach}.")
    elif "membership" in found.ceilings and found.membership is None:
        sentences.append("The membership ceiling could not be checked.")
    elif not found.ceilings:
        sentences.append("No risk ceilings were set.")
    elif narrow:
        sentences.append("The risk ceilings are met.")
    return _joined(*sentences)


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
