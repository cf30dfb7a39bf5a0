"""With `--linked`, the audit sees a unit's rows together, and counts units where it would count people."""

import json
import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm

from geosynth.audit.assess import assess, check_provenance
from geosynth.audit.context import Holdout, Thresholds
from geosynth.audit.groups import NamedGroups
from geosynth.audit.risk import membership
from geosynth.audit.risk.membership import membership_test
from geosynth.audit.risk.neighbours import Neighbours
from geosynth.audit.risk.type_s_a import RiskTally, over_ceiling
from geosynth.audit.units import Summing, fingerprints, telling_rows
from geosynth.audit.utility.classifier import classify
from geosynth.audit.utility.counts import AreaCounter
from geosynth.audit.utility.marks import group_estimates
from geosynth.audit.utility.units import BY_PLACE, GAPS, LIKENESS, MEAN_SIZE, compare_units
from geosynth.protection.ceilings import landing_points, smooth
from geosynth.records import Records
from geosynth.report import Report
from geosynth.report.page import render
from geosynth.report.risk import FAILED
from geosynth.report.summary import summarise
from geosynth.times import DATE
from tests.audit.simulated import AWKWARD, SIDE, awkward, context_for, households, jittered, population

CONTEXT = context_for(marks=2, times={"v1": DATE}, linked="home")
CELLS = [
    shapely.box(x, y, x + 2000, y + 2000) for x in range(0, 10_000, 2000) for y in range(0, 10_000, 2000)
]


def renumbered(records, rng):
    ids = rng.integers(-(2**63), 2**63, len(records))[records.person_number]
    return replace(records, person=ids).take(rng.permutation(len(records)))


def moved(records, rng):
    """Whole units, each at a fresh place."""
    return renumbered(replace(records, xy=population(len(records), rng).xy[records.person_number]), rng)


def shuffled(records, rng):
    return replace(records, person=rng.permutation(records.person))


def report_on(real, made, context=CONTEXT, **more):
    return Report(assess(real, made, context, **more), real, made[0])


# The forms of a unit.


def test_a_summed_unit_is_what_pandas_makes_of_it():
    rng = np.random.default_rng(0)
    real = households(200, rng)
    real.values[rng.random(real.values.shape) < 0.3] = np.nan
    summing = Summing(real, CONTEXT)
    found = pd.DataFrame(summing(real).table, columns=summing.context.marks)
    ages = pd.Series(real.values[:, 0]).groupby(real.person)
    expected = {"size": ages.size(), "least age": ages.min(), "mean age": ages.mean()}
    expected |= {"range age": ages.max() - ages.min()}
    expected |= {"c1 = b2": pd.Series(real.codes[:, 1] == 2).groupby(real.person).sum()}
    for name, values in expected.items():
        assert found[name].to_numpy() == pytest.approx(values.to_numpy(), nan_ok=True)


def test_a_copy_in_another_order_has_the_same_fingerprints_and_telling_rows():
    rng = np.random.default_rng(1)
    real = jittered(households(300, rng), 500, rng)
    for form in fingerprints, telling_rows:
        one, other = (form(side) for side in (real, renumbered(real, rng)))
        assert len(one) == 300
        assert sorted(np.hstack([one.xy, one.table]).tolist()) == sorted(
            np.hstack([other.xy, other.table]).tolist()
        )


# Membership.


def families(n, rng):
    """Four rows each, with nothing but one of thirty ages. No row stands out, but most sets of ages do."""
    unit = np.repeat(np.arange(n), 4)
    ages = rng.integers(30, size=(4 * n, 1)).astype(float)
    return Records(
        population(n, rng).xy[unit], np.empty((4 * n, 0), int), ages, rng.integers(2**62, size=n)[unit]
    )


def membership_of(synthesise, seed, n=800, calibrated=False):
    rng = np.random.default_rng(seed)
    members, outsiders = families(n, rng), families(n, rng)
    made, everyone = [synthesise(members, rng) for _ in range(2)], Records.join([members, outsiders])
    reference = [synthesise(everyone, rng) for _ in range(2 * calibrated)]
    holdout = Holdout(members, outsiders, made, reference=reference)
    return membership_test(holdout, context_for((), linked="home")).compute()


@pytest.mark.parametrize("calibrated", [True, False])
def test_real_sets_of_ages_at_other_places_are_caught_only_as_whole_units(calibrated, monkeypatch):
    test = membership_of(moved, 2, calibrated=calibrated)
    assert test.auc > 0.95 and (test.overall.members, test.overall.outsiders) == (800, 800)
    monkeypatch.setattr(membership, "unit_views", lambda summed: [])
    assert membership_of(moved, 2, calibrated=calibrated).auc < 0.6


def test_units_whose_numbers_are_blurred_too_are_caught():
    def blurred(real, rng):
        return moved(replace(real, values=real.values + rng.normal(0, 0.1, real.values.shape)), rng)

    assert membership_of(blurred, 3).auc > 0.8


@pytest.mark.slow
def test_fresh_units_score_a_half():
    tests = [membership_of(lambda real, rng: families(150, rng), seed, 150, seed % 2) for seed in range(60)]
    # One AUC has a standard deviation of about 0.037, so their mean has one of 0.005.
    assert np.mean([test.auc for test in tests]) == pytest.approx(0.5, abs=0.02)
    assert sum(test.exposed is not None for test in tests) < 6


@pytest.mark.slow
def test_a_leak_of_the_rarest_sizes_alone_is_found():
    def homes(n, rng):
        sizes = np.where(rng.random(n) < 0.018, rng.integers(8, 40, n), rng.integers(1, 3, n))
        return replace(population(n, rng), person=rng.integers(2**62, size=n)).take(
            np.arange(n).repeat(sizes)
        )

    rng = np.random.default_rng(4)
    members, outsiders, fresh = (homes(3000, rng) for _ in range(3))
    large = np.bincount(members.person_number)[members.person_number] > 2
    made = Records.join([fresh, jittered(members.take(large), 20, rng)])
    test = membership_test(Holdout(members, outsiders, [made]), context_for(linked="home")).compute()
    assert test.auc < 0.56 and test.large_units.low > 0.65 and "the largest units" in test.exposed


# Chance, when rows come in units.


def test_the_variances_of_estimates_are_clustered_as_statsmodels_does_it():
    real = households(300, np.random.default_rng(5))
    groups, unit = NamedGroups(real.codes, CONTEXT.categorical), real.person_number
    rows = groups.members(real.codes)
    variances = group_estimates(real.values, rows, groups, unit)[1]

    def clustered(values, unit):
        fit = sm.OLS(values, np.ones(len(values))).fit(cov_type="cluster", cov_kwds={"groups": unit})
        return fit.bse[0] ** 2

    own = rows[groups.largest(1)[0]]
    assert variances[1, 0] == pytest.approx(clustered(real.values[:, 0], unit))
    assert variances[1, 1] == pytest.approx(clustered(real.values[own, 0], unit[own]))
    assert variances[0, 1] == pytest.approx(
        clustered(1.0 * np.isin(np.arange(len(real)), own), unit), rel=0.01
    )


def test_the_counts_of_fresh_units_are_off_by_what_chance_predicts():
    rng, context = np.random.default_rng(6), replace(CONTEXT, zones=(range(len(CELLS)), CELLS))
    differences, ratios = [], []
    for _ in range(20):
        sets = [households(1000, rng, mean=6) for _ in range(3)]
        counter = AreaCounter(sets[0], context)
        variances = [
            (counter.cells(one.xy, one.person_number), counter.zones(one, one.person_number)) for one in sets
        ]
        found = counter.summary(
            [counter.cells(one.xy) for one in sets], [counter.zones(one) for one in sets], variances
        )
        differences += [*found.zones.difference]
        ratios.append(found.misplaced / found.misplaced_by_chance)
    assert 0.85 < np.std(differences) < 1.1 and 0.8 < np.mean(ratios) < 1.2


def test_one_synthetic_unit_beside_a_lone_record_is_no_breach_but_one_in_every_replicate_is():
    rng = np.random.default_rng(7)
    farm = Records(np.array([[-5000.0, 0]]), np.array([[1, 2]]), np.array([[150.0, 18_000]]), np.array([0]))
    real = Records.join([farm, households(300, rng)])
    neighbours = Neighbours(real, Thresholds.choose(real, CONTEXT))

    def over(copied, linked=True):
        tally = RiskTally(len(real), 10)
        for index in range(10):
            made = Records.join([farm.take(np.zeros(12 * (index < copied), int)), households(300, rng)])
            tally.add(index, neighbours.count(made, rng, linked))
        return [over_ceiling(tally.table(), {kind: 0.2})[0] for kind in ("type_s", "type_a")]

    assert over(1) == [False, False]
    assert over(10) == over(1, linked=False) == [True, True]


@pytest.mark.slow
def test_the_classifier_of_rows_learns_no_synthetic_unit_by_heart():
    rng = np.random.default_rng(8)
    found = [classify(households(300, rng, 8), households(300, rng, 8), CONTEXT, rng) for _ in range(24)]
    assert np.mean([one.auc for one in found]) == pytest.approx(0.5, abs=0.035)
    assert sum(one.low > 0.5 or one.high < 0.5 for one in found) < 5
    assert 0.6 < np.mean([one.propensity.ratio for one in found]) < 1.7
    by_rows = replace(CONTEXT, linked="")
    assert classify(households(300, rng, 8), households(300, rng, 8), by_rows, rng).auc > 0.6


def test_smoothing_moves_a_units_rows_together_or_not_at_all():
    rng = np.random.default_rng(9)
    real, made = jittered(households(300, rng), 5, rng), households(500, rng)
    blur, landing = 300.0 * (rng.random(len(real)) < 0.1), landing_points([made])
    after, at_risk = (
        smooth(real, blur, landing, rng, linked=True),
        np.isin(real.person, real.person[blur > 0]),
    )
    assert len(landing) == 500
    assert ((after.xy != real.xy).any(axis=1) == at_risk).all()
    assert (pd.DataFrame(after.xy[at_risk]).groupby(real.person[at_risk]).nunique() == 1).all(axis=None)


# Sizes and likeness.


def test_likeness_and_gaps_are_those_of_all_pairs():
    rng = np.random.default_rng(10)
    real = households(150, rng)
    table = compare_units(real, renumbered(real, rng), CONTEXT)
    assert table.synthetic.to_numpy() == pytest.approx(table.real.to_numpy()) and not table.notable.any()
    likeness = table[table.quantity == LIKENESS].set_index("subject").real
    units = [rows for rows in pd.DataFrame(real.table).groupby(real.person).indices.values() if len(rows) > 1]
    rows, weights = np.concatenate(units), np.concatenate([np.full(len(own), 1 / len(own)) for own in units])
    ranks, roles = pd.Series(real.values[:, 0]).rank().to_numpy(), real.codes[:, 0]
    for name, apart in (
        ("age", np.subtract.outer(ranks, ranks) ** 2),
        ("c0", np.not_equal.outer(roles, roles)),
    ):
        within = np.mean([np.mean([apart[pair] for pair in combinations(own, 2)]) for own in units])
        between = weights @ apart[np.ix_(rows, rows)] @ weights / len(units) ** 2
        assert likeness[name] == pytest.approx(1 - within / between)
    assert likeness["c1"] == 1 and likeness["c0"] < 0 < likeness["age"]
    assert 21 <= table[table.quantity == GAPS].up_to.min() < 30 < table.up_to.max() <= 39
    assert table[table.quantity == MEAN_SIZE].real.item() == pytest.approx(len(real) / 150)


def with_other_dates(records, rng):
    start = pd.Series(records.values[:, 1]).groupby(records.person).transform("min").to_numpy()
    return replace(
        records, values=np.column_stack([records.values[:, 0], (start + records.values[:, 1]) // 2])
    )


@pytest.mark.parametrize(
    ("spoil", "lost", "kept"),
    [(shuffled, LIKENESS, MEAN_SIZE), (moved, BY_PLACE, LIKENESS), (with_other_dates, GAPS, BY_PLACE)],
)
def test_each_loss_shows_in_its_own_figures(spoil, lost, kept):
    rng = np.random.default_rng(11)
    table = compare_units(households(2000, rng), spoil(households(2000, rng), rng), CONTEXT)
    assert lost in set(table.quantity[table.unlike]) and kept not in set(table.quantity[table.unlike])


@pytest.mark.slow
def test_fresh_units_are_seldom_unlike():
    rng = np.random.default_rng(12)
    pairs = ((households(n, rng), households(n * m, rng)) for n in (30, 100, 1000) for m in (1, 10) * 20)
    assert sum(compare_units(*pair, CONTEXT).unlike.any() for pair in pairs) < 4


# The whole audit, and its report.


@pytest.mark.slow
def test_a_fresh_sample_raises_no_concern():
    rng = np.random.default_rng(13)
    real, outsiders, *made = (households(1500, rng, mean=5) for _ in range(5))
    context = replace(CONTEXT, ceilings={"type_s": 0.3, "type_a": 0.3})
    report = report_on(real, made, context, holdouts=[Holdout(real, outsiders, made, np.arange(len(real)))])
    audit = report.audit
    assert not report.is_unsafe and not audit.units.table.unlike.any()
    assert audit.closest.nearer < 0.56 and audit.distances.median == pytest.approx(
        audit.distances.real_median, rel=0.2
    )
    assert (audit.people, audit.patterns.records[0], audit.findings.records) == (1500, 1500, 1500)
    assert audit.units.classifier.auc == pytest.approx(0.5, abs=0.06)
    assert "does not keep" not in summarise(report).verdict
    metrics = json.loads(json.dumps(report.metrics(), allow_nan=False))
    assert metrics["utility"]["units"]["largest"] == np.bincount(real.person_number).max()
    assert metrics["headline"]["unit_classifier"] == pytest.approx(audit.units.classifier.auc, abs=1e-5)


@pytest.mark.slow
def test_a_copy_is_flagged_though_each_unit_has_many_rows_at_many_places():
    rng = np.random.default_rng(14)
    real = jittered(households(300, rng, mean=25), 500, rng)
    made = [renumbered(real, rng)]
    report = report_on(real, made)
    assert {"Closest record", "Uniques"} <= {check.name for check in report.checks if check.tone == FAILED}
    assert report.audit.uniques.reproduced == pytest.approx(1, abs=0.05)
    assert check_provenance(replace(report.audit, closest=None), real, made, 0).unlike_its_model


def test_shuffled_ids_are_warned_of_in_the_verdict():
    rng = np.random.default_rng(15)
    summary = summarise(report_on(households(600, rng), [shuffled(households(600, rng), rng)]))
    assert "does not keep" in summary.verdict and "the likeness within units" in summary.verdict
    assert summary.tone in ("warn", "bad") and "No check raised" not in summary.verdict
    assert any("likeness of" in text for text in summary.warnings)
    assert any("synthetic unit, a classifier" in text for text in summary.warnings)


@pytest.mark.slow
def test_unlinked_rows_are_warned_of_on_a_page_that_speaks_of_units():
    rng = np.random.default_rng(16)
    real, outsiders, made = (households(600, rng) for _ in range(3))
    made = [replace(made, person=np.arange(len(made)))]
    context = replace(CONTEXT, linked="<b>person</b>")
    page = render(report_on(real, made, context, holdouts=[Holdout(real, outsiders, made)]))
    assert "does not keep the sizes of units" in page and "Whole units" in page
    assert (
        "Shown one unit that was in the file" in page
        and "&lt;b&gt;person" in page
        and "<b>person" not in page
    )
    assert "There is no large difference in the likeness" not in page


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "one record" else pytest.mark.study)
        for name in AWKWARD
    ],
)
@pytest.mark.parametrize("size", [1, 3])
def test_awkward_units_render(name, size):
    real, (made,), context, holdout = awkward(name)
    real, made, outsiders = (
        replace(one, person=np.arange(len(one)) // size) for one in (real, made, holdout.outsiders)
    )
    report = report_on(
        real, [made], replace(context, linked="id"), holdouts=[Holdout(real, outsiders, [made])]
    )
    page = render(replace(report, surface=(np.zeros((2, 2)), (0, SIDE, 0, SIDE))))
    assert "Whole units" in page and json.dumps(report.metrics(), allow_nan=False)
    assert not re.search(r"\b(nan|inf|None)\b", re.sub(r'src="[^"]*"', "", page))
