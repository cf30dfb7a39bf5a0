"""`--keep` under `--epsilon`: its terms get tables within the budget, and the codebook gives no verdict."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import geosynth
from geosynth.pipeline.storage import model_file
from geosynth.report.codebook import Assurance
from tests import town
from tests.privacy.curators import seeded_noise


def people(size, seed=0):
    """`ward` and `job` fill the groups, so that `race` and `drug` are variables of their own."""
    rng = np.random.default_rng(seed)
    race, age = rng.choice(["a", "b"], size), rng.integers(18, 80, size)
    drug = np.where(rng.random(size) < expit((age - 50) * (0.06 * (race == "b") - 0.03)), "yes", "no")
    others = {"ward": rng.choice(list("pqrs"), size), "job": rng.choice(list("tuvw"), size)}
    pay = np.where(rng.random(size) < 0.1, np.nan, np.rint(rng.normal(500, 50, size)))
    seen = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, size), "D")
    return town.frame(town.places(rng, size), race=race, drug=drug, age=age, pay=pay, seen=seen, **others)


FORMULA = "drug ~ race * age"
MARKS = {"categorical": ["ward", "job", "race", "drug"], "numeric": ["age"]}
EVERY_KIND = {
    "area": town.AREA,
    **MARKS,
    "numeric": ["pay", "age"],
    "time": ["seen"],
    "keep": ["ward ~ job", "age ~ pay * ward", "drug ~ race * seen"],
}


@pytest.mark.slow
def test_an_interaction_survives_only_if_it_is_asked_for(tmp_path):
    real, found = people(10_000), {}
    for keep in None, FORMULA:
        with seeded_noise(0):
            town.fit(real, **MARKS, epsilon=1, draws=8, keep=keep).save(tmp_path / str(bool(keep)))
        made = geosynth.load(tmp_path / str(bool(keep))).sample(4, seed=0)
        found[keep] = geosynth.regress(f"binomial: {FORMULA}", made).estimate["race[T.b]:age"]
    assert found[None] < 0.03 and found[FORMULA] == pytest.approx(0.06, abs=0.015)


@pytest.mark.slow
def test_terms_of_every_kind_are_within_the_budget_and_the_codebook_gives_no_verdict(tmp_path):
    town.fit(people(1500), **EVERY_KIND, epsilon=3, draws=4).save(tmp_path / "model")
    fitted = model_file.load(tmp_path / "model")
    ledger = fitted.process.guarantee.ledger
    assert sum(entry.epsilon for entry in ledger) <= 3
    assert {entry.query for entry in ledger if entry.query.startswith("kept term")} == {
        "kept term: groups",
        "kept term: drug by race",
        "kept term: age by groups, pay",
        "kept term: seen by race, drug",
    }
    told = Assurance({}, None, verdicts=dict.fromkeys(EVERY_KIND["keep"], "held"))
    assert fitted.codebook._named_analyses(told)[0].count("**Not checked**") == 3
