"""Each figure on the first screen is what its sentence says, by a calculation of the test's own."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from geosynth.audit.assess import assess
from geosynth.audit.context import Holdout
from geosynth.report import Report
from geosynth.report.summary import summarise
from tests.audit.simulated import context_for, population, with_context

LEVELS, SIZE, CLOSE, GAP = (2, 3), 900, 400, 8


def report_of(real, made, context, holdouts=()):
    return Report(assess(real, made, context, holdouts=holdouts), real, made[0])


def check(report, name):
    return next(one for one in summarise(report).checks if one.name == name)


def figures(pattern, text):
    """The numbers that stand where the pattern has a #. Kilometres become metres."""
    found = re.search(re.escape(pattern).replace(r"\#", r"([\d.,]+(?: km| m|%)?)"), text)
    assert found, text
    return [
        float(re.sub(r"[^\d.]", "", one).rstrip(".")) * (1000 if "km" in one else 0.01 if "%" in one else 1)
        for one in found.groups()
    ]


def as_shown(share):
    return pytest.approx(share, abs=0.0006 if share < 0.0995 else 0.0051)


@pytest.fixture(scope="module")
def narrow():
    """Fresh samples stand for the release, and for a trial on half of the people."""
    rng = np.random.default_rng(0)
    real, *made = (population(SIZE, rng, LEVELS) for _ in range(5))
    halves = real.take(slice(SIZE // 2)), real.take(slice(SIZE // 2, None))
    trial = Holdout(*halves, [population(SIZE // 2, rng, LEVELS) for _ in made])
    return report_of(real, made, context_for(LEVELS, close=CLOSE, similar={"age": GAP}), [trial]), made, trial


@pytest.fixture(scope="module")
def wide():
    rng, levels = np.random.default_rng(0), (3,) * 6
    real, *made = (population(SIZE, rng, levels, marks=4) for _ in range(4))
    return report_of(real, made, context_for(levels, marks=4)), made, None


@pytest.mark.slow
@pytest.mark.parametrize("case", ["narrow", "wide"])
def test_the_closest_record_is_any_record_and_the_points_are_the_releases(case, request):
    report, made, _ = request.getfixturevalue(case)
    nearest = cdist(np.vstack([one.xy for one in made]), report.real.xy).min(axis=1)
    between = np.sort(cdist(report.real.xy, report.real.xy), axis=1)[:, 1]
    shown = figures(
        "typically # away, and for 5% of synthetic points it is within #. Between real people, those "
        "distances are # and #.",
        check(report, "Closest record").result,
    )
    assert shown == pytest.approx(
        [*np.quantile(nearest, [0.5, 0.05]), *np.quantile(between, [0.5, 0.05])], 0.005
    )


@pytest.mark.slow
def test_real_places_under_other_labels_are_flagged(wide):
    report, made, _ = wide
    shuffled = report_of(report.real, [replace(made[0], xy=report.real.xy)], report.context)
    assert not shuffled.audit.closest.by_place.flagged
    assert (check(report, "Closest record").status, check(shuffled, "Closest record").status) == (
        "Not flagged",
        "Flagged",
    )


def test_how_often_a_synthetic_record_is_the_closer(narrow):
    report, _, trial = narrow

    def distances(records, labels, worth):
        ages = np.sort(trial.members.values[:, 0])
        distinct = np.unique(ages)
        middles = (ages.searchsorted(distinct) + ages.searchsorted(distinct, "right")) / (2 * len(ages))
        own, real = (
            np.column_stack([one.xy, worth * np.interp(one.values[:, 0], distinct, middles)])
            for one in (records, trial.members)
        )
        unlike = cdist(records.codes, trial.members.codes) > 0
        return (cdist(own, real) + 1e9 * (unlike & labels)).min(axis=1)

    shares = [
        (
            np.concatenate([distances(one, *view) for one in trial.replicates])[:, None]
            < distances(trial.outsiders, *view)
        ).mean()
        for view in ((False, 0), (True, 0), (True, report.context.size / 10))
    ]
    result = check(report, "Closest record").result
    assert figures(
        "In the trial, a synthetic record comes closer to a real one than someone outside the file does #",
        result,
    ) == [as_shown(max(shares))]


def test_type_s_and_type_a(narrow):
    report, made, _ = narrow
    real, (xy, codes, ages) = (
        report.real,
        (np.vstack([getattr(one, part) for one in made]) for part in ("xy", "codes", "values")),
    )
    close = cdist(real.xy, xy) < CLOSE
    alike = (cdist(real.codes, codes) == 0) & (cdist(real.values, ages) <= GAP)
    for name, given, wanted, words in (
        ("Type S", close, alike, "within 400 m of a person is like them in every mark"),
        ("Type A", alike, close, "that is like a person in every mark lies within 400 m of them"),
    ):
        some = given.any(axis=1)
        shares = (given & wanted).sum(axis=1)[some] / given.sum(axis=1)[some]
        shown = figures(
            f"A synthetic record {words} # of the time on average, and at most # for 99 people in 100. For "
            "one taken at random, it is #.",
            check(report, name).result,
        )
        truth = shares.mean(), np.quantile(shares, 0.99, method="higher"), wanted[some].mean()
        assert shown == [as_shown(share) for share in truth]
        assert check(report, name).status == "Not flagged"


@pytest.mark.parametrize("ceilings", [{}, {"type_s": 0.5}], ids=str)
def test_with_ten_marks_they_say_little(wide, ceilings):
    report = replace(wide[0], audit=with_context(wide[0].audit, ceilings=ceilings))
    for name in "Type S", "Type A":
        assert check(report, name).status.lower().endswith("says little")
        assert "as happens with many marks" in check(report, name).result
    assert "Type S and Type A say little" in summarise(report).verdict and summarise(report).tone != "good"


def test_the_guess_of_a_mark(narrow):
    report, _, trial = narrow
    result = check(report, "Each mark").result
    released = (
        np.vstack([one.xy for one in trial.replicates]),
        np.vstack([one.codes for one in trial.replicates]),
    )

    def right(people, voters):
        votes = released[1][np.argsort(cdist(people.xy, released[0]), axis=1)[:, :voters], 0]
        guess = np.where(votes.mean(axis=1) == 0.5, votes[:, 0], votes.mean(axis=1) > 0.5)
        return (guess == people.codes[:, 0]).mean()

    best = max((1, 7, 40), key=lambda voters: right(trial.members, voters))
    commonest = (trial.members.codes[:, 0] == np.bincount(released[1][:, 0]).argmax()).mean()
    shown = figures(
        "'c0' is guessed for # of people in the file and # of others; always guessing the commonest is "
        "right for #",
        result,
    )
    assert shown == [
        as_shown(share) for share in (right(trial.members, best), right(trial.outsiders, best), commonest)
    ]
    assert "'age' is guessed to within 8 for" in result and result.startswith("This too is from the trial.")


@pytest.mark.slow
def test_the_right_picks_are_of_pairs_in_a_trial(narrow):
    report = narrow[0]
    results, text = report.audit.membership.results, check(report, "Membership").result
    members, outsiders = (results.score[results.member == side].to_numpy() for side in (True, False))
    assert figures("picks the right one # of the time", text) == [
        as_shown((members[:, None] > outsiders).mean())
    ]
    named = [(members > cut).mean() for cut in np.sort(outsiders)[[-4, -6]]]  # 4.5 of the 450 outsiders
    assert named[0] - 0.001 <= figures("in the file names # in 100", text)[0] / 100 <= named[1] + 0.001
    assert text.startswith("This was tested on a trial release")
    itself = report_of(
        report.real, narrow[1], report.context, [Holdout(report.real, narrow[1][0], narrow[1])]
    )
    assert "trial" not in " ".join(one.result for one in summarise(itself).checks)


def test_near_copies_of_unique_records(narrow):
    real, rng = narrow[0].real, np.random.default_rng(1)
    made = [replace(real, xy=real.xy + rng.normal(0, 90, real.xy.shape)) for _ in range(2)]

    def apart(records):
        labels = 9 * (cdist(real.codes, records.codes) > 0)
        return np.max(
            [
                cdist(real.xy, records.xy, "chebyshev") / CLOSE,
                cdist(real.values, records.values) / GAP,
                labels,
            ],
            axis=0,
        )

    unique = (apart(real) <= 1).sum(axis=1) == 1
    copies = np.mean([(apart(one)[unique] <= 0.25).sum() for one in made])
    text = check(report_of(real, made, narrow[0].context), "Uniques").result
    shown = figures(
        "alike in every mark: #. For every 100 of them, a data set has # near copies, within #", text
    )
    assert shown == pytest.approx([unique.sum(), 100 * copies / unique.sum(), CLOSE / 4], abs=0.051)


def test_misplaced_records_and_hot_spots_are_of_the_average(narrow):
    report, made, _ = narrow
    text, rng = " ".join(summarise(report).uses), np.random.default_rng(2)
    side, misplaced, by_chance = figures(
        "Averaged over the 4 data sets, counts in cells of # misplace # of the records; the average of as "
        "many fresh real samples would misplace about #.",
        text,
    )

    def counts(*sets):
        edges = [np.arange(0, 10_000 + side, side)] * 2
        return np.mean([np.histogram2d(*one.xy.T, edges)[0].ravel() for one in sets], axis=0)

    def wrong(real, *others):
        return np.abs(counts(real) - counts(*others)).sum() / (2 * SIZE)

    assert misplaced == as_shown(wrong(report.real, *made))
    fresh = [wrong(*(population(SIZE, rng, LEVELS) for _ in range(5))) for _ in range(40)]
    assert by_chance == pytest.approx(np.mean(fresh), rel=0.08)
    real = counts(report.real)
    hot = round(np.count_nonzero(real) / 10)
    stay = real[np.argsort(-counts(*made), kind="stable")[:hot]] >= np.sort(real)[-hot]
    assert figures("occupied cells of #, # stay among the busiest", text) == [side, as_shown(stay.mean())]


def test_estimates_that_do_not_meet_are_not_lost_in_an_average(narrow):
    report = narrow[0]
    table = report.audit.estimates["Mean age"].assign(overlap=[0.0, *[0.95] * 6])
    (text,) = (
        one
        for one in summarise(replace(report, audit=replace(report.audit, estimates={"": table}))).uses
        if "overlap" in one
    )
    assert text.endswith(
        "agree in part: their intervals overlap by 81% on average, and 1 of 7 do not meet at all."
    )


def test_clustering_is_not_kept_where_only_the_release_has_pairs():
    rng = np.random.default_rng(0)
    spaced = population(1600, rng, ())
    spaced = replace(
        spaced, xy=125 + 250 * np.indices((40, 40)).reshape(2, -1).T + rng.uniform(-70, 70, (1600, 2))
    )
    made = [replace(spaced, xy=spaced.xy + rng.normal(0, 60, (1600, 2))) for _ in range(3)]
    found = assess(spaced, made, context_for(()))
    none_real = found.l_function.query("group == 'all' and real + h == 0 and low > real").h
    assert len(none_real) and found.supported_distance > none_real.max()
