"""What shows only in several marks at once: three-way patterns, giveaways, and memorised combinations."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, ndtr
from scipy.stats import binom

from geosynth import times
from geosynth.audit.assess import assess
from geosynth.audit.context import Holdout
from geosynth.audit.findings.associations import mark_triples
from geosynth.audit.findings.base import DataSet, Variables
from geosynth.audit.findings.compare import CLEAR, compare_findings
from geosynth.audit.risk import membership, nearness
from geosynth.audit.utility.classifier import classify
from geosynth.records import Records
from geosynth.report import Report
from geosynth.report.summary import summary_text
from geosynth.report.utility import classifier_text
from tests.audit.simulated import SIDE, context_for, population

THREE_WAY = "Three-way patterns"
SURVEY = {f"q{number}": ("no", "yes") for number in range(20)}


def placed(codes, values, rng):
    count = len(codes if len(codes) else values)
    codes, values = np.reshape(codes, (count, -1)).astype(int), np.reshape(values, (count, -1)).astype(float)
    return Records(rng.uniform(0, SIDE, (count, 2)), codes, values)


def interacting(rng, slope=0.08, n=3000):
    race, age = rng.random(n) < 0.4, rng.integers(18, 80, n)
    drug = rng.random(n) < expit((age - 50) * (slope * race - 0.03))
    return placed(np.column_stack([race, drug]), age, rng)


def triples(real, context):
    data = DataSet(real, np.random.default_rng(0))
    return data, list(mark_triples(data, Variables.of(real, context)))


def test_a_three_way_pattern_is_the_interaction_of_a_logistic_regression():
    real = interacting(np.random.default_rng(0))
    data, ((finding,),) = triples(real, context_for((2, 2)))
    race, old = real.codes[:, 0], real.values[:, 0] > np.median(real.values)
    fit = sm.Logit(real.codes[:, 1], sm.add_constant(np.column_stack([race, old, race * old]))).fit(disp=0)
    assert abs(finding.measure(data).effect) == pytest.approx(abs(fit.params[-1]), rel=0.01)
    assert finding.z == pytest.approx(abs(fit.tvalues[-1]), rel=0.01)


@pytest.mark.parametrize(("slope", "status"), [(0.0, "lost"), (0.08, "kept")])
def test_a_three_way_pattern_is_lost_or_kept(slope, status):
    rng = np.random.default_rng(0)
    real, made = interacting(rng, n=12_000 if slope else 3000), [interacting(rng, slope) for _ in range(6)]
    table = compare_findings(real, made, context_for((2, 2))).compute().table
    assert list(table.status[table.analysis == THREE_WAY]) == [status]


def chained(n, marks, rng):
    """Each label follows the one before, so any three are linked only in pairs."""
    codes = [rng.random(n) < 0.3]
    for _ in range(marks - 1):
        codes.append(rng.random(n) < np.where(codes[-1], 0.6, 0.1))
    return placed(np.column_stack(codes), np.empty((n, 0)), rng)


def test_many_marks_that_are_linked_only_in_pairs_give_no_more_false_patterns():
    rng, runs, alarms = np.random.default_rng(0), 60, 0
    for _ in range(runs):
        _, tests = triples(chained(1500, 20, rng), context_for((), 0, categorical=SURVEY))
        assert len(tests) == 1140
        alarms += any(finding.p * len(tests) < CLEAR for test in tests for finding in test)
    assert binom.sf(alarms - 1, runs, CLEAR) > 1e-4


# The classifier.


def houses(rng, n=1500):
    above, below = np.rint(rng.lognormal(7, 0.4, (2, n)))
    price = 1000 * np.rint(above * rng.lognormal(-1.5, 0.3, n))
    values = np.column_stack([above, below, above + below, price])
    values[rng.random(values.shape) < 0.05] = np.nan
    return placed(rng.integers(3, size=n), values, rng)


HOUSES = context_for((3,), 4)


def clues(found, first=None):
    return set(zip(found.clues["columns"][:first], found.clues.clue[:first], strict=True))


def test_a_fresh_sample_is_a_guess_and_a_copy_is_no_good_sign():
    rng = np.random.default_rng(0)
    real = houses(rng)
    fresh, copy = classify(real, houses(rng), HOUSES, rng), classify(real, real, HOUSES, rng)
    assert fresh.auc == pytest.approx(0.5, abs=0.06) and not (fresh.copied or fresh.easily or fresh.too_few)
    assert copy.copied and copy.propensity.ratio > 3


def test_a_broken_sum_does_not_hide_lost_heaps():
    rng = np.random.default_rng(0)
    real, made = houses(rng), houses(rng)
    made.values[:, 2:] += rng.integers(-9, 10, (len(made), 2))
    found = classify(real, made, HOUSES, rng)
    assert found.easily
    assert clues(found, 2) == {("age, v1, v2", "sum or difference"), ("v3", "rounding")}
    assert "age, v1, v2 (sum or difference)" in classifier_text(found)


def test_a_lost_link_between_two_marks_gives_both_away():
    rng = np.random.default_rng(0)
    real, made = houses(rng), houses(rng)
    made.values[:, 3] = rng.permutation(made.values[:, 3])
    assert {("v3", "values"), ("age", "values")} <= clues(classify(real, made, HOUSES, rng))


def test_lost_weekdays_and_missing_values_show():
    rng = np.random.default_rng(0)
    real, made = (placed([], rng.integers(18_000, 21_000, (1500, 2)), rng) for _ in range(2))
    real.values[:, 0] -= np.maximum(times.weekday(real.values[:, 0]) - 3, 0)
    made.values[::3, 1] = np.nan
    found = classify(real, made, context_for((), 2, times={"age": times.DATE}), rng)
    assert clues(found) >= {("age", "day and month"), ("v1", "values")}


def test_a_persons_repeated_rows_do_not_give_the_real_ones_away():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(400), 5)
    real, made = replace(houses(rng, 400).take(person), person=person), houses(rng, 2000)
    assert classify(real, made, HOUSES, rng).auc == pytest.approx(0.5, abs=0.1)
    assert classify(replace(real, person=None), made, HOUSES, rng).auc > 0.7


@pytest.mark.parametrize(
    ("count", "words"), [(20, "too few to test whether a classifier"), (800, "no good sign")]
)
def test_the_summary_does_not_praise_a_copy_or_a_handful(count, words):
    real = population(count, np.random.default_rng(0), marks=2)
    report = Report(assess(real, [real], context_for(marks=2)), real, real)
    assert words in " ".join(summary_text(report).split())
    assert any(words in warning for warning in report.warnings) == (count > 20)


# Membership.


def answers(n, rng):
    scores = rng.normal(size=(n, 1)) / 2 + rng.normal(size=(n, 20))
    return placed(5 * ndtr(scores) // 1, np.empty((n, 0)), rng)


def spliced(people, rng):
    """Each row joins half of one person's answers to half of another's, at a place that is nobody's."""
    first, second = (people.codes[rng.integers(len(people), size=len(people))] for _ in range(2))
    return placed(np.hstack([first[:, :10], second[:, 10:]]), people.values, rng)


def membership_auc(synthesise, rng):
    members, outsiders = answers(500, rng), answers(500, rng)
    reference = [synthesise(Records.join([members, outsiders]), rng) for _ in range(3)]
    holdout = Holdout(members, outsiders, [synthesise(members, rng) for _ in range(3)], None, reference)
    context = context_for((), 0, categorical=dict.fromkeys(SURVEY, tuple("abcde")))
    return membership.membership_test(holdout, context).compute().auc


def test_memorised_combinations_of_some_marks_show_only_as_exact_matches(monkeypatch):
    rng = np.random.default_rng(0)
    assert membership_auc(spliced, rng) > 0.9
    assert membership_auc(lambda people, rng: answers(len(people), rng), rng) == pytest.approx(0.5, abs=0.1)
    monkeypatch.setattr(nearness, "RARE_SHARE", 2)
    assert membership_auc(spliced, rng) < 0.62
