"""Effects that are planted around a source come back."""

import numpy as np
import pytest
import shapely
from scipy.special import logit
from scipy.stats import binom

import geosynth
from tests.chance import FALSE_ALARM
from tests.town import ORIGIN, SHAPE, fit, frame, places, xy

STACK = shapely.Point(ORIGIN + np.array([2700, 1700]))
MOTORWAY = shapely.LineString(ORIGIN + np.array([[0, 1500], [3000, 2600], [6000, 2000]]))
MARKS = {"categorical": "case", "numeric": "age", "draws": 10}
BACKGROUND, PEAK, YOUNGER = 0.04, 0.35, 8


def planted(seed, source, reach, size=2000, fading=False):
    """Cases are commoner and people younger near the source. Also each record's exposure, from 0 to 1."""
    rng = np.random.default_rng(seed)
    points = frame(places(rng, size))
    relative = points.distance(source).to_numpy() / reach
    exposure = np.exp(-(relative**2)) if fading else 1.0 * (relative < 1)
    points["case"] = (rng.random(size) < BACKGROUND + (PEAK - BACKGROUND) * exposure).astype(int)
    points["age"] = rng.normal(50 - YOUNGER * exposure, 10).round()
    return points, exposure


def effects(real, made, source, reach):
    """The recipient's and the steward's estimates for the records within reach, by outcome."""
    real, made = (
        one.assign(near=1.0 * (one.distance(source) < reach), case=one.case.astype(int))
        for one in (real, made)
    )
    families = {"case": "binomial", "age": "gaussian"}
    return {
        name: geosynth.regress(f"{name} ~ near", made, real, family=family).loc["near"]
        for name, family in families.items()
    }


@pytest.mark.slow
def test_the_marks_keep_a_narrow_effect_beside_a_line():
    """The fields alone keep under a fifth of it."""
    real, _ = planted(0, MOTORWAY, 60, 3000)
    model = fit(real, **MARKS, distance_to={"motorway": MOTORWAY}, finest_scale=200)
    kept = {
        name: row.estimate / row.real
        for name, row in effects(real, model.sample(10, 1), MOTORWAY, 60).items()
    }
    assert min(kept.values()) > 0.65 and max(kept.values()) < 1.25
    assert "distance to: motorway" in " ".join(model._fitted.codebook.limits_of_places)


@pytest.mark.parametrize("pool", [False, True], ids=["cells", "addresses"])
def test_the_intensity_keeps_a_steep_rise_at_a_polygon(pool):
    rng, works = np.random.default_rng(1), STACK.buffer(300, quad_segs=2)
    homes = rng.uniform(SHAPE.bounds[:2], SHAPE.bounds[2:], (60_000, 2))
    homes = frame(homes[shapely.contains_xy(SHAPE - works, homes)])
    odds = 1 + 25 * np.exp(-homes.distance(works).to_numpy() / 40)
    real = homes.iloc[rng.choice(len(homes), 2000, p=odds / odds.sum())]
    options = {"addresses": homes} if pool else {}
    made = fit(
        real, SHAPE - works, distance_to={"works": works}, finest_scale=400, draws=10, crs=real.crs, **options
    )
    counts = [(one.distance(works) < 40).sum() for one in (real, made.sample(10, seed=1))]
    assert counts[1] / 10 == pytest.approx(counts[0], rel=0.3)


def test_the_model_cannot_tell_a_lone_neighbour_of_the_source_from_the_next_nine(short_chains):
    real, _ = planted(2, STACK, 1, 600)
    real = frame([STACK.coords[0], *xy(real[real.distance(STACK) > 300])])
    model = fit(real, distance_to={"stack": STACK}, finest_scale=400, draws=4)
    sites = model._fitted.process.regions[0].domain.sites
    near = np.hypot(*(sites.xy - STACK.coords[0]).T) < np.sort(real.distance(STACK))[9]
    assert np.ptp(sites.covariates, axis=0).min() > 0.99 and not np.ptp(sites.covariates[near], axis=0).any()


@pytest.mark.study
@pytest.mark.parametrize(("reach", "fading"), [(350, False), (400, True)], ids=["step", "fading"])
def test_intervals_cover_an_effect_that_rests_on_about_thirty_cases(reach, fading):
    covered, kept, runs = [], [], 60
    for seed in range(runs):
        real, exposure = planted(seed, STACK, reach, fading=fading)
        made = fit(real, **MARKS, distance_to={"stack": STACK}, seed=seed).sample(10, seed=seed)
        near = real.distance(STACK).to_numpy() < reach
        means = np.array([exposure[~near].mean(), exposure[near].mean()])
        truth = {"case": logit(BACKGROUND + (PEAK - BACKGROUND) * means), "age": -YOUNGER * means}
        rows = effects(real, made, STACK, reach)
        covered.append([rows[name].low < np.diff(truth[name])[0] < rows[name].high for name in rows])
        kept.append([rows[name].estimate / np.diff(truth[name])[0] for name in rows])
    print(f"covered {np.mean(covered, axis=0)}, kept {np.mean(kept, axis=0)}")
    assert np.sum(covered, axis=0).min() >= binom.ppf(FALSE_ALARM / 4, runs, 0.93)
    assert np.mean(kept, axis=0).min() > 0.8
