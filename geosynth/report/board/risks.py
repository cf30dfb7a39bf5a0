"""The checks of risk, gathered under the three heads that boards and regulators use."""

from dataclasses import dataclass

from geosynth.audit.context import CEILINGS
from geosynth.audit.result import AuditResult
from geosynth.audit.risk.attributes import KNOWS_PLACE
from geosynth.audit.risk.membership import WARNING_AUC
from geosynth.audit.risk.type_s_a import TYPE_S_A, WARNING_TYPE_S_A, over_ceiling
from geosynth.errors import counted
from geosynth.report import Report
from geosynth.report.risk import (
    FAILED,
    IN_DOUBT,
    INFERENCE,
    LINKABILITY,
    PASSED,
    SINGLING_OUT,
    UNMEASURED,
    WARNING_LEAK,
    Check,
)
from geosynth.report.wording import clipped, of_units, percent, points


@dataclass(frozen=True)
class Risk:
    """A row of the board's table. Its status and tone are those of the worst check under its head."""

    name: str
    question: str
    result: str
    status: str
    tone: str


def doubts(report: Report) -> list[Check]:
    """The checks that neither passed nor failed.

    Type S and Type A say little of a wide table. Unless one has a ceiling, the check of each mark speaks
    then.
    """
    silent = [CEILINGS[kind] for kind in TYPE_S_A if kind not in report.audit.ceilings]
    return [
        check
        for check in report.checks
        if check.tone == IN_DOUBT or (check.tone == UNMEASURED and check.name not in silent)
    ]


def risks(report: Report) -> list[Risk]:
    audit = report.audit
    rows = {
        SINGLING_OUT: ("Does a row pick out a real person?", _singling_out(audit)),
        LINKABILITY: ("Can a known person be linked to the file?", _linkability(audit)),
        INFERENCE: ("Does it give away a person's details or home?", _inference(audit)),
    }
    return [Risk(name, question, result, *_status(report, name)) for name, (question, result) in rows.items()]


def _status(report: Report, name: str) -> tuple[str, str]:
    own = [check for check in report.checks if check.risk == name]
    unsure = [check for check in doubts(report) if check.risk == name]
    if any(check.tone == FAILED for check in own):
        return "Too high", FAILED
    if any(note.danger for note in report.notes):  # The tests take the map layers for public.
        return "Cannot be judged", "warn"
    if any(check.tone == UNMEASURED for check in unsure):
        return "Not measured", "warn"
    if any(not check.only_for for check in unsure):
        return "Not ruled out", "warn"
    if unsure:
        return "Under the limit; unsure for some", "warn"
    return ("Under the limit", PASSED) if own else ("Does not arise", PASSED)


def _singling_out(audit: AuditResult) -> str:
    sentences = ["Each row stands for one real person."] * (audit.context.kept is not None)
    if audit.uniques.records:
        sentences.append(
            f"For every 100 one-of-a-kind real records, a data set has {100 * audit.uniques.reproduced:.1f} "
            f"near copies. A fresh real sample would have {100 * audit.uniques.chance:.1f}."
        )
    if audit.closest is not None:
        sentences.append(
            f"A synthetic row lies nearer to a real one than a stranger does {audit.closest.nearer:.0%} of "
            "the time; 50% is ideal."
        )
    return " ".join(sentences) or "The records are too few to look for copies."


def _linkability(audit: AuditResult) -> str:
    text, test = "Not tested: that takes a refit, or records that the tool never saw.", audit.membership
    if test is not None:
        ceiling = audit.ceilings.get("membership")
        limit = (
            f"the report warns from {WARNING_AUC:.0%}"
            if ceiling is None
            else f"the ceiling is {100 * ceiling:g}%"
        )
        text = (
            "Shown one person who is in the file and one who is not, an intruder picks the right one "
            f"{test.auc:.0%} of the time ({100 * test.overall.low:.0f} to {test.overall.high:.0%}). A coin "
            f"gets 50%, and {limit}."
        )
        # A status can rest on some of the people, or on a strict intruder, and then the page says so.
        high = {who: part for who, part in test.parts.items() if part.low > min(ceiling or 1, WARNING_AUC)}
        high |= {who: whole for who, whole in test.wholes.items() if who and test.newcomers}
        for who, part in high.items() if not test.overall.is_over(WARNING_AUC) else ():
            text += f" For {who} it is {part.auc:.0%}."
        if test.named_too_often:
            who, part = test.named_too_often
            text += f" One who is nearly sure names {percent(part.caught)} of {who or 'those in the file'}."
    if audit.matches is not None:
        text += f" A known person's own row is found for {percent(audit.matches.true_rate)}"
        text += " at least; the rows' order hides the true figure." if audit.unpaired else "."
    return of_units(text, audit.context.linked)


def _inference(audit: AuditResult) -> str:
    if not audit.has_marks:
        return "Only places are released, so there is no detail to guess."
    guesses = audit.attribute_risk
    by_place = guesses[guesses.knows == KNOWS_PLACE]
    helped = by_place.loc[(by_place.members - by_place.baseline).idxmax()]
    text = (
        f"Any true map tells of a neighbourhood: a home gives '{clipped(helped.mark)}' for "
        f"{percent(helped.members)} of people, and a blind guess for {percent(helped.baseline)}."
    )
    if guesses.leak.notna().any():
        text += (
            f" The most that being in the file added to a guess was {points(max(guesses.leak.max(), 0))} "
            f"points; the report warns from {100 * WARNING_LEAK:.0f}."
        )
    limits = {kind: min(audit.ceilings.get(kind, 1), WARNING_TYPE_S_A) for kind in TYPE_S_A}
    if over := int(over_ceiling(audit.risk, limits).sum()):
        text += f" For {counted(over, 'record')}, the home and the details point to each other too surely."
    return text
