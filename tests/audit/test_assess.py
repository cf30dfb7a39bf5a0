"""The whole audit: utility measures, awkward inputs, and repeatability."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from operator import call

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

from geosynth.audit.assess import assess
from geosynth.audit.context import Holdout
from geosynth.audit.risk import neighbours
from geosynth.audit.utility import pairs
from geosynth.errors import InputError
from geosynth.parallel.executor import Executor
from geosynth.records import Records
from geosynth.report import audit_notes
from tests.audit.simulated import AWKWARD, awkward, context_for, jittered, population, record_risk


def audited_town(seed):
    rng = np.random.default_rng(seed)
    real, *fresh = (population(3000, rng, marks=2) for _ in range(5))
    return real, fresh, assess(real, fresh, context_for(marks=2))


@pytest.fixture(scope="module")
def town():
    return audited_town(0)


@pytest.mark.slow
def test_an_independent_sample_scores_as_chance(town):
    # The first two scores vary by about a tenth however large a town is, so several towns are averaged.
    audits = [audited_town(seed)[2] for seed in range(8)]
    assert 0.7 < np.mean([found.propensity.ratio for found in audits]) < 1.4
    misplaced = [found.counts.misplaced / found.counts.misplaced_by_chance for found in audits]
    assert np.mean(misplaced) == pytest.approx(1, abs=0.2)
    assert np.mean([found.counts.hot_spots for found in audits]) > 0.75
    assert np.median([found.supported_distance for found in audits]) <= 100
    # Any sample has a finding by chance now and then, which no other can keep: see test_findings.py.
    assert not any(note.warning and "finding" not in note.text for note in audit_notes(town[2]))


def test_a_blurred_map_is_seen(town):
    real, fresh, good = town
    rng = np.random.default_rng(1)
    found = assess(real, [jittered(each, 1500, rng) for each in fresh], context_for(marks=2))
    assert found.propensity.ratio > 5
    assert found.counts.misplaced > 1.8 * good.counts.misplaced
    assert found.headline()["l_error"] > 0.25
    assert found.supported_distance is None


@pytest.mark.slow
def test_the_supported_distance_follows_the_blur():
    def supported(rng):
        blocks = population(150, rng).xy
        real = jittered(replace(population(2000, rng), xy=blocks[rng.integers(150, size=2000)]), 10, rng)
        return [assess(real, [jittered(real, s, rng)], context_for()).supported_distance for s in (30, 120)]

    # One town's distance moves in steps of 40 m.
    light, heavy = np.mean([supported(np.random.default_rng([2, town])) for town in range(10)], axis=0)
    assert 60 <= light <= 160
    assert 2 * light <= heavy <= 600


def test_broken_dependence_between_marks_is_seen(town):
    real, fresh, good = town
    shuffled = [
        replace(each, values=np.random.default_rng(3).permuted(each.values, axis=0)) for each in fresh
    ]
    found = assess(real, shuffled, context_for(marks=2))
    pair = found.marks.correlations.set_index(["mark", "other"]).loc["age", "v1"]
    assert pair.real == pytest.approx(stats.spearmanr(real.values).statistic)
    assert abs(pair.synthetic) < 0.05 < 0.4 < pair.real
    assert found.propensity.ratio > 3 * good.propensity.ratio


def test_mark_figures_agree_with_scipy_and_pandas(town):
    real, fresh, found = town
    pooled = Records.join(fresh)
    assert found.marks.numeric.ks[1] == pytest.approx(
        stats.ks_2samp(real.values[:, 1], pooled.values[:, 1])[0]
    )
    assert found.marks.levels.synthetic[1] == pytest.approx((pooled.codes[:, 0] == 1).mean())
    ages = [pd.Series(each.values[(each.codes == (1, 2)).all(axis=1), 0]) for each in (real, *fresh)]
    row = found.estimates["Mean age"].loc["a1 | b2"]
    means, variances = np.array([(age.mean(), age.sem() ** 2) for age in ages[1:]]).T
    assert row.real_high == pytest.approx(ages[0].mean() + 1.959964 * ages[0].sem())
    assert row.estimate == pytest.approx(means.mean())
    assert row.std_error**2 == pytest.approx(variances.mean() + means.var(ddof=1) / 4)


def test_association_with_labels_agrees_with_scipy():
    rng = np.random.default_rng(4)
    real = population(3000, rng)
    real.codes[:, 0] = np.where(rng.random(3000) < 0.5, real.codes[:, 1] > 0, real.codes[:, 0])
    real.values[:, 0] += 20 * real.codes[:, 0]
    found = assess(real, [real], context_for()).marks.correlations.real
    assert found[0] == pytest.approx(stats.contingency.association(pd.crosstab(*real.codes.T)), abs=0.002)
    assert found[1] == pytest.approx(stats.spearmanr(real.codes[:, 0], real.values[:, 0])[0], abs=0.002)


def test_counts_by_zone_are_scaled_to_the_real_size():
    rng = np.random.default_rng(5)
    real, double = population(500, rng), population(1000, rng)
    polygons = [shapely.Point(3000, 3500).buffer(1500), shapely.box(5000, 0, 9000, 9000), shapely.Polygon()]
    table = assess(real, [double], context_for(zones=(["disc", "east", "none"], polygons))).counts.table
    assert table.zone.tolist() == ["disc", "east", "none"]
    assert table.real.tolist() == [shapely.contains_xy(zone, *real.xy.T).sum() for zone in polygons]
    assert table.synthetic.tolist() == [
        shapely.contains_xy(zone, *double.xy.T).sum() / 2 for zone in polygons
    ]


class Lazy:
    def __init__(self, replicates):
        self.replicates, self.reads = replicates, []

    def __len__(self):
        return len(self.replicates)

    def __getitem__(self, index):
        if isinstance(index, slice):
            return [self[one] for one in range(len(self))[index]]
        self.reads.append(index)
        return self.replicates[index]


class InThreads(Executor):
    def stream(self, tasks):
        return ThreadPoolExecutor(2).map(call, tasks)


@pytest.mark.slow
def test_one_pass_gives_the_same_findings_whatever_the_workers(monkeypatch):
    monkeypatch.setattr("geosynth.audit.assess.RECORDS_PER_TASK", 1)
    monkeypatch.setattr(pairs, "EXACT_POINTS", 1000)
    monkeypatch.setattr(neighbours, "EXACT_WORK", 0)
    monkeypatch.setattr(neighbours, "WORK_PER_RECORD", 0)
    rng, context = np.random.default_rng(6), context_for(close=2500)
    real, outsiders, *made = (population(2000, rng) for _ in range(5))
    for array in real.xy, real.codes, real.values, made[0].xy, made[0].codes, made[0].values:
        array.flags.writeable = False
    lazy, steps, holdout = Lazy(made), [], Holdout(real, outsiders, made)
    one = assess(real, lazy, context, holdouts=[holdout], seed=3, progress=lambda *step: steps.append(step))
    two = assess(real, made, context, holdouts=[holdout], seed=3, executor=InThreads())
    assert lazy.reads == [0, 1, 2]
    assert steps == [(done, 5) for done in range(6)]
    assert one.metrics() == two.metrics()
    assert one.l_function.equals(two.l_function)
    assert one.risk.loc[:, :"sampled"].equals(record_risk(real, made, context, seed=3))
    assert sum("standard error" in note.text for note in audit_notes(one)) == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_inputs_give_strict_json(name):
    real, replicates, context, holdout = awkward(name)
    found = assess(real, replicates, context, holdouts=[holdout])
    metrics = json.loads(json.dumps(found.metrics(), allow_nan=False))
    assert metrics["format_version"] == 3
    assert metrics["records"] == len(found.risk) == len(real)
    assert found.l_function.group[0] == "all"
    assert not found.l_function.duplicated(["group", "h"]).any()


def test_thresholds_that_nothing_meets_are_pointed_out():
    real, made = (population(300, np.random.default_rng(seed), marks=8) for seed in (8, 9))
    notes = audit_notes(assess(real, [made], context_for(marks=8, ceilings={"type_s": 0.2})))
    assert any("--similar" in note.text and note.warning for note in notes)


def test_nothing_to_audit_is_refused():
    real = population(10, np.random.default_rng(7))
    with pytest.raises(InputError, match="one replicate"):
        assess(real, [], context_for())
    with pytest.raises(InputError, match="Replicate 2"):
        assess(real, [real, real.take(slice(0))], context_for())


def test_far_islands_are_counted_in_cells_alike():
    near = np.random.default_rng(12).uniform(0, 2000, (600, 2))
    area = shapely.box(0, 0, 2000, 2000) | shapely.box(500_000, 0, 502_000, 2000)
    xy = np.vstack([near, near + np.array([500_000, 0])])
    real = Records(xy, np.empty((len(xy), 0), int), np.empty((len(xy), 0)))
    counts = assess(real, [real], context_for((), 0, area=area)).counts
    assert counts.table.real.max() < 60
    centres = shapely.points(counts.table[["x", "y"]].to_numpy())
    assert shapely.distance(area, centres).max() < counts.cell
