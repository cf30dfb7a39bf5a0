"""Each risk as a question, an answer in plain words, and a status."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from geosynth.audit import verdict
from geosynth.audit.context import CEILINGS, Context
from geosynth.audit.findings import Findings
from geosynth.audit.risk.closest import TIGHT
from geosynth.audit.risk.exposure import with_fewer_replicates
from geosynth.audit.risk.guessing import KNOWS_PLACE
from geosynth.audit.risk.ratios import KINDS, over_ceiling
from geosynth.errors import counted
from geosynth.report.wording import distance, duration, listed, percent, points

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
_ON_TRIAL = "This was tested on a trial release, made from half of the people. "
UNSURE = "Too few people to be sure", IN_DOUBT


@dataclass(frozen=True)
class Check:
    """One risk. `tone` is `PASSED`, `FAILED`, `IN_DOUBT` or `UNMEASURED`, and the headline follows it.

    `only_for` names the people whom a doubt is about, if it is not about everyone.
    """

    name: str
    question: str
    result: str
    status: str
    tone: str
    only_for: str = ""


def checks(found: Findings, context: Context) -> list[Check]:
    """Without marks there is nothing to guess or to know, and only a ceiling brings those checks back."""
    marked = len(found.guesses) > 0
    local = [_local(found, kind, marked) for kind in KINDS if marked or kind in found.ceilings]
    return [_membership(found), *([_each_mark(found, context)] if marked else []), *local, *_copies(found)]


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
        f"{_ON_TRIAL if found.on_trial else ''}Shown one person who was in the file and one who was not, an "
        f"intruder picks the right one {overall.auc:.0%} of the time ({overall.low:.0%} to "
        f"{overall.high:.0%}); a coin gets 50%.{with_fewer_replicates(test)}"
    )
    for who, part in test.parts.items():
        result += f" For {who} the pick is right {part.auc:.0%} ({part.low:.0%} to {part.high:.0%})."
    result += (
        " An intruder who wrongly names 1 in 100 of those who were not in the file names "
        f"{100 * overall.caught:.1f} in 100 of those who were."
    )
    if not test.calibrated:
        result += " This intruder cannot run the tool; one who can would do better."
    status, tone = _status(found, "membership", verdict.exposed(test) is not None)
    if tone != PASSED or not (doubted := verdict.maybe_exposed(test)):
        return Check(name, question, result, status, tone)
    only_for = "" if verdict.EVERYONE in doubted else listed(doubted)
    whom = only_for and f" for {only_for}"
    result += f" The warning level of {verdict.NOTABLE_AUC:.0%} cannot be ruled out{whom}."
    status = f"{status}, but {UNSURE[0].lower()}" if "membership" in found.ceilings else UNSURE[0]
    return Check(name, question, result, status, IN_DOUBT, only_for)


def within(found: Findings, context: Context) -> dict[str, str]:
    """For each number and time, how near a value must be to count as right, such as "within 5"."""
    return {
        name: f"within {duration(gap) if name in context.times else f'{gap:,.10g}'}"
        for name, gap in found.thresholds.similar.items()
    }


def _each_mark(found: Findings, context: Context) -> Check:
    guesses, leaks = found.guesses, verdict.leaking(found.guesses)
    by_place = guesses[guesses.knows == KNOWS_PLACE]
    helped = by_place.iloc[(by_place.baseline - by_place.members).argsort(kind="stable")]
    shown = pd.concat([leaks, helped]).drop_duplicates("mark")[:NAMED_MARKS]
    sentences, nearness = ["This too is from the trial."] * found.on_trial, within(found, context)
    for row in shown.itertuples():
        outside = [f"{percent(row.outsiders)} of others"] if pd.notna(row.outsiders) else []
        how = f" to {nearness[row.mark]}" if row.mark in nearness else ""
        sentences.append(
            f"From the {row.knows}, '{row.mark}' is guessed{how} for "
            f"{listed([f'{percent(row.members)} of people in the file', *outside])}; always guessing the "
            f"commonest is right for {percent(row.baseline)}."
        )
    if guesses.outsiders.isna().all():
        sentences.append("Without a hold-out, one cannot say how much of this is a leak.")
        status = "Leak not measured", UNMEASURED
    else:
        sentences.append("Only the gap between people in the file and others is a leak; the rest is the map.")
        status, widest = _flag(len(leaks) > 0), guesses.loc[guesses.leak.idxmax()]
        if leaks.empty and widest.leak > verdict.NOTABLE_LEAK:
            gap = f"{points(widest.leak)} points for '{widest.mark}'"
            sentences.append(f"The widest gap under any way of guessing, {gap}, may be partly chance.")
            status = UNSURE
    question = "Knowing where someone lives, can one guess an attribute?"
    return Check("Each mark", question, " ".join(sentences), *status)


def _local(found: Findings, kind: str, marked: bool) -> Check:
    pooled, baseline = found.risk[f"{kind}_pooled"], found.risk[f"{kind}_baseline"]
    result, known = "No real record has a synthetic one to compare with.", pooled.notna()
    if kind == "type_s" and not marked:
        result = "No marks are released, so there is nothing to guess."
    elif known.any():
        close = distance(found.thresholds.close)
        event = f"within {close} of a person is like them in every mark"
        if kind == "type_a":
            event = f"that is like a person in every mark lies within {close} of them"
        highest = percent(pooled.quantile(0.99, "higher"))
        result = (
            f"A synthetic record {event} {percent(pooled.mean())} of the time on average, and "
            f"{'' if highest.startswith('under') else 'at most '}{highest} for 99 people in 100. For one "
            f"taken at random, it is {percent(baseline[known].mean())}."
        )
        if known.mean() < 0.995:
            result += f" This leaves out the {percent(1 - known.mean())} who have no such record."
    over = pooled > found.ceilings.get(kind, 1)
    if marked and (over & ~found.risk.over_ceiling).any():
        result += " An excess over the ceiling that chance or a high baseline explains is not a breach."
    for breach in found.breaches:
        if breach.measure == kind:
            result += (
                f" Over the ceiling: {counted(breach.records or 0, 'record')}, up to {percent(breach.value)}."
            )
    high = kind not in found.ceilings and bool(over_ceiling(found.risk, {kind: verdict.NOTABLE_RISK}).any())
    status, tone = _status(found, kind, high)
    if verdict.says_little(found):
        result += (
            f" For {percent(found.share_without_match)} of people no synthetic record is both near and "
            "alike, as happens with many marks, so a low figure says little: go by each mark."
        )
        if tone == PASSED:
            status = f"{status}, but says little" if kind in found.ceilings else "Says little"
            tone = UNMEASURED
    return Check(CEILINGS[kind], QUESTIONS[kind], result, status, tone)


def _copies(found: Findings) -> Iterator[Check]:
    yield _closest(found)
    if (uniques := found.uniques).records:
        result = (
            f"Unique real records, with no other that is near and alike in every mark: {uniques.records:,}. "
            f"For every 100 of them, a data set has {100 * uniques.reproduced:.1f} near copies, within "
            f"{distance(TIGHT * found.thresholds.close)} east and north and all but equal in every mark. A "
            f"fresh real sample would have {100 * uniques.chance:.1f}."
        )
        status = _flag(uniques.flagged, uniques.reproduced - uniques.chance > verdict.DOUBTED_REPEATS)
        yield Check("Uniques", "Are one-of-a-kind records repeated?", result, *status)
    if matches := found.matches:
        result = (
            f"In one data set, the right row is singled out for {percent(matches.true_rate)} of people; with "
            f"guessing among ties, {percent(matches.expected_rate)}."
        )
        flagged = matches.true_rate > verdict.NOTABLE_MATCHES
        yield Check("Re-identification", "Can a known person's row be found?", result, *_flag(flagged))


def _closest(found: Findings) -> Check:
    name, question, plain = "Closest record", "Do synthetic records sit on real ones?", found.distances
    result = (
        f"The closest real record is typically {distance(plain.median)} away, and for 5% of synthetic points "
        f"it is within {distance(plain.nearest_twentieth)}."
    )
    if pd.notna(plain.real_median):
        result += (
            f" Between real people, those distances are {distance(plain.real_median)} and "
            f"{distance(plain.real_nearest_twentieth)}."
        )
    if (closest := found.closest) is None:
        return Check(name, question, result, *UNSURE)
    result += f" {nearness_text(found)}"
    return Check(name, question, result, *_flag(closest.flagged, closest.nearer > verdict.DOUBTED_NEARER))


def nearness_text(found: Findings) -> str:
    """The figures by which the closest records are judged."""
    closest = found.closest
    assert closest is not None
    held_out = closest.reference == "hold-out"
    text = (
        f"{'In the trial, a' if found.on_trial and held_out else 'A'} synthetic record comes closer to a "
        f"real one than {'someone outside the file' if held_out else 'another real one'} does "
        f"{closest.nearer:.0%} of the time, by place or by place and marks; 50% is ideal."
    )
    if closest.flagged and closest.nearer <= verdict.DOUBTED_NEARER:
        view = next(one for one in (closest.by_place, closest.with_marks) if one and one.flagged)
        text += (
            f" But {percent(view.very_near)} come as close to one with their own labels as only "
            f"{percent(view.very_near_reference)} of those do."
        )
    return text
