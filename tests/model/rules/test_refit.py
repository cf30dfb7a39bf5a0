"""The membership test sees what the rules give away, since its refit finds them again on its own half."""

import numpy as np
import pytest

import geosynth
from geosynth.model.rules import discovery
from geosynth.model.rules.derived import Territories
from tests import town

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

LABELS = ["a", "b", "c", "d"]


@pytest.mark.slow
def test_a_rule_that_copies_records_is_seen_by_the_membership_test(monkeypatch):
    searched = []

    def copying(evidence, column, area):
        """The planted fault: each record draws its own borders."""
        searched.append(len(evidence.records))
        return Territories(column, evidence.records.xy, evidence.records.codes[:, column])

    monkeypatch.setattr(discovery, "find_territories", copying)
    rng = np.random.default_rng(0)
    real = town.frame(town.places(rng, 600), **{name: rng.integers(4, size=600) for name in LABELS})
    model = town.fit(real, categorical=LABELS, finest_scale=300)
    made = model.sample(5, seed=1)
    searched.clear()
    audit = geosynth.evaluate(real, made, model=model, workers=1, seed=1)
    assert set(searched) == {300}
    assert audit.metrics["headline"]["membership"] > 0.8
