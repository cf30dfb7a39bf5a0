"""Inputs and options that could make an unsafe file pass."""

import numpy as np
import pandas as pd
import pytest

import geosynth
from geosynth.audit.assess import assess
from geosynth.audit.context import Holdout
from geosynth.audit.risk.roc import Attack
from geosynth.audit.risk.type_s_a import TYPE_S_A, over_ceiling, worse_of
from geosynth.pipeline.holdout import _repeats
from geosynth.records import Records
from tests.audit.simulated import context_for, population
from tests.town import AREA, MARKS, frame, town, xy

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
REAL = town(400)
MASK = frame(xy(REAL) + np.random.default_rng(0).normal(0, 20, (400, 2)), **REAL.drop(columns="geometry"))
MASK, REAL = (side[MASK.within(AREA.geometry[0])] for side in (MASK, REAL))


def checks(made, **options):
    audit = geosynth.evaluate(REAL, made, AREA, workers=1, **MARKS | options)
    return {check.name: check.status for check in audit._report.checks}


def test_a_hold_out_that_was_taken_from_the_real_file_is_refused():
    with pytest.raises(geosynth.InputError, match="set aside before"):
        checks(MASK, holdout=REAL.sample(200, random_state=0).to_crs("EPSG:4326"))


def test_real_rows_in_a_hold_out_are_left_out_and_counted():
    audit = geosynth.evaluate(
        REAL, MASK, AREA, **MARKS, holdout=pd.concat([town(200, 1), REAL[:90]]), workers=1
    )
    assert audit.metrics["risk"]["membership"]["overall"]["outsiders"] == 200
    assert any("90 rows of people who are in the file" in note["text"] for note in audit.metrics["notes"])


@pytest.mark.parametrize("junctions", [20, 500, 5000])
def test_outsiders_who_share_junctions_with_the_members_are_no_repeats(junctions):
    rng = np.random.default_rng(junctions)
    places = rng.uniform(0, 5000, (junctions, 2))
    sides = (
        Records(rng.choice(places, size), np.zeros((size, 0), int), np.zeros((size, 0)))
        for size in (600, 900)
    )
    assert not _repeats(*sides).any()


def test_a_gap_that_makes_any_guess_right_does_not_pass_for_safety():
    made, holdout = town(400, 1), town(400, 2)
    assert checks(made, holdout=holdout, similar={"age": 1000})["Each mark"] == "Not measured for every mark"
    assert checks(made, holdout=holdout, similar={"age": 5})["Each mark"] != "Not measured for every mark"


def test_a_number_that_is_mostly_zero_is_not_blamed_on_its_gap():
    real, made, holdout = (
        town(400, seed).assign(age=lambda own: own.age * (own.index < 20)) for seed in range(3)
    )
    audit = geosynth.evaluate(real, made, AREA, **MARKS, holdout=holdout, similar={"age": 1}, workers=1)
    assert not any("nearly any guess" in note["text"] for note in audit.metrics["notes"])


def test_shuffling_a_mask_does_not_pass_for_safety():
    options = {"synthesize": "location", "numeric": []}
    assert checks(MASK, **options)["Re-identification"] == "Flagged"
    assert checks(MASK.sample(frac=1, random_state=0), **options)["Re-identification"] == "Not measured"


def test_an_earlier_release_cannot_excuse_a_breach_by_raising_the_baseline():
    def table(pooled, count, baseline):
        figures = {"pooled": pooled, "count": count, "baseline": baseline, "replicates": 10}
        columns = {f"{kind}_{name}": value for kind in TYPE_S_A for name, value in figures.items()}
        return pd.DataFrame(columns | {"sampled": False}, range(6000))

    alone, together, ceilings = table(0.5, 200, 0.15), table(0.48, 400, 0.28), {"type_s": 0.3}
    assert over_ceiling(alone, ceilings).all() and not over_ceiling(together, ceilings).any()
    assert over_ceiling(worse_of(alone, together, ceilings), ceilings).all()
    alone, together = alone.assign(type_s_replicates=1, type_s_count=300), together.assign(sampled=True)
    assert over_ceiling(worse_of(alone, together, ceilings), ceilings).all()


def test_a_small_hold_outs_higher_figure_does_not_hide_a_breach(monkeypatch):
    rng = np.random.default_rng(0)
    members, outsiders, made = (population(300, rng, (2,)) for _ in range(3))
    large, small = (
        Holdout(members, outsiders, [made]),
        Holdout(members, outsiders.take(np.arange(40)), [made]),
    )
    figures = {300: (0.6, 0.58, 0.62), 40: (0.62, 0.45, 0.79)}

    def attack(name, scores, member):
        return Attack(name, *figures.get((~member).sum(), (0.5, 0.4, 0.6)), 1, 1, 0.01, 0, 0.02)

    monkeypatch.setattr(Attack, "of", attack)
    found = assess(members, [made], context_for((2,), ceilings={"membership": 0.55}), holdouts=[small, large])
    assert [breach.value for breach in found.breaches] == [0.6]
