"""Each risk as a question, an answer in plain words, and a status."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from geosynth.audit.context import CEILINGS
from geosynth.audit.findings import Findings
from geosynth.audit.risk.guessing import KNOWS_PLACE
from geosynth.audit.risk.ratios import KINDS, over_ceiling
from geosynth.audit.risk.remedies import with_fewer_replicates
from geosynth.audit.verdict import NOTABLE_AUC, NOTABLE_LEAK, NOTABLE_MATCHES, NOTABLE_RISK, exposed, leaking
from geosynth.errors import counted
from geosynth.report.wording import distance, listed, percent, points

QUESTIONS = {
    "type_s": "Knowing where someone lives, can one learn all their attributes at once?",
    "type_a": "Knowing someone's attributes, can one learn where they live?",
    "membership": "Can one tell who was in the file?",
}
# The summary names so many marks, and the report's table has all.
NAMED_MARKS = 3
UNSURE = "Too few people to be sure", "plain"


@dataclass(frozen=True)
class Check:
    """One risk. `tone` is "good", "bad", "warn" or "plain"."""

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
        return ("High", "warn") if high else ("Not flagged", "good")
    if any(breach.measure == measure for breach in found.breaches):
        return f"Ceiling {found.ceilings[measure]:g} not met", "bad"
    return f"Ceiling {found.ceilings[measure]:g} met", "warn" if high else "good"


def _flag(flagged: bool) -> tuple[str, str]:
    return ("Flagged", "warn") if flagged else ("Not flagged", "good")


def _membership(found: Findings) -> Check:
    name, question, test = CEILINGS["membership"], QUESTIONS["membership"], found.membership
    if test is None:
        return Check(name, question, "There was no hold-out to test this on.", "Not measured", "warn")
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
    status = _status(found, "membership", exposed(test) is not None)
    if status[1] == "good" and "membership" not in found.ceilings and overall.high > NOTABLE_AUC:
        status = UNSURE
    return Check(name, question, result, *status)


def _each_mark(found: Findings) -> Check:
    guesses, leaks = found.guesses, leaking(found.guesses)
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
        status = "Leak not measured", "warn"
    else:
        sentences.append("Only the gap between members and outsiders is a leak; the rest is the map.")
        status, widest = _flag(len(leaks) > 0), guesses.loc[guesses.leak.idxmax()]
        if leaks.empty and widest.leak > NOTABLE_LEAK:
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
    high = kind not in found.ceilings and bool(over_ceiling(found.risk, {kind: NOTABLE_RISK}).any())
    return Check(CEILINGS[kind], QUESTIONS[kind], result, *_status(found, kind, high))


def _copies(found: Findings) -> Iterator[Check]:
    if closest := found.closest:
        made, reference = closest.quantiles.set_index("level").loc[0.5].map(distance)
        result = (
            f"The closest real record is typically {made} away; for {closest.reference} records, {reference}."
        )
        if closest.with_marks:
            result += f" With marks, the synthetic one is nearer {closest.with_marks.nearer:.0%} of the time."
        yield Check(
            "Closest record", "Do synthetic records sit on real ones?", result, *_flag(closest.flagged)
        )
    if (uniques := found.uniques).records:
        result = (
            f"Of {counted(uniques.records, 'unique record')}, a data set repeats "
            f"{percent(min(uniques.reproduced, 1))}; chance gives {percent(min(uniques.chance, 1))}."
        )
        yield Check("Uniques", "Are one-of-a-kind records repeated?", result, *_flag(uniques.flagged))
    if matches := found.matches:
        result = (
            f"The right row is singled out for {percent(matches.true_rate)} of people; with guessing among "
            f"ties, {percent(matches.expected_rate)}."
        )
        flagged = matches.true_rate > NOTABLE_MATCHES
        yield Check("Re-identification", "Can a known person's row be found?", result, *_flag(flagged))
