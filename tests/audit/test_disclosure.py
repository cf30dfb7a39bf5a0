"""Each risk measure flags a copy and a light jitter, and passes an independent sample."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from geosynth.audit.assess import assess
from geosynth.records import Records
from geosynth.report import audit_notes
from tests.audit.simulated import SYNTHESISERS, context_for, held_out, jittered, population


@pytest.mark.slow
@pytest.mark.parametrize("name", SYNTHESISERS)
@pytest.mark.parametrize("use_holdout", [True, False])
def test_every_measure_tells_copies_from_fresh_samples(name, use_holdout):
    holdout, leaks = held_out(SYNTHESISERS[name], 0, n=4000), name != "independent"
    context = context_for(ceilings={"membership": 0.55})
    found = assess(holdout.members, holdout.replicates, context, holdouts=[holdout] * use_holdout)
    assert found.closest.flagged == found.uniques.flagged == leaks
    assert found.closest.nearer == pytest.approx(1 if leaks else 0.5, abs=0.05)
    assert found.uniques.reproduced == pytest.approx(1 if leaks else 0, abs=0.05)
    if use_holdout:
        assert [breach.measure for breach in found.breaches] == ["membership"] * leaks
        assert (found.membership.isolated.low > 0.6) == leaks
        assert found.membership.auc == pytest.approx(1 if leaks else 0.5, abs=0.04)
    else:
        assert found.membership is None
        assert any("not measured" in note.text and note.warning for note in audit_notes(found))


def test_a_release_that_copies_a_tenth_is_flagged():
    def leaky(real, rng):
        return Records.join([real.take(slice(200)), population(1800, rng)])

    holdout = held_out(leaky, 1, n=2000)
    found = assess(holdout.members, holdout.replicates, context_for())
    assert found.closest.flagged
    assert found.uniques.flagged


def test_a_mask_that_keeps_the_real_marks_is_flagged_without_a_holdout():
    rng = np.random.default_rng(10)
    real = population(3000, rng, marks=3)
    closest = assess(real, [jittered(real, 200, rng)], context_for(marks=3)).closest
    assert not closest.by_place.flagged
    assert closest.flagged
    assert closest.nearer == closest.with_marks.nearer > 0.7


@pytest.mark.slow
def test_shared_addresses_are_not_mistaken_for_copies():
    def audited(rng):
        pool = population(300, rng).xy
        real, *made = (replace(population(2000, rng), xy=rng.choice(pool, 2000)) for _ in range(6))
        return assess(real, made, context_for())

    # However large a town is, few of its records are unique, so several towns are averaged.
    audits = [audited(np.random.default_rng([2, town])) for town in range(8)]
    assert not audits[0].closest.flagged
    assert not audits[0].uniques.flagged
    chance = np.mean([found.uniques.chance for found in audits])
    assert chance > 0.04
    assert np.mean([found.uniques.reproduced for found in audits]) == pytest.approx(chance, rel=0.35)


def partial_audit(real, made, kept, rng, **more):
    pairing = [rng.permutation(len(real)) for _ in made]
    shuffled = [replicate.take(order) for replicate, order in zip(made, pairing, strict=True)]
    return assess(real, shuffled, context_for(kept=kept, pairing=pairing, **more)).matches


def test_match_rates_and_k_anonymity_equal_brute_force():
    rng = np.random.default_rng(7)
    pool = population(3000, rng).xy
    real = replace(population(400, rng), xy=pool[:400])
    snap = KDTree(pool)
    made = [replace(real, xy=pool[snap.query(jittered(real, 250, rng).xy)[1]]) for _ in range(2)]
    matches = partial_audit(real, made, ("c0", "c1"), rng, pool=pool, similar={"age": 1e12})
    same = (real.codes[:, None] == real.codes).all(axis=2)
    distances = np.array([np.where(same, cdist(real.xy, each.xy), np.inf) for each in made])
    best = distances == distances.min(axis=2, keepdims=True)
    right, ties = best.diagonal(axis1=1, axis2=2), best.sum(axis=2)
    assert matches.expected_rate == pytest.approx((right / ties).mean())
    assert matches.true_rate == pytest.approx((right & (ties == 1)).mean())
    assert matches.false_rate == pytest.approx((~right)[ties == 1].mean())
    assert matches.ever_rate == pytest.approx((right & (ties == 1)).any(axis=0).mean())
    assert matches.kept_rate == 6 / 400
    k = np.array([(np.hypot(*(m.xy - real.xy).T) + 1e-3 >= cdist(m.xy, pool).T).sum(axis=0) for m in made])
    assert (matches.k_median, matches.k_below_5) == (np.median(k), (k < 5).mean())


@pytest.mark.parametrize("name", SYNTHESISERS)
def test_match_rates_tell_copies_from_fresh_locations(name):
    rng = np.random.default_rng(8)
    real = population(1000, rng)
    made = replace(SYNTHESISERS[name](real, rng), codes=real.codes)
    matches = partial_audit(real, [made], ("c0", "c1"), rng, pool=population(5000, rng).xy)
    leaks = name != "independent"
    assert matches.true_rate == pytest.approx(float(leaks), abs=0.03)
    assert matches.k_below_5 == pytest.approx(float(leaks), abs=0.03)


def test_kept_locations_give_every_row_away():
    rng = np.random.default_rng(9)
    real = population(200, rng)
    matches = partial_audit(real, [replace(population(200, rng), xy=real.xy)], ("location",), rng)
    assert matches.true_rate == matches.kept_rate == 1
    assert np.isnan(matches.k_median)


@pytest.mark.parametrize("labels", [256, 1500])
def test_a_copied_label_gives_a_row_away_however_many_labels_there_are(labels):
    real = Records(np.full((labels, 2), 500.0), np.arange(labels)[:, None], np.empty((labels, 0)))
    matches = partial_audit(real, [real], ("location",), np.random.default_rng(10), levels=(labels,), marks=0)
    assert matches.true_rate == 1
