"""What the report says of each disclosure risk: a question, a plain answer, a status and warnings.

A new check is a function that gives a `Check`, named in `checks`. The summary's table, its warnings, its
verdict and the board's page all follow from that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from geosynth.audit.context import CEILINGS
from geosynth.audit.result import AuditResult, Breach
from geosynth.audit.risk.attributes import KNOWS_PLACE
from geosynth.audit.risk.identity import NEAR_COPY, TOO_OFTEN_NEARER, ClosestRecords
from geosynth.audit.risk.membership import WARNING_AUC, Membership
from geosynth.audit.risk.type_s_a import TYPE_S_A, WARNING_TYPE_S_A, allowed, over_ceiling
from geosynth.errors import Note, counted
from geosynth.report.wording import distance, duration, listed, of_units, percent, points

# The levels at which the report warns. Those of a risk that can have a ceiling are beside its measure.

# A mark leaks if it is surely guessed for this many more in a hundred members than outsiders.
WARNING_LEAK = 0.05
WARNING_MATCHES = 0.05
# In a small file even a copy is within chance. Figures beyond these are then doubted, though not flagged:
# how often a synthetic record is the nearer one, and the share of uniques repeated over that of chance.
DOUBTED_NEARER, DOUBTED_REPEATS = TOO_OFTEN_NEARER, 0.5

# A check's tone is also its style on the page.
PASSED, FAILED, IN_DOUBT, UNMEASURED = "good", "bad", "plain", "warn"
# The three heads under which the board's page gathers the checks.
SINGLING_OUT, LINKABILITY, INFERENCE = "Singling out", "Linkability", "Inference"
UNSURE = "Too few people to be sure", IN_DOUBT


@dataclass(frozen=True)
class Check:
    """One risk: a row of the summary's table, and what else the report says of it.

    Attributes
    ----------
    name, question, result, status : str
        The row.
    tone : str
        `PASSED`, `FAILED`, `IN_DOUBT` or `UNMEASURED`. The verdict follows it.
    danger : str
        What the verdict says if the check fails.
    notes : sequence of Note
        Its warnings and notices.
    only_for : str
        The people whom a doubt is about, if it is not about everyone.
    risk : str
        `SINGLING_OUT`, `LINKABILITY` or `INFERENCE`.
    """

    name: str
    question: str
    result: str
    status: str
    tone: str
    danger: str
    notes: Sequence[Note] = ()
    only_for: str = ""
    risk: str = ""


def checks(audit: AuditResult) -> list[Check]:
    """Those that apply to this audit, in the order of the summary's table."""
    every = [
        (LINKABILITY, _in_units(_membership(audit), audit.context.linked)),
        (INFERENCE, _each_mark(audit)),
        *((INFERENCE, _type_s_or_a(audit, kind)) for kind in TYPE_S_A),
        (SINGLING_OUT, _closest_record(audit)),
        (SINGLING_OUT, _uniques(audit)),
        (LINKABILITY, _reidentification(audit)),
    ]
    return [replace(check, risk=risk) for risk, check in every if check is not None]


def _in_units(check: Check, linked: str) -> Check:
    say = partial(of_units, linked=linked)
    notes = [replace(note, text=say(note.text)) for note in check.notes]
    return replace(
        check, result=say(check.result), status=say(check.status), only_for=say(check.only_for), notes=notes
    )


def risk_notes(audit: AuditResult) -> Iterator[Note]:
    """A file that is not its model's comes first, and then the risks that can have a ceiling."""
    if audit.unlike_its_model:
        yield _UNLIKE_ITS_MODEL
    for check in sorted(checks(audit), key=lambda check: check.name not in CEILINGS.values()):
        yield from check.notes


def _flag(flagged: bool, doubted: bool = False) -> tuple[str, str]:
    """The status and the tone of a risk that has no ceiling."""
    if flagged:
        return "Flagged", FAILED
    return UNSURE if doubted else ("Not flagged", PASSED)


def _against_ceiling(audit: AuditResult, measure: str, high: bool) -> tuple[str, str]:
    """The status and the tone of a risk that may have one."""
    if measure not in audit.ceilings:
        return ("High", FAILED) if high else ("Not flagged", PASSED)
    ceiling = f"Ceiling {audit.ceilings[measure]:g}"
    if _breach(audit, measure):
        return f"{ceiling} not met", FAILED
    if _in_doubt(audit, measure):
        return f"{ceiling} not shown to be met", FAILED if high else IN_DOUBT
    return (f"{ceiling} met, but high", FAILED) if high else (f"{ceiling} met", PASSED)


def _breach(audit: AuditResult, measure: str) -> Breach | None:
    return next((breach for breach in audit.breaches if breach.measure == measure), None)


def _in_doubt(audit: AuditResult, measure: str) -> bool:
    """Whether a risk as a whole is over its ceiling, although the evidence is too thin for a breach.

    One replicate gives each record so few neighbours that chance can excuse every one of them.
    """
    ceiling = audit.ceilings.get(measure)
    if ceiling is None or _breach(audit, measure):
        return False
    if measure == "membership":
        return audit.membership is not None and any(
            one.auc > ceiling for one in audit.membership.wholes.values()
        )
    return _over_on_average(audit, measure, ceiling)


def _over_on_average(audit: AuditResult, kind: str, limit: float) -> bool:
    return bool((audit.risk[f"{kind}_pooled"] - allowed(audit.risk, kind, limit)).mean() > 0)


def _unsure(audit: AuditResult, measure: str, status: str) -> str:
    """The status of a risk whose warning level cannot be ruled out."""
    return f"{status}, but {UNSURE[0].lower()}" if measure in audit.ceilings else UNSURE[0]


# Membership.


def _membership(audit: AuditResult) -> Check:
    check = partial(
        Check,
        CEILINGS["membership"],
        "Can one tell who was in the file?",
        danger="one can tell who was in the file",
        notes=list(_membership_notes(audit)),
    )
    if (test := audit.membership) is None:
        return check("There was no hold-out to test this on.", "Not measured", UNMEASURED)
    result = _membership_result(test, audit.on_trial)
    status, tone = _against_ceiling(audit, "membership", test.exposed is not None)
    doubted = doubted_parts(test)
    everyone = any(whole.high > WARNING_AUC for whole in test.wholes.values())
    if tone != PASSED or not (everyone or doubted):
        return check(result, status, tone)
    only_for = "" if everyone else listed(doubted)
    result += f" The warning level of {WARNING_AUC:.0%} cannot be ruled out{only_for and f' for {only_for}'}."
    return check(result, _unsure(audit, "membership", status), IN_DOUBT, only_for=only_for)


def _membership_result(test: Membership, on_trial: bool) -> str:
    overall = test.overall
    result = "This was tested on a trial release, made from half of the people. " if on_trial else ""
    result += (
        "Shown one person who was in the file and one who was not, an intruder picks the right one "
        f"{overall.auc:.0%} of the time ({overall.low:.0%} to {overall.high:.0%}); a coin gets 50%."
        f"{test.with_fewer_replicates()}"
    )
    for who, part in test.parts.items():
        result += f" For {who} the pick is right {part.auc:.0%} ({part.low:.0%} to {part.high:.0%})."
    result += (
        " An intruder who wrongly names 1 in 100 of those who were not in the file names "
        f"{100 * overall.caught:.1f} in 100 of those who were."
    )
    if not test.calibrated:
        result += " This intruder cannot run the tool; one who can would do better."
    return result


def _membership_notes(audit: AuditResult) -> Iterator[Note]:
    test, ceiling = audit.membership, audit.ceilings.get("membership")
    if test is None:
        unchecked = "" if ceiling is None else " Its ceiling was therefore not checked."
        text = "Membership risk was not measured, as there was no hold-out: only copies were looked for."
        yield Note(text + unchecked, warning=bool(unchecked))
        return
    if not test.calibrated:
        yield Note(
            "The tool could not be run again, so the membership test is calibrated by the population only. "
            "An intruder who can run the tool does better than this figure."
        )
    if not _breach(audit, "membership") and (how := test.exposed):
        yield Note(
            f"The release shows who was in the file: {how}. Release fewer replicates or marks, or set "
            "--max-membership.",
            warning=True,
        )
    if ceiling is None or test.exceeds(ceiling):
        return
    # A subset's interval is wide, so it is named only if its own figure is over.
    near = test.wholes | {who: part for who, part in test.parts.items() if part.auc > ceiling}
    if ends := [f"{one.high:.3f}{who and f' for {who}'}" for who, one in near.items() if one.high > ceiling]:
        yield Note(
            f"The membership test does not show its ceiling of {ceiling:g} to be broken, but cannot rule "
            f"it out: its interval reaches {listed(ends)}.",
            warning=_in_doubt(audit, "membership"),
        )


def doubted_parts(test: Membership) -> list[str]:
    """The people for whom the warning level cannot be ruled out."""
    return [who for who, part in test.parts.items() if part.high > WARNING_AUC]


# Each mark.

# The summary names so many marks, and the report's table has all.
NAMED_MARKS = 3
# If a blind guess is right so often, a leak has little room to show.
TOO_EASY = 0.9


def _each_mark(audit: AuditResult) -> Check | None:
    if not audit.has_marks:
        return None
    guesses, leaks = audit.attribute_risk, leaking(audit.attribute_risk)
    by_place = guesses[guesses.knows == KNOWS_PLACE]
    helped = by_place.iloc[(by_place.baseline - by_place.members).argsort(kind="stable")]
    shown = pd.concat([leaks, helped]).drop_duplicates("mark")[:NAMED_MARKS]
    sentences, nearness = ["This too is from the trial."] * audit.on_trial, tolerances(audit)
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
        if leaks.empty and widest.leak > WARNING_LEAK:
            gap = f"{points(widest.leak)} points for '{widest.mark}'"
            sentences.append(f"The widest gap under any way of guessing, {gap}, may be partly chance.")
            status = UNSURE
    notes = [
        Note(
            f"The release gives away '{row.mark}': from the {row.knows}, it is guessed for "
            f"{100 * row.leak:.0f} more in 100 members than outsiders.",
            warning=True,
        )
        for row in leaks.itertuples()
    ]
    too_easy = by_place[(by_place.baseline > TOO_EASY) & (by_place.exact_baseline <= TOO_EASY)]
    for mark in too_easy.mark[too_easy.mark.isin(audit.context.similar)]:
        text = f"The gap of '{mark}' in --similar makes nearly any guess right, so its leak is not measured."
        notes.append(Note(f"{text} Audit again with a narrower one.", warning=True))
        status = ("Not measured for every mark", UNMEASURED) if leaks.empty else status
    question = "Knowing where someone lives, can one guess an attribute?"
    return Check("Each mark", question, " ".join(sentences), *status, "a mark is given away", notes)


def leaking(guesses: pd.DataFrame) -> pd.DataFrame:
    """The worse row of each mark that leaks."""
    over = guesses[guesses.least_leak > WARNING_LEAK]
    return over.sort_values("leak", ascending=False, kind="stable").drop_duplicates("mark")


def tolerances(audit: AuditResult) -> dict[str, str]:
    """For each number and time, how near a value must be to count as right, such as "within 5"."""
    return {
        name: f"within {duration(gap) if name in audit.context.times else f'{gap:,.10g}'}"
        for name, gap in audit.thresholds.similar.items()
    }


# Type S and Type A.

_QUESTIONS = {
    "type_s": "Knowing where someone lives, can one learn all their attributes at once?",
    "type_a": "Knowing someone's attributes, can one learn where they live?",
}
_DANGERS = {
    "type_s": "a place can give away a person's marks",
    "type_a": "marks can give away a person's place",
}


def _type_s_or_a(audit: AuditResult, kind: str) -> Check | None:
    """Without marks there is nothing to guess or to know, and only a ceiling brings the check back."""
    if not (audit.has_marks or kind in audit.ceilings):
        return None
    result, name = _type_s_or_a_result(audit, kind), CEILINGS[kind]
    notes = list(_ceiling_notes(audit, kind)) if kind in audit.ceilings else []
    high = int(over_ceiling(audit.risk, {kind: WARNING_TYPE_S_A}).sum())
    if high and not _breach(audit, kind):
        text = f"{name} risk is over {WARNING_TYPE_S_A} for {high:,} of {len(audit.risk):,} records"
        remedy = "a lower ceiling" if kind in audit.ceilings else "setting a ceiling"
        notes.append(Note(f"{text}. Consider {remedy}.", warning=True))
    status, tone = _against_ceiling(audit, kind, high > 0)
    if tone == PASSED and _over_on_average(audit, kind, WARNING_TYPE_S_A):
        status, tone = _unsure(audit, kind, status), IN_DOUBT
    # With many marks, both are zero for most records, whatever the risk.
    if audit.has_marks and (unmatched := audit.share_without_match) > 0.5:
        result += (
            f" For {percent(unmatched)} of people no synthetic record is both near and alike, as happens "
            "with many marks, so a low figure says little: go by each mark."
        )
        if tone == PASSED:
            status = f"{status}, but says little" if kind in audit.ceilings else "Says little"
            tone = UNMEASURED
        if kind == TYPE_S_A[-1]:  # One note serves both.
            text = (
                f"For {unmatched:.0%} of the records no synthetic record is both close and similar on every "
                "mark, so Type S and Type A say little. Go by the figures for each mark, or widen --similar."
            )
            notes.append(Note(text, warning=bool(set(TYPE_S_A) & set(audit.ceilings))))
    return Check(name, _QUESTIONS[kind], result, status, tone, _DANGERS[kind], notes)


def _type_s_or_a_result(audit: AuditResult, kind: str) -> str:
    pooled, baseline = audit.risk[f"{kind}_pooled"], audit.risk[f"{kind}_baseline"]
    result, known = "No real record has a synthetic one to compare with.", pooled.notna()
    if kind == "type_s" and not audit.has_marks:
        result = "No marks are released, so there is nothing to guess."
    elif known.any():
        close = distance(audit.thresholds.close)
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
    over = pooled > audit.ceilings.get(kind, 1)
    if audit.has_marks and (over & ~audit.risk.over_ceiling).any():
        result += " An excess over the ceiling that chance or a high baseline explains is not a breach."
    if breach := _breach(audit, kind):
        records = counted(breach.records or 0, "record")
        result += f" Over the ceiling: {records}, up to {percent(breach.value)}."
    return result


def _ceiling_notes(audit: AuditResult, kind: str) -> Iterator[Note]:
    """On the records that are over the ceiling and yet make no breach."""
    risk, name, ceiling = audit.risk, CEILINGS[kind], audit.ceilings[kind]
    if _in_doubt(audit, kind):
        yield Note(
            f"{name} risk is over its limit for the average record, so the ceiling of {ceiling:g} is not "
            "shown to be met. No one record has enough synthetic neighbours to prove a breach.",
            warning=True,
        )
    pooled = risk[f"{kind}_pooled"].to_numpy()
    excused = (pooled > ceiling) & ~over_ceiling(risk, {kind: ceiling})
    common = int((excused & (pooled <= allowed(risk, kind, ceiling))).sum())
    lead = f"{name} risk is above {ceiling:g}, but is not a breach, for"
    if lucky := int(excused.sum()) - common:
        yield Note(f"{lead} {lucky:,} of {len(risk):,} records where the excess could be chance.")
    if common:
        yield Note(f"{lead} {common:,} of {len(risk):,} records whose baseline is itself high.")


# Identity: copies, and the rows of a partial synthesis.

_COPIES = "records may be copies of real ones"
_UNLIKE_ITS_MODEL = Note(
    "The audited points lie nearer to real ones than the model's do, so they may be copies or lightly moved "
    "copies. If they were not drawn from the model, evaluate them without it: the figures for membership and "
    "for each mark may describe the model, and not this file.",
    warning=True,
)


def _closest_record(audit: AuditResult) -> Check:
    plain, status, notes = audit.distances, UNSURE, []
    result = (
        f"The closest real record is typically {distance(plain.median)} away, and for 5% of synthetic points "
        f"it is within {distance(plain.nearest_twentieth)}."
    )
    if pd.notna(plain.real_median):
        result += (
            f" Between real people, those distances are {distance(plain.real_median)} and "
            f"{distance(plain.real_nearest_twentieth)}."
        )
    if closest := audit.closest:
        result += f" {nearness_text(closest, audit.on_trial)}"
        status = _flag(closest.flagged, closest.nearer > DOUBTED_NEARER)
        if closest.flagged and not audit.unlike_its_model:
            text = (
                f"Synthetic records lie nearer to real ones than {closest.reference} records do, so they "
                "may be copies or lightly moved copies."
            )
            notes.append(Note(text, warning=True))
    check = Check("Closest record", "Do synthetic records sit on real ones?", result, *status, _COPIES, notes)
    return _in_units(check, audit.context.linked)


def nearness_text(closest: ClosestRecords, on_trial: bool) -> str:
    """The figures by which the closest records are judged."""
    held_out = closest.reference == "hold-out"
    text = (
        f"{'In the trial, a' if on_trial and held_out else 'A'} synthetic record comes closer to a "
        f"real one than {'someone outside the file' if held_out else 'another real one'} does "
        f"{closest.nearer:.0%} of the time, by place or by place and marks; 50% is ideal."
    )
    if closest.flagged and closest.nearer <= DOUBTED_NEARER:
        view = next(one for one in (closest.by_place, closest.with_marks) if one and one.flagged)
        text += (
            f" But {percent(view.very_near)} come as close to one with their own labels as only "
            f"{percent(view.very_near_reference)} of those do."
        )
    return text


def _uniques(audit: AuditResult) -> Check | None:
    if not (uniques := audit.uniques).records:
        return None
    result = (
        f"Unique real records, with no other that is near and alike in every mark: {uniques.records:,}. "
        f"For every 100 of them, a data set has {100 * uniques.reproduced:.1f} near copies, within "
        f"{distance(NEAR_COPY * audit.thresholds.close)} east and north and all but equal in every mark. A "
        f"fresh real sample would have {100 * uniques.chance:.1f}."
    )
    warning = (
        f"A data set has {100 * uniques.reproduced:.0f} near copies for every 100 unique real records, "
        f"where a fresh real sample would have {100 * uniques.chance:.0f}."
    )
    status = _flag(uniques.flagged, uniques.reproduced - uniques.chance > DOUBTED_REPEATS)
    notes = [Note(warning, warning=True)] if uniques.flagged else []
    return Check("Uniques", "Are one-of-a-kind records repeated?", result, *status, _COPIES, notes)


def _reidentification(audit: AuditResult) -> Check | None:
    if (matches := audit.matches) is None:
        return None
    result = (
        f"In one data set, the right row is singled out for {percent(matches.true_rate)} of people; with "
        f"guessing among ties, {percent(matches.expected_rate)}."
    )
    warning = (
        "Someone who knows a person's real place and marks finds that person's row for "
        f"{matches.true_rate:.0%} of the records. Keeping fewer columns real lowers this."
    )
    flagged = matches.true_rate > WARNING_MATCHES
    notes = [Note(warning, warning=True)] if flagged else []
    question, danger = "Can a known person's row be found?", "a known person's row can be found"
    status = _flag(flagged)
    if audit.unpaired and not flagged:
        result += (
            " That holds only if the rows were drawn from a model. They are not in the real file's order, so "
            "if they are moved or altered records, one cannot tell whose each is."
        )
        status = "Not measured", UNMEASURED
    return Check("Re-identification", question, result, *status, danger, notes)
