"""What holds by construction is no finding."""

import numpy as np

import geosynth
from tests import town


def test_a_censored_number_and_its_own_sign_are_no_pair_of_marks():
    rng = np.random.default_rng(0)
    lead = rng.lognormal(1, 1, 600).round(1)
    real = town.frame(town.places(rng, 600), lead=np.where(lead < 2, "<2.0", lead.astype(str)), twin=lead < 2)
    audit = geosynth.evaluate(real, real, town.AREA, categorical="twin", numeric="lead", seed=1, workers=1)
    pairs = audit.findings.query("analysis == 'Pairs of marks'").subject
    assert {"twin = True by lead"} == {pair for pair in pairs if pair.endswith(" by lead")}
