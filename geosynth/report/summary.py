"""The evidence in sentences, for the steward. The appendix, the notebook cell and the terminal share it."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import starmap

import numpy as np
from scipy.special import expit

from geosynth.audit.context import CEILINGS
from geosynth.audit.findings.compare import LOST
from geosynth.audit.risk.type_s_a import TYPE_S_A
from geosynth.audit.utility.analyses import NOT_HELD
from geosynth.errors import counted
from geosynth.report import Report
from geosynth.report.earlier import earlier_sentences
from geosynth.report.risk import IN_DOUBT, UNMEASURED, Check
from geosynth.report.units import unit_uses, units_verdict
from geosynth.report.utility import findings_sentences, findings_verdict, uses, verdict_text
from geosynth.report.wording import listed, surface_area


@dataclass(frozen=True)
class Summary:
    """`verdict` is the first sentences, and `tone` their style: "good", "plain", "warn" or "bad"."""

    verdict: str
    tone: str
    contents: list[str]
    findings: list[str]
    uses: list[str]
    checks: list[Check]
    earlier: list[str]
    warnings: list[str]
    caveat: str


def summarise(report: Report) -> Summary:
    audit, warnings = report.audit, warnings_of(report)
    return Summary(
        *_verdict(report, len(warnings)),
        contents=list(contents(report)),
        findings=[*starmap(verdict_text, report.verdicts.items()), *findings_sentences(audit.findings)],
        uses=[*unit_uses(audit), *uses(audit, report.regressions)],
        checks=report.checks,
        earlier=list(earlier_sentences(report)),
        warnings=warnings,
        caveat=_caveat(report),
    )


def warnings_of(report: Report) -> list[str]:
    warnings = [*(breach.text for breach in report.audit.breaches), *report.warnings]
    if report.convergence is not None and report.convergence.poor.any():
        warnings.append("Part of the model did not converge well, so intervals from the release may mislead.")
    return warnings


def summary_text(report: Report) -> str:
    """The summary for a terminal."""
    summary = summarise(report)
    sections = {
        "The data": summary.contents,
        "Which findings survive": summary.findings,
        "What it supports": summary.uses,
        "Risk": [f"{one.question} {one.name} [{one.status}]: {one.result}" for one in summary.checks],
        "Earlier releases": summary.earlier,
        "Warnings": summary.warnings,
    }
    lines = [textwrap.fill(summary.verdict, 100)]
    bullet = textwrap.TextWrapper(100, initial_indent="  - ", subsequent_indent="    ")
    for title, texts in sections.items():
        if texts:
            lines += ["", title, *map(bullet.fill, texts)]
    return "\n".join(lines)


def contents(report: Report, letters: float = np.inf) -> Iterator[str]:
    """What the release holds. Each list of columns takes up to so many `letters`, and counts the rest."""
    audit, context = report.audit, report.context

    def named(columns: Sequence[str]) -> list[str]:
        room = int((np.cumsum([len(name) + 2 for name in columns]) <= letters).sum())
        return [*columns[:room], *[f"{len(columns) - room:,} more"] * (room < len(columns))]

    marks = named(context.marks if report.columns is None else report.columns)
    about = "" if len(report.synthetic) == audit.records or report.guarantee else "about "
    yield (
        f"{'The release holds' if report.released else 'The audit covers'} "
        f"{counted(audit.replicates, 'synthetic data set')} of {about}"
        f"{counted(len(report.synthetic), 'record')}, standing in for "
        f"{counted(audit.records, 'real record')} in {surface_area(context.area.area)}. Each record has "
        f"{listed(['a location', *marks])}."
    )
    if report.guarantee is not None:
        yield f"The guarantee has {report.guarantee}. It covers any number of replicates, and not this audit."
    if context.linked:
        yield (
            f"The real records form {counted(audit.people, 'unit')} by '{context.linked}', and the synthetic "
            "ones come in units too. The guards and tests count whole units."
        )
    elif audit.people < audit.records:
        yield f"The real records belong to {audit.people:,} people, and the guards and tests count people."
    if context.kept is not None:
        kept = listed(named(context.kept)) or "nothing"
        yield f"This is a partial synthesis: each row is a real person. Left real: {kept}."
    if report.smoothing is not None and len(report.smoothing) > 1:
        yield "The model was smoothed further because of the ceilings; the report tables the cost in utility."


def _caveat(report: Report) -> str:
    text = "These are measurements against particular attacks"
    if report.guarantee is None:
        return f"{text}, not a guarantee. This is not differential privacy."
    if any(note.danger for note in report.notes):
        return f"{text}. The guarantee holds only if the map layers are public."
    best = np.ceil(100 * expit(report.guarantee.epsilon))
    return (
        f"{text}. The guarantee holds for any: told that a person is as likely in the "
        f"{'file' if report.guarantee.strict else 'table as it was read'} as not, no intruder guesses right "
        f"more than {best:.0f}% of the time."
    )


# The verdict. A reader may stop there, so it leads with the worst that was found.


def _verdict(report: Report, warnings: int) -> tuple[str, str]:
    """The text and its tone. They follow from the checks, the notes and the findings alone."""
    audit = report.audit
    if audit.breaches:
        ending = "" if report.released else " No release was written."
        return f"The risk ceilings are not met: do not publish these data.{ending}", "bad"
    failed = sum(verdict.word == NOT_HELD for verdict in report.verdicts.values())
    unkept = f"{counted(failed, 'analysis', 'analyses')} of --keep did not hold." * bool(failed)
    of_findings = _joined(unkept, findings_verdict(audit.findings), units_verdict(audit))
    read = f"Read the warning{'s' * (warnings > 1)} below before publishing." * bool(warnings)
    if dangers := report.dangers:
        return _joined(f"These data are not shown to be safe: {listed(dangers)}.", of_findings, read), "bad"
    doubted = [one for one in report.checks if one.tone == IN_DOUBT]
    unmeasured = [one for one in report.checks if one.tone == UNMEASURED]
    text, gaps = _standing(report, doubted), _gaps(unmeasured)
    if warnings:
        return _joined(text, gaps and f"{gaps[0].upper()}{gaps[1:]}.", of_findings, read), "warn"
    but = gaps and f", but {gaps}"
    if len(audit.findings.having(LOST, clear=False)):
        return f"{text} {of_findings} No other check raised a warning{but}.", "warn"
    if doubted:
        return _joined(text, f"No other check raised a warning{but}.", of_findings), "warn"
    tone = "good" if audit.ceilings and not gaps else "plain"
    return _joined(text, f"No check raised a warning{but}.", of_findings), tone


def _gaps(unmeasured: Sequence[Check]) -> str:
    names = [one.name for one in unmeasured]
    gaps = ["who was in the file was not tested"] * (CEILINGS["membership"] in names)
    local = [CEILINGS[kind] for kind in TYPE_S_A if CEILINGS[kind] in names]
    if local:
        gaps.append(f"{listed(local)} {'say' if len(local) > 1 else 'says'} little here")
    if others := [name.lower() for name in names if name not in CEILINGS.values()]:
        gaps.append(f"the test of {listed(others)} is incomplete")
    return ", and ".join(gaps)


def _standing(report: Report, doubted: Sequence[Check]) -> str:
    """Where the risk stands when no check failed.

    It says that the ceilings are met only if nothing but a few people's membership is in doubt.
    """
    audit, sentences = report.audit, []
    narrow = all(one.only_for for one in doubted)
    if doubted:
        whom = f" for {doubted[0].only_for}" * narrow
        names = listed([one.name for one in doubted])
        sentences.append(f"There are too few records to rule out a risk{whom}: see {names}.")
    if (guarantee := report.guarantee) is not None:
        reach = "" if guarantee.strict else ", from the table as it was read"
        sentences.append(f"The model is differentially private, at epsilon {guarantee.epsilon:g}{reach}.")
    elif "membership" in audit.ceilings and audit.membership is None:
        sentences.append("The membership ceiling could not be checked.")
    elif not audit.ceilings:
        sentences.append("No risk ceilings were set.")
    elif narrow:
        sentences.append("The risk ceilings are met.")
    return _joined(*sentences)


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
