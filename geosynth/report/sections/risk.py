"""The sections on what the release gives away."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

import pandas as pd

from geosynth.audit.context import CEILINGS
from geosynth.audit.risk.membership import WARNING_AUC, WARNING_CAUGHT, Membership
from geosynth.audit.risk.nearness import LABELS, PLACE
from geosynth.audit.risk.roc import FALSE_ALARMS
from geosynth.audit.risk.type_s_a import TYPE_S_A
from geosynth.errors import counted
from geosynth.guarantee import FOR_THE_WHOLE, FROM_THE_TABLE
from geosynth.report import Report, charts, maps
from geosynth.report.figures import MOST_POINTS, figure
from geosynth.report.risk import nearness_text, tolerances
from geosynth.report.sections.blocks import Block, map_figure
from geosynth.report.wording import distance, listed, of_units, percent, points, table

# The queries of the ledger that are shown before the rest are folded away.
OPEN_QUERIES = 40
# The worked example's belief, before the test, that someone is in the file.
SUSPICION = 0.2
MATCHES = {
    "expected_rate": "Expected match rate, guessing among ties",
    "true_rate": "True match rate: the one best row is the right one",
    "false_rate": "False match rate: a single best row is the wrong one",
    "ever_rate": "True match in at least one replicate",
    "kept_rate": "Expected match rate from the kept columns alone",
    "k_median": "Spatial k-anonymity, median (counted up to 100)",
    "k_below_5": "Share with k under 5",
    "k_below_20": "Share with k under 20",
}
# The remedy that leaves an intruder knowing only so much.
_WITHOUT = {PLACE: "Release no marks", LABELS: "Release no numeric marks"}


def privacy(report: Report) -> Iterator[Block]:
    if (guarantee := report.guarantee) is None:
        return
    ledger = pd.DataFrame(map(asdict, guarantee.ledger))
    yield (
        f"The model saw the records only through these {len(ledger)} queries, which add up to an epsilon of "
        f"{ledger.epsilon.sum():.4g} and a delta of {ledger.delta.sum():.2g}. One person moves a query's "
        "counts by at most its sensitivity, and each count got Laplace noise of that scale. A label is "
        "released only if its noisy count passes the threshold."
    )
    if not guarantee.strict:
        yield f"{FROM_THE_TABLE} {FOR_THE_WHOLE}"
    formats = {
        "epsilon": "{:.4f}".format,
        "delta": "{:.2g}".format,
        "threshold": lambda n: f"{n:,}" if n else "",
    }
    yield table("The ledger", ledger, formats, open_rows=OPEN_QUERIES)
    yield (
        "This report reads the real records without noise, and is outside the guarantee. So is any choice "
        "that rests on it, such as to run again until the map looks good. Each fit that is published spends "
        "its epsilon anew; more replicates of one fit spend nothing."
    )


def membership(report: Report) -> Iterator[Block]:
    audit = report.audit
    if (test := audit.membership) is None:
        return
    usual = (
        "The intruder can run the synthesiser too, and so knows how near it usually comes to each person."
        if test.calibrated
        else "The tool could not be run again, so the intruder judges what is usual from the population."
    )
    say = partial(of_units, linked=report.context.linked)
    usual = "A unit's rows are sought one by one, and together. " * bool(report.context.linked) + usual
    largest = " The largest units are the fiftieth with the most rows." * bool(report.context.linked)
    yield say(
        "An intruder who knows a person's place and marks looks at how near the release comes to them. "
        f"{usual} The test compares {test.overall.members:,} members, whom the synthesiser saw, with "
        f"{test.overall.outsiders:,} outsiders, whom it did not. Isolated people are the tenth who are "
        "farthest from others, and the smallest groups hold the fiftieth with the rarest combinations of "
        f"labels.{largest}"
    )
    yield say(_worked_example(test.overall.caught))
    rows = 3 + bool(test.large_units) + len(test.attacks) + len(test.by_replicates)
    wide = partial(figure, across=1, height=1 + 0.17 * rows, margins=(2.2, 0.3, 0.6, 0.3))
    yield [wide(charts.membership, audit, description="The membership test")]
    if not test.can_compare_remedies:
        yield say(
            "Fewer replicates or marks would leak less, but there are too few people to measure how much."
        )
    elif len(options := remedies(test)) > 1:
        formats = {"right_picks": "{:.1%}".format, "members_named": percent}
        yield table("What each remedy would buy", options, formats)
        yield (
            "Fewer replicates keep the map, but widen the recipients' intervals. A blurrier map is the other "
            "remedy: run with --max-membership, and the report tables what each step of smoothing bought."
        )
    if audit.risk.membership_exposure.notna().any():
        yield say("The map shows who is most exposed, by how alone people are, their group and their values.")
        yield [map_figure(maps.risk_map, report, "membership", description="Map of membership risk")]


def remedies(test: Membership) -> pd.DataFrame:
    """remedy, right_picks, members_named: the test on the release as it is, and on parts of it."""
    rows = [("Release as it is", test.auc, test.overall.caught)]
    for row in test.by_replicates[:-1][::-1].itertuples():
        rows.append((f"Release {counted(row.replicates, 'replicate')}", row.auc, row.caught))
    rows += [(_WITHOUT[row.attack], row.overall, row.caught) for row in test.attacks[1:].itertuples()]
    return pd.DataFrame(rows, columns=["remedy", "right_picks", "members_named"])


def _worked_example(caught: float) -> str:
    def belief(share: float) -> str:
        members, outsiders = SUSPICION * share, (1 - SUSPICION) * FALSE_ALARMS
        return f"{members / (members + outsiders):.0%}"

    return (
        f"Suppose a neighbour thinks it {SUSPICION:.0%} likely that someone is in the file, and uses a test "
        f"so strict that it names only {FALSE_ALARMS:.0%} of outsiders. It names {percent(caught)} of "
        f"members. If it does name that person, the neighbour's belief goes to {belief(caught)}. The report "
        f"warns from {belief(WARNING_CAUGHT)}, which is when {WARNING_CAUGHT:.0%} of members are named, or "
        f"when the intruder picks the member of a pair {WARNING_AUC:.0%} of the time."
    )


def each_mark(report: Report) -> Iterator[Block]:
    audit = report.audit
    if not audit.has_marks:
        return
    gaps = _tolerances(report)
    numbers = f" A guess of a number is right with {listed(gaps)}." if gaps else ""
    yield (
        "The intruder guesses one mark from the synthetic records around a person, or from those that are "
        f"also alike in the other marks.{numbers} A true map helps to guess the marks of anyone, in the file "
        "or not. Only the gap between members and outsiders is a leak. It is given in percentage points, for "
        "the way of guessing that makes it widest, so chance alone makes it a little above zero."
    )
    titles = {"knows": "intruder_knows", "baseline": "overall_shares", "least_leak": "leak_at_least"}
    guesses = audit.attribute_risk.drop(columns="exact_baseline")
    shown = guesses.assign(least_leak=guesses.least_leak.clip(lower=0)).rename(columns=titles)
    shares = dict.fromkeys(("members", "outsiders", "overall_shares"), percent)
    leaks = dict.fromkeys(("leak", "leak_at_least"), points)
    yield table("How often the guess is right", shown, {**shares, **leaks})


def type_s_and_a(report: Report) -> Iterator[Block]:
    audit = report.audit
    if not audit.has_marks:
        yield "No marks are released, so there are none to guess from a place, and none to find a place by."
        return
    gaps = _tolerances(report)
    alike = listed([*["the same group"] * bool(report.context.categorical), *gaps]) or "any record"
    yield (
        f"Close means under {distance(audit.thresholds.close)} apart; similar means {alike}. Of the "
        "synthetic records close to a real one, Type S is the share that are similar to it. Of those "
        "similar to it, Type A is the share that are close. A record with few of either scores 0 or 1 by "
        "luck, so a ceiling is broken only where the risk on all data sets together exceeds it by more than "
        "chance. Where the baseline is over half the ceiling, the limit is the baseline plus half the "
        "ceiling."
    )
    names = {"median": "median over data sets", "pooled": "all data sets together", "baseline": "baseline"}
    rows = [
        {"risk": f"{CEILINGS[kind]}, {names[name]}", **figures}
        for kind in TYPE_S_A
        for name, figures in audit.risk_summary(kind).items()
    ]
    yield table("Risk over the real records that have a denominator", pd.DataFrame(rows))
    yield [
        map_figure(maps.risk_map, report, kind, description=f"Map of {CEILINGS[kind]} risk")
        for kind in TYPE_S_A
    ]
    if audit.records > MOST_POINTS:
        yield f"These plots show {MOST_POINTS:,} random records, and also those most at risk."
    yield [figure(charts.risk_scatter, audit, description="Type S against Type A risk")]


def _tolerances(report: Report) -> list[str]:
    """How near two values of each numeric mark must be to be similar."""
    return [f"{name} {gap}" for name, gap in tolerances(report.audit).items()]


def copies(report: Report) -> Iterator[Block]:
    audit = report.audit
    if audit.closest:
        yield (
            f"{nearness_text(audit.closest, audit.on_trial)} A copy scores 100%. The figure is the worst of "
            "three: by place among all records, by place among those with the same labels, and among those "
            "by place and numbers. The plot shows the second, so its distances are longer than those in the "
            "summary."
        )
        yield [figure(charts.closest_records, audit, description="Distance to the closest real record")]
    if audit.matches:
        rates = [(MATCHES[name], value) for name, value in asdict(audit.matches).items()]
        caption = "Re-identification by someone who knows a person's real place and marks"
        yield table(caption, pd.DataFrame(rates, columns=["measure", "value"]).dropna())
