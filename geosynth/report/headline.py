"""The report's first sentences. A reader may stop there, so they lead with the worst that was found."""

from collections.abc import Sequence

from geosynth.audit.analyses.survival import LOST
from geosynth.report import survival_text
from geosynth.report.checks import DANGERS, FAILED, IN_DOUBT, Check
from geosynth.report.story import Story
from geosynth.report.wording import listed


def headline(story: Story, risks: Sequence[Check], warnings: int) -> tuple[str, str]:
    """The text and its tone. It says that the ceilings are met only if no check failed or is in doubt."""
    found = story.findings
    if found.breaches:
        ending = "" if story.released else " No release was written."
        return f"The risk ceilings are not met: do not publish these data.{ending}", "bad"
    of_findings = survival_text.verdict_on(found.survival)
    read = f"Read the warning{'s' * (warnings > 1)} below before publishing."
    if dangers := list(dict.fromkeys(DANGERS[one.name] for one in risks if one.tone == FAILED)):
        return _joined(f"These data are not shown to be safe: {listed(dangers)}.", of_findings, read), "bad"
    doubted = [one.name for one in risks if one.tone == IN_DOUBT]
    text = _standing(story, doubted)
    if warnings:
        return _joined(text, of_findings, read), "warn"
    untested = ", but who was in the file was not tested" * (found.membership is None)
    if len(found.survival.having(LOST, clear=False)):
        return f"{text} {of_findings} No other check raised a warning{untested}.", "warn"
    if doubted:
        return _joined(text, f"No other check raised a warning{untested}.", of_findings), "warn"
    tone = "good" if found.ceilings and not untested else "plain"
    return _joined(text, f"No check raised a warning{untested}.", of_findings), tone


def _standing(story: Story, doubted: list[str]) -> str:
    """Where the risk stands when no check failed. `doubted` names those that could not tell."""
    found = story.findings
    sentences = []
    if doubted:
        sentences.append(f"There are too few records to rule out a risk: see {listed(doubted)}.")
    if story.guarantee is not None:
        sentences.append(f"The model is differentially private, at epsilon {story.guarantee.epsilon:g}.")
    elif "membership" in found.ceilings and found.membership is None:
        sentences.append("The membership ceiling could not be checked.")
    elif not found.ceilings:
        sentences.append("No risk ceilings were set.")
    elif not doubted:
        sentences.append("The risk ceilings are met.")
    return _joined(*sentences)


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
