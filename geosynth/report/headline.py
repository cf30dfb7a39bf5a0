"""The report's first sentences. A reader may stop there, so they lead with the worst that was found."""

from collections.abc import Sequence

from geosynth.audit.analyses.survival import LOST
from geosynth.audit.context import CEILINGS
from geosynth.audit.risk.ratios import KINDS
from geosynth.report import survival_text
from geosynth.report.checks import DANGERS, FAILED, IN_DOUBT, UNMEASURED, Check
from geosynth.report.story import Story
from geosynth.report.wording import listed


def headline(story: Story, risks: Sequence[Check], warnings: int) -> tuple[str, str]:
    """The text and its tone. They follow from the checks, the notes and the findings alone."""
    found = story.findings
    if found.breaches:
        ending = "" if story.released else " No release was written."
        return f"The risk ceilings are not met: do not publish these data.{ending}", "bad"
    of_findings = survival_text.verdict_on(found.survival)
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
