"""The membership test against brute force, a plain shadow attack, and synthesisers whose leak is known."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geosynth.audit.assess import assess
from geosynth.audit.context import Holdout
from geosynth.audit.risk import nearness
from geosynth.audit.risk.membership import WARNING_AUC, WARNING_CAUGHT, membership_test
from geosynth.audit.risk.nearness import LABELS, Search, View
from geosynth.audit.risk.roc import Attack, caught, placements
from geosynth.records import Records
from geosynth.report import audit_notes
from geosynth.report.sections.risk import remedies
from tests.audit.simulated import SYNTHESISERS, context_for, held_out, jittered, population


def kernel_density(real, rng, metres=400):
    """Resampled records, blurred in place and in age."""
    drawn = jittered(real.take(rng.integers(len(real), size=len(real))), metres, rng)
    return replace(drawn, values=drawn.values + rng.normal(0, 15, drawn.values.shape))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(*[st.lists(st.integers(0, 5), min_size=1, max_size=30)] * 2)
def test_placements_are_the_shares_of_pairs_ranked_rightly(inside, outside):
    scores, member = np.array(inside + outside), np.arange(len(inside + outside)) < len(inside)
    right = (np.sign(np.subtract.outer(inside, outside)) + 1) / 2
    assert placements(scores, member) == pytest.approx([*right.mean(axis=1), *right.mean(axis=0)])
    attack = Attack.of("any", scores, member)
    assert attack.low <= attack.auc == pytest.approx(right.mean()) and attack.auc <= attack.high
    assert 0 <= attack.caught_low <= attack.caught <= attack.caught_high <= 1


def test_the_two_warning_levels_are_one_for_normal_scores():
    quantiles = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    shift, member = np.sqrt(2) * stats.norm.ppf(WARNING_AUC), np.arange(40_000) < 20_000
    attack = Attack.of("normal", np.append(quantiles + shift, quantiles), member)
    assert attack.auc == pytest.approx(WARNING_AUC, abs=1e-3)
    assert attack.caught == pytest.approx(stats.norm.sf(stats.norm.isf(0.01) - shift), abs=1e-3)
    assert round(attack.caught, 2) == WARNING_CAUGHT
    assert caught(np.zeros(40_000), member, 0.01) == pytest.approx(0.01)


def test_distances_equal_brute_force_and_batches_are_averaged(monkeypatch):
    rng = np.random.default_rng(0)
    people, *made = (population(200, rng) for _ in range(3))
    search, view = Search(people, people, context_for()), View(LABELS, (1,))

    def brute(records, skip=0):
        distance = np.where(people.codes[:, 1:] == records.codes[:, 1], cdist(people.xy, records.xy), np.inf)
        logs = np.log(np.sort(distance)[:, skip : skip + 10].clip(1, 20_000))
        return np.column_stack([logs[:, 0], logs[:, 1:3].mean(axis=1), logs[:, 3:].mean(axis=1)])

    assert search.in_replicates(made, view) == pytest.approx(brute(Records.join(made)))
    assert search.among_others(people, np.arange(200), view) == pytest.approx(brute(people, skip=1))
    monkeypatch.setattr(nearness, "ROWS_AT_ONCE", 1)
    assert search.in_replicates(made, view) == pytest.approx((brute(made[0]) + brute(made[1])) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("calibrated", [True, False])
def test_a_release_that_ignores_the_records_scores_a_half(calibrated):
    holdouts = (held_out(SYNTHESISERS["independent"], seed, 150, 1, calibrated) for seed in range(120))
    tests = [membership_test(holdout, context_for()).compute() for holdout in holdouts]
    # One AUC has a standard deviation of about 0.037, so their mean has one of 0.0034.
    assert np.mean([test.auc for test in tests]) == pytest.approx(0.5, abs=0.015)
    # An interval that misses one time in 20 does so 18 times or more with a chance of 3e-5.
    assert sum(not test.overall.low <= 0.5 <= test.overall.high for test in tests) < 18
    assert sum(test.exposed is not None for test in tests) < 8


@pytest.mark.slow
def test_the_calibrated_test_is_as_strong_as_one_with_forty_shadows():
    holdout = held_out(kernel_density, 1, n=2000, replicates=10, calibrated=True)
    rng, everyone = np.random.default_rng(2), Records.join([holdout.members, holdout.outsiders])
    group = everyone.codes @ [3, 1]

    def density(replicates):
        made = Records.join(replicates)
        tree = KDTree(np.column_stack([made.xy, made.codes @ [3e6, 1e6], 20 * made.values]))
        own = np.column_stack([everyone.xy, 1e6 * group, 20 * everyone.values])
        return -np.log(tree.query(own, 30)[0]).mean(axis=1)

    halves = (everyone.take(rng.permutation(4000)[:2000]) for _ in range(40))
    usual = np.mean([density([kernel_density(half, rng) for _ in range(10)]) for half in halves], axis=0)
    score = density(holdout.replicates)

    def auc(scores):
        return stats.mannwhitneyu(scores[:2000], scores[2000:]).statistic / 2000**2

    test = membership_test(holdout, context_for()).compute()
    assert test.calibrated and auc(score) + 0.05 < auc(score - usual) < test.auc + 0.02
    # With fewer replicates or marks, there is less to find.
    options = remedies(test).set_index("remedy").right_picks
    assert options["Release 1 replicate"] < options["Release 3 replicates"] < options["Release as it is"]
    assert options["Release no marks"] < options["Release as it is"] == test.auc


@pytest.mark.slow
def test_the_reference_takes_out_a_pattern_that_is_the_synthesisers_own():
    def in_stripes(real, rng):
        """Like a pool of addresses, the stripes are the same whoever is in the file."""
        made = kernel_density(real, rng, metres=200)
        return replace(made, xy=np.column_stack([made.xy[:, 0].round(-3), made.xy[:, 1]]))

    holdout = held_out(in_stripes, 9, n=3000, replicates=10, calibrated=True)
    calibrated, plain = (
        membership_test(one, context_for()).compute() for one in (holdout, replace(holdout, reference=()))
    )
    assert calibrated.calibrated and not plain.calibrated
    assert calibrated.auc > plain.auc + 0.02


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_few_copied_records_are_caught_and_shown_though_the_auc_is_low(calibrated):
    def leaky(real, rng):
        copied = real.xy[:, 0] % 1 < 0.12
        return Records.join([real.take(copied), population(len(real) - copied.sum(), rng)])

    holdout = held_out(leaky, 3, n=4000, calibrated=calibrated)
    real = Records.join([holdout.members, holdout.outsiders]).take(holdout.rows)
    found = assess(real, holdout.reference or holdout.replicates, context_for(), holdouts=[holdout])
    assert found.membership.auc < WARNING_AUC and found.membership.overall.caught > 0.08
    assert any(note.warning and "who was in the file" in note.text for note in audit_notes(found))
    assert found.risk.membership_score[real.xy[:, 0] % 1 < 0.12].mean() > 0.9


def test_holes_around_the_real_records_are_found():
    def holes(real, rng):
        made = population(3 * len(real), rng)
        return made.take(KDTree(real.xy).query(made.xy)[0] > 80)

    assert membership_test(held_out(holes, 4), context_for()).compute().exceeds(0.6)


@pytest.mark.slow
def test_a_leak_of_isolated_records_alone_is_found_and_mapped():
    def loneliest(real):
        return np.argsort(-KDTree(real.xy).query(real.xy, k=6)[0][:, -1])[: len(real) // 20]

    def leaky(real, rng):
        return Records.join([real.take(loneliest(real)), population(len(real), rng)])

    holdout = held_out(leaky, 5, n=5000)
    found = assess(holdout.members, holdout.replicates, context_for(), holdouts=[holdout])
    assert found.membership.auc < 0.58 < found.membership.isolated.low
    assert found.membership.exceeds(0.58)
    exposure = found.risk.membership_exposure
    assert exposure[loneliest(holdout.members)].mean() > exposure.median() + 0.05
    assert exposure.median() < 0.56


def test_a_leak_of_the_smallest_group_alone_is_found():
    def people(n, rng):
        records = population(n, rng)
        return replace(records, codes=np.where(rng.random((n, 1)) < 0.025, [0, 3], records.codes))

    def leaky(real, rng):
        return Records.join([jittered(real.take(real.codes[:, 1] == 3), 50, rng), population(len(real), rng)])

    test = membership_test(held_out(leaky, 6, n=4000, people=people), context_for(levels=(2, 4))).compute()
    assert test.auc < 0.56 and test.small_groups.low > 0.75


def test_real_values_handed_out_at_other_places_are_found():
    rng = np.random.default_rng(6)
    members, outsiders, fresh = (replace(population(500, rng), values=rng.random((500, 1))) for _ in range(3))
    test = membership_test(
        Holdout(members, outsiders, [replace(members, xy=fresh.xy)]), context_for()
    ).compute()
    assert test.auc > 0.99
    assert test.attacks.set_index("attack").overall[LABELS] < 0.6


def test_repeated_rows_count_as_one_person():
    def visits(n, rng):
        return replace(population(n, rng), person=np.arange(n)).take(np.repeat(np.arange(n), 6))

    holdout = held_out(SYNTHESISERS["jitter"], 7, n=200, people=visits)
    test = membership_test(holdout, context_for()).compute()
    assert (test.overall.members, test.overall.outsiders, len(test.results)) == (200, 200, 2400)
    assert test.auc > 0.95


def test_of_two_hold_outs_the_one_that_finds_more_is_reported():
    leaky, blind = (held_out(SYNTHESISERS[name], 8, n=300) for name in ("jitter", "independent"))
    for holdouts in [leaky, blind], [blind, leaky]:
        assert assess(leaky.members, leaky.replicates, context_for(), holdouts=holdouts).membership.auc > 0.95
