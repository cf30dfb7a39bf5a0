"""Each risk as a question, an answer in plain words, and a status."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from geosynth.audit import verdict
from geosynth.audit.context import CEILINGS
from geosynth.audit.findings import Findings
from geosynth.audit.risk.guessing import KNOWS_PLACE
from geosynth.audit.risk.ratios import KINDS, over_ceiling
from geosynth.audit.risk.remedies import with_fewer_replicates
from geosynth.errors import counted
from geosynth.report.wording import distance, listed, percent, points

QUESTIONS = {
    "type_s": "Knowing where someone lives, can one learn all their attributes at once?",
    "type_a": "Knowing someone's attributes, can one learn where they live?",
    "membership": "Can one tell who was in the file?",
}
_COPIES = "records may be copies of real ones"
# What the headline says of each check that fails.
DANGERS = {
    "Membership": "one can tell who was in the file",
    "Each mark": "a mark is given away",
    "Type S": "a place can give away a person's marks",
    "Type A": "marks can give away a person's place",
    "Closest record": _COPIES,
    "Uniques": _COPIES,
    "Re-identification": "a known person's row can be found",
}
# The summary names so many marks, and the report's table has all.
NAMED_MARKS = 3
# A check's tone is also its style on the page.
PASSED, FAILED, IN_DOUBT, UNMEASURED = "good", "bad", "plain", "warn"
UNSURE = "Too few people to be sure", IN_DOUBT


@dataclass(frozen=True)
class Check:
    """One risk. `tone` is `PASSED`, `FAILED`, `IN_DOUBT` or `UNMEASURED`, and the headline follows it."""

    name: str
    question: str
    result: str
    status: str
    tone: str


def checks(found: Findings) -> list[Check]:
    """Without marks there is nothing to guess or to know, and only a ceiling brings those checks back."""
    marked = len(found.guesses) > 0
    local = [_local(found, kind, marked) for kind in KINDS if marked or kind in found.ceilings]
    return [_membership(found), *([_each_mark(found)] if marked else []), *local, *_copies(found)]


def _status(found: Findings, measure: str, high: bool) -> tuple[str, str]:
    if measure not in found.ceilings:
        return ("High", FAILED) if high else ("Not flagged", PASSED)
    ceiling = f"Ceiling {found.ceilings[measure]:g}"
    if any(breach.measure == measure for breach in found.breaches):
        return f"{ceiling} not met", FAILED
    if verdict.in_doubt(found, measure):
        return f"{ceiling} not shown to be met", FAILED if high else IN_DOUBT
    return (f"{ceiling} met, but high", FAILED) if high else (f"{ceiling} met", PASSED)


def _flag(flagged: bool, doubted: bool = False) -> tuple[str, str]:
    if flagged:
        return "Flagged", FAILED
    return UNSURE if doubted else ("Not flagged", PASSED)


def _membership(found: Findings) -> Check:
    name, question, test = CEILINGS["membership"], QUESTIONS["membership"], found.membership
    if test is None:
        return Check(name, question, "There was no hold-out to test this on.", "Not measured", UNMEASURED)
    overall = test.overall
    result = (
        f"Shown one person who was in it and one who was not, an intruder picks the right one "
        f"{overall.auc:.0%} of the time ({overall.low:.0%} to {overall.high:.0%}); a coin gets 50%."
        f"{with_fewer_replicates(test)}"
    )
    for who, part in ("isolated people", test.isolated), ("the smallest groups", test.small_groups):
        if part:
            result += f" For {who} the pick is right {part.auc:.0%} ({part.low:.0%} to {part.high:.0%})."
    result += (
        f" An intruder who wrongly names 1 in 100 outsiders names {100 * overall.caught:.1f} in 100 members."
    )
    if not test.calibrated:
        result += " This intruder cannot run the tool; one who can would do better."
    status = _status(found, "membership", verdict.exposed(test) is not None)
    if status[1] == PASSED and "membership" not in found.ceilings and overall.high > verdict.NOTABLE_AUC:
        status = UNSURE
    return Check(name, question, result, *status)


def _each_mark(found: Findings) -> Check:
    guesses, leaks = found.guesses, verdict.leaking(found.guesses)
    by_place = guesses[guesses.knows == KNOWS_PLACE]
    helped = by_place.iloc[(by_place.baseline - by_place.members).argsort(kind="stable")]
    shown = pd.concat([leaks, helped]).drop_duplicates("mark")[:NAMED_MARKS]
    sentences = []
    for row in shown.itertuples():
        outside = [f"{percent(row.outsiders)} of outsiders"] if pd.notna(row.outsiders) else []
        sentences.append(
            f"From the {row.knows}, '{row.mark}' is guessed for "
            f"{listed([f'{percent(row.members)} of members', *outside])}, against {percent(row.baseline)} "
            "from the overall shares."
        )
    if guesses.outsiders.isna().all():
        sentences.append("Without a hold-out, one cannot say how much of this is a leak.")
        status = "Leak not measured", UNMEASURED
    else:
        sentences.append("Only the gap between members and outsiders is a leak; the rest is the map.")
        status, widest = _flag(len(leaks) > 0), guesses.loc[guesses.leak.idxmax()]
        if leaks.empty and widest.leak > verdict.NOTABLE_LEAK:
            gap = f"{points(widest.leak)} points for '{widest.mark}'"
            sentences.append(f"The widest gap under any way of guessing, {gap}, may be partly chance.")
            status = UNSURE
    question = "Knowing where someone lives, can one guess an attribute?"
    return Check("Each mark", question, " ".join(sentences), *status)


def _local(found: Findings, kind: str, marked: bool) -> Check:
    pooled, baseline = found.risk[f"{kind}_pooled"], found.risk[f"{kind}_baseline"]
    result = "No real record has a synthetic one to compare with."
    if kind == "type_s" and not marked:
        result = "No marks are released, so there is nothing to guess."
    elif pooled.notna().any():
        what, source = (
            ("all marks", "the groups' shares") if kind == "type_s" else ("the place", "the population")
        )
        highest = percent(pooled.quantile(0.99, "higher"))
        result = (
            f"A guess of {what} is right {percent(pooled.mean())} of the time, against "
            f"{percent(baseline[pooled.notna()].mean())} from {source} alone. For 99 records in 100 it is "
            f"{'' if highest.startswith('under') else 'at most '}{highest}."
        )
    over = pooled > found.ceilings.get(kind, 1)
    if marked and (over & ~found.risk.over_ceiling).any():
        result += " An excess over the ceiling that chance or a high baseline explains is not a breach."
    for breach in found.breaches:
        if breach.measure == kind:
            result += (
                f" Over the ceiling: {counted(breach.records or 0, 'record')}, up to {percent(breach.value)}."
            )
    high = kind not in found.ceilings and bool(over_ceiling(found.risk, {kind: verdict.NOTABLE_RISK}).any())
    return Check(CEILINGS[kind], QUESTIONS[kind], result, *_status(found, kind, high))


def _copies(found: Findings) -> Iterator[Check]:
    if closest := found.closest:
        made, reference = closest.quantiles.set_index("level").loc[0.5].map(distance)
        result = (
            f"The closest real record is typically {made} away; for {closest.reference} records, {reference}."
        )
        if closest.with_marks:
            result += f" With marks, the synthetic one is nearer {closest.with_marks.nearer:.0%} of the time."
        status = _flag(closest.flagged, closest.nearer > verdict.DOUBTED_NEARER)
        yield Check("Closest record", "Do synthetic records sit on real ones?", result, *status)
    if (uniques := found.uniques).records:
        result = (
            f"Of {counted(uniques.records, 'unique record')}, a data set repeats "
            f"{percent(min(uniques.reproduced, 1))}; chance gives {percent(min(uniques.chance, 1))}."
        )
        status = _flag(uniques.flagged, uniques.reproduced - uniques.chance > verdict.DOUBTED_REPEATS)
        yield Check("Uniques", "Are one-of-a-kind records repeated?", result, *status)
    if matches := found.matches:
        result = (
            f"The right row is singled out for {percent(matches.true_rate)} of people; with guessing among "
            f"ties, {percent(matches.expected_rate)}."
        )
        flagged = matches.true_rate > verdict.NOTABLE_MATCHES
        yield Check("Re-identification", "Can a known person's row be found?", result, *_flag(flagged))
