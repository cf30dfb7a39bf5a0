"""Detail goes where the evidence is: the price, the weights of small groups, and hot spots."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

from geosynth.model.locations import intensity
from geosynth.model.locations.scans import Scan
from geosynth.protection import influence
from tests.town import CRS, ORIGIN, fit, frame, xy

SQUARE = gpd.GeoDataFrame(geometry=[shapely.box(*ORIGIN, *(ORIGIN + 6000))], crs=CRS)
GRID = 100.0 * np.indices((25, 25)).reshape(2, -1).T


def test_a_label_without_a_cluster_seldom_shows_one():
    rng, scan = np.random.default_rng(0), Scan(GRID, np.full(len(GRID), 6.0))
    shown = [len(scan.hot_spots(rng.binomial(6, 0.3, len(GRID)).astype(float))) > 0 for _ in range(200)]
    # At the stated 5%, 25 or more have a chance of 3e-5.
    assert sum(shown) < 25


def test_two_clusters_side_by_side_get_a_disc_each_and_a_handful_of_cases_none():
    first, second = (np.hypot(*(GRID - centre).T) < 150 for centre in ([900, 1200], [1500, 1200]))
    scan = Scan(GRID, np.full(len(GRID), 6.0))
    discs = scan.hot_spots(np.where(first | second, 4.0, 0.3)).astype(bool)
    assert sorted([(disc & first).sum(), (disc & second).sum(), disc.sum()] for disc in discs) == [
        [0, 8, 8],
        [8, 0, 8],
    ]
    assert not len(scan.hot_spots(1.0 * first))


def test_the_smallest_meshes_have_no_discs():
    for nodes in 1, 3:
        assert Scan(GRID[:nodes], np.full(nodes, 50.0)).hot_spots(np.arange(nodes) * 20.0).shape == (0, nodes)


def excess_kept():
    """Among 4,000 records, one in twenty is a case; but every second of the 120 nearest the middle is."""
    places = np.random.default_rng(1).uniform(0, 6000, (4000, 2))
    places = places[np.argsort(np.hypot(*(places - 3000).T))]
    rank, radius = np.arange(4000), np.hypot(*(places[119] - 3000))
    real = frame(ORIGIN + places, case=rank % np.where(rank < 120, 2, 20) == 0)
    made = fit(real, SQUARE, categorical=["case"]).sample(20, seed=1)
    return (made.case[np.hypot(*(xy(made) - ORIGIN - 3000).T) <= radius].mean() - 0.05) / 0.45


@pytest.mark.slow
def test_a_well_evidenced_cluster_is_kept_by_its_hot_spot(monkeypatch):
    kept = excess_kept()
    monkeypatch.setattr(intensity, "_hot_spots", lambda data: [])
    assert 1.15 > kept > max(0.7, excess_kept())


@pytest.mark.slow
def test_the_price_takes_most_from_a_field_that_has_nothing_to_learn(monkeypatch):
    def parameters():
        rng = np.random.default_rng(2)
        places = rng.uniform(0, 6000, (3000, 2))
        east = rng.random(3000) < 0.5 + 0.45 * np.sin(places[:, 0] / 500)
        labels = {"patterned": east, "random": rng.integers(6, size=3000)}
        real = frame(ORIGIN + places, **labels)
        models = (fit(real, SQUARE, categorical=[name]) for name in labels)
        return np.array([model._fitted.process.regions[0].intensity.split.parameters for model in models])

    priced = parameters()
    monkeypatch.setattr(influence, "PRICE", 0)
    patterned, random = priced / parameters()
    assert random < patterned < 0.9


@pytest.mark.parametrize(
    ("counts", "weights"),
    [([900, 150, 3, 0], [1, 1 / 2, 1 / 100, 1 / 300]), ([40, 40, 10], [1, 1, 1 / 4]), ([7], [1])],
)
def test_only_groups_that_are_small_in_their_file_weigh_less(counts, weights):
    assert influence.group_weights(np.array(counts)) == pytest.approx(weights)


def test_a_weighted_group_keeps_its_share_of_the_intensity():
    places = ORIGIN + np.random.default_rng(3).uniform(0, 6000, (1500, 2))
    model = fit(frame(places, rare=np.arange(1500) < 100), SQUARE, categorical=["rare"], draws=40)
    region = model._fitted.process.regions[0]
    assert np.mean([region.expected(draw).by_group() for draw in range(40)], axis=0) == pytest.approx(
        [1400, 100], rel=0.15
    )
