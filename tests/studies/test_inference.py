"""Interval coverage over simulated populations, and the real cases' inference."""

import geopandas as gpd
import numpy as np
import pytest
from scipy.stats import binom

import geosynth
from benchmarks import private_inference
from benchmarks.inference import study
from tests.chance import FALSE_ALARM
from tests.town import shared

pytestmark = pytest.mark.study


def test_pooled_intervals_cover_the_truth():
    table = study(200)
    print(table.round(3).to_string())
    coverage = table.synthetic
    assert len(coverage) == 5
    assert coverage.between(0.92, 0.98).all(), coverage


def test_a_private_releases_intervals_cover_shares_and_means():
    table = private_inference.study(200)
    print(table.round(3).to_string())
    coverage = table.covered.drop("mean age of the suburb")
    assert len(coverage) == 5
    # The noise takes no seed, so this asks whether any coverage is surely under 90%.
    assert (200 * coverage >= binom.ppf(FALSE_ALARM / 5, 200, 0.9)).all(), coverage


def test_king_county_keeps_the_correlation_of_price_and_floor_area():
    real, area = (gpd.read_file(shared("king_county") / name) for name in ("points.gpkg", "area.gpkg"))
    marks = {"categorical": ["grade", "view", "basement"], "numeric": ["price", "sqft_living", "yr_built"]}
    made = geosynth.fit(real, area, **marks, seed=1).sample(10, seed=1)
    synthetic, true = (np.log(table.price).corr(np.log(table.sqft_living)) for table in (made, real))
    print(f"synthetic {synthetic:.3f}, real {true:.3f}")
    assert synthetic == pytest.approx(true, abs=0.03)
