"""Zones keep their counts, in all, by label and by period, and a zone of a few people gives none away."""

from functools import partial

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy import stats

import geosynth
from geosynth.model.locations import zones as model
from geosynth.model.locations.zones import Plausible, ZoneFit, counted_tables, zone_factors
from geosynth.pipeline import holdout
from geosynth.protection import influence
from tests import streets_town, town
from tests.chance import FALSE_ALARM
from tests.townships import (
    AREA,
    BY_YEAR,
    EMPTY,
    GROWING,
    MEANS,
    OWNERS,
    SIDE,
    SMALL,
    TINY,
    TOWN,
    YEARS,
    ZONES,
    count,
    deaths,
    errors,
    squares,
)

# The factors alone, on fields that expect given counts.


def fitted_means(expected, counts, allowance, draws=400):
    """(draws, zones): the records that each zone expects, with its factor."""
    fit, zones = ZoneFit(lambda _: expected[:, None], draws), np.arange(len(counts))
    piece = np.repeat(zones, counts)
    fit.add(counted_tables(zones[:, None], [np.zeros(1)], piece, np.zeros_like(piece)), allowance)
    tables = fit.draw(np.random.default_rng(0))
    return np.array([expected * (zone_factors(tables, draw)[:, 0] if tables else 1) for draw in range(draws)])


def test_a_zone_that_surely_differs_has_the_posterior_of_a_flat_prior():
    means = fitted_means(np.array([107.0, 2000]), np.array([69, 2038]), influence.for_total(2000, 1), 2000)

    def mixture(x):
        return stats.gamma.cdf(x[:, None], np.arange(65, 70) + 1).mean(axis=1)

    assert stats.kstest(means[:, 0], mixture).pvalue > FALSE_ALARM


@pytest.mark.parametrize("expected", [0.3, 3.0, 8.0, 17.0, 60.0])
def test_a_zone_of_none_cannot_be_told_from_one_of_a_few(expected, monkeypatch):
    def means(few):
        return fitted_means(np.array([expected, 900]), np.array([few, 902]), influence.for_total(900, 1))

    assert all(np.array_equal(means(0), means(few)) for few in range(1, 5))
    assert means(0)[:, 0].mean() > 0.99 * min(expected, 2)
    monkeypatch.setattr(model, "band_of", lambda counts: counts[:, None])
    assert expected < 5 or means(4)[:, 0].mean() > means(0)[:, 0].mean() + 2


def test_one_household_does_not_raise_its_block():
    expected, allowance = np.array([0.1, 900]), influence.for_total(900, 1)
    assert fitted_means(expected, np.array([9, 900]), allowance)[:, 0].mean() == pytest.approx(0.1)
    assert fitted_means(expected, np.array([30, 900]), allowance)[:, 0].mean() > 25


def test_thousands_of_blocks_stay_within_the_budget():
    """What members gain in log density over outsiders is the effective parameters over the records."""
    rng = np.random.default_rng(0)
    truth = 6 * rng.gamma(2, 1 / 2, 4000)
    members, outsiders = rng.poisson(truth, (2, len(truth)))

    def gain(allowance):
        log_means = np.log(fitted_means(np.full(len(truth), 6.0), members, allowance, 50).mean(axis=0))
        return np.average(log_means, weights=members) - np.average(log_means, weights=outsiders)

    whole = influence.for_total(members.sum(), 1)
    assert gain(influence.for_zones(whole, 0.08 * members.sum())) < 0.045
    assert gain(influence.for_zones(whole, 0)) < influence.MOST_PER_RECORD
    assert gain(influence.Allowance(0, 0, np.inf)) > 0.07


@pytest.mark.parametrize(("answer", "scale"), [(-20.0, 10.0), (30.0, 10.0), (400.0, 100.0), (900.0, 1.0)])
def test_the_choices_near_a_noisy_answer_give_the_likelihood_of_all_counts(answer, scale):
    means, counts = np.abs(answer) * np.array([0.3, 0.8, 0.92, 1, 1.2]) + 2, np.arange(5000)
    means = means[np.abs(means - answer) < 10 * scale + 3 * np.sqrt(means)]
    exact = np.log(stats.poisson.pmf(counts, means[:, None]) @ stats.laplace.pdf(answer - counts, 0, scale))
    found = Plausible.near(np.full(len(means), answer), scale).log_evidence(means)
    assert len(means) > 1 and np.ptp(found - exact) < 0.15


# Whole fits.

MARKS = {"categorical": ["tenure"], "time": ["died"]}
# A band of five puts a zone of none 1.6 standard errors off, and 20 replicates add an sd of 0.3.
WITHIN = 3.2


def draw(real, area=AREA, **options):
    return town.fit(real, area, **options).sample(20, seed=1)


def in_2020(points):
    return points[points.died.dt.year == 2020]


@pytest.mark.slow
def test_zones_keep_their_counts_in_all_by_label_and_by_period():
    real = deaths()
    smooth, kept = draw(real, **MARKS), draw(real, zones=ZONES, **MARKS)
    assert (
        errors(real, smooth)[[TINY, EMPTY]].min() > 6 and errors(in_2020(real), in_2020(smooth))[GROWING] < -3
    )
    for part in lambda points: points, in_2020, lambda points: points[points.tenure == "owner"]:
        assert np.abs(errors(part(real), part(kept))).max() < WITHIN
    assert 1 < count(kept)[:, EMPTY].mean() < 6


POOL = town.frame(town.ORIGIN + np.random.default_rng(0).uniform(0, SIDE, (40_000, 2)))
PEOPLE = squares(3, 50).assign(people=1000).loc[lambda grid: grid.area > 0]
OVERLAPPING = gpd.GeoDataFrame(
    geometry=[*ZONES.geometry[[TOWN, SMALL, TINY]], ZONES.geometry[TOWN].buffer(300)], crs=town.CRS
)
SETTINGS = {
    "pool": {"addresses": POOL, "zones": ZONES},
    "population": {"population": (PEOPLE, "people"), "zones": ZONES},
    "layers": {"by_place": {"township": (ZONES, "name"), "block": (squares(70, 40), "name")}},
    "overlaps and gaps": {"zones": OVERLAPPING},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_counts_are_kept_on_every_support_and_by_a_stored_model(name, tmp_path):
    real, options = deaths(), SETTINGS[name]
    town.fit(real, AREA, **options).save(tmp_path / "model.geosynth")
    made = geosynth.load(tmp_path / "model.geosynth").sample(20, seed=1)
    assert np.abs(errors(real, made, options.get("zones", ZONES))).max() < WITHIN


@pytest.mark.slow
def test_counts_are_kept_across_regions():
    real = deaths()
    # Each region that reaches a zone keeps a rough count of its own part.
    assert np.abs(errors(real, draw(real, zones=ZONES, region_size=1000))).max() < WITHIN + 1.5


@pytest.mark.slow
def test_counts_are_kept_where_borders_run_along_streets():
    corners = town.ORIGIN + 600 * np.indices((3, 3)).reshape(2, -1).T
    zones = gpd.GeoDataFrame(geometry=shapely.box(*corners.T, *(corners + 600).T), crs=town.CRS)
    real, streets = streets_town.crashes(30_000), streets_town.streets()
    real = real[real.distance(streets.union_all()) > 1]
    chance = np.select([real.within(zones.geometry[4]), real.within(zones.geometry[5])], [1, 0.005], 0.07)
    real = real[np.random.default_rng(1).random(len(real)) < chance]
    fit = partial(draw, real, streets_town.AREA, streets=streets)
    assert np.abs(errors(real, fit(zones=zones), zones)).max() < WITHIN < errors(real, fit(), zones)[5]


def test_the_papers_model_is_left_as_it_is_and_says_so():
    fit = partial(town.fit, town.town(200), method="paper", knots=9, draws=4)
    plain, zoned = fit(), fit(zones=ZONES)
    assert plain.sample(2, seed=1).equals(zoned.sample(2, seed=1))
    assert any("does not keep the counts of zones" in note.text for note in zoned._fitted.notes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
def test_the_refit_learns_the_models_zones_from_its_own_half(tmp_path, monkeypatch):
    real, refits, split = deaths(counts=np.rint(MEANS / 2).astype(int)), [], holdout.Refit.calibrated
    monkeypatch.setattr(holdout.Refit, "calibrated", lambda *given: refits.append(given[0]) or split(*given))
    town.fit(real, AREA, zones=ZONES).save(tmp_path / "model.geosynth")
    stored = geosynth.load(tmp_path / "model.geosynth")
    # The frame of zones is not given again.
    geosynth.evaluate(real, stored.sample(10, seed=1), AREA, model=stored, workers=1)
    half, projection = refits[0].holdout, stored._fitted.projection
    members = town.frame(projection.from_metres(half.members.xy))
    made = np.mean([count(town.frame(projection.from_metres(one.xy)))[0] for one in half.replicates], axis=0)
    assert made[[TINY, EMPTY]].max() < 8
    assert (np.abs(made - count(members)[0]) < WITHIN * np.sqrt(made + 1)).all()


@pytest.mark.study
def test_pooled_intervals_cover_the_zones_means():
    whole = np.flatnonzero(MEANS >= 10)
    truth = np.concatenate([MEANS, MEANS * BY_YEAR[:, YEARS == 2020].ravel(), MEANS * OWNERS])
    used, covered = truth >= 10, []
    for seed in range(30):
        made = town.fit(deaths(seed), AREA, zones=ZONES, seed=seed, **MARKS).sample(10, seed=seed)
        counts = np.hstack([count(made), count(in_2020(made)), count(made[made.tenure == "owner"])])[:, used]
        pooled = geosynth.combine(counts, counts)
        covered.append((pooled.low <= truth[used]) & (truth[used] <= pooled.high))
    totals, others = np.hsplit(np.array(covered), [len(whole)])
    print(totals.mean(), others.mean(), np.mean(covered, axis=0).round(2))
    assert 0.92 < totals.mean() < 0.99 and 0.92 < others.mean() < 0.99
