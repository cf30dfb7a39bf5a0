"""Address pools, population layers and covariates."""

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

import geosynth
from tests.model.test_synthesis import pair_ratio
from tests.town import CRS, ORIGIN, fit, frame, places, shared, xy

METHODS = pytest.mark.parametrize("options", [{}, {"method": "paper", "knots": 16}], ids=["default", "paper"])
# With 20 replicates, the ratio of synthetic to real close pairs varies by about 0.03.
PAIR_TOLERANCE = 0.14


def as_set(points):
    return set(map(tuple, xy(points)))


@METHODS
def test_a_pool_is_not_counted_twice(options):
    rng = np.random.default_rng(1)
    pool = frame(places(rng, 18_000), owner="a name").to_crs("EPSG:4326")
    real = pool.sample(2400, random_state=rng)[["geometry"]]
    made = fit(real, addresses=pool, **options).sample(20, seed=1)
    assert list(made.columns) == ["replicate", "geometry"]
    assert as_set(made) <= as_set(pool)
    assert not made.duplicated().any()  # the real records share no address, so neither do these
    ratio = pair_ratio(made.to_crs(CRS), real.to_crs(CRS), np.array([200, 500, 1000]))
    np.testing.assert_allclose(ratio, 1, atol=PAIR_TOLERANCE)


@METHODS
def test_san_francisco_pool_keeps_k(options):
    pool, area = (gpd.read_file(shared("san_francisco") / name) for name in ("addresses.gpkg", "area.gpkg"))
    real = pool.sample(2000, random_state=np.random.default_rng(1))
    made = fit(real, area, addresses=pool, **options).sample(20, seed=1)
    np.testing.assert_allclose(pair_ratio(made, real, np.array([200, 500, 1000])), 1, atol=PAIR_TOLERANCE)


def test_dwellings_weight_the_addresses():
    rng = np.random.default_rng(2)
    pool = frame(places(rng, 4000), dwellings=rng.choice([1, 20], 4000, p=[0.9, 0.1]))
    real = pool.sample(700, weights="dwellings", replace=True, random_state=rng)[["geometry"]]
    model = fit(real, addresses=(pool, "dwellings"))
    made, towers = model.sample(10, seed=1), as_set(pool[pool.dwellings == 20])
    share = np.mean([tuple(point) in towers for point in xy(made)])
    assert share == pytest.approx(20 * len(towers) / pool.dwellings.sum(), abs=0.04)
    assert made.duplicated().any()
    assert (
        not fit(real, addresses=(pool, "dwellings"), replacement="without")
        .sample(3, seed=1)
        .duplicated()
        .any()
    )


def test_a_pool_of_the_records_themselves_is_refused():
    real = frame(places(np.random.default_rng(3), 300))
    with pytest.raises(geosynth.InputError, match="addresses"):
        fit(real, addresses=real)


def stripes(width=150):
    """North-south stripes, far finer than a few hundred records could reveal."""
    west = np.arange(0, 7200, width)
    boxes = shapely.box(ORIGIN[0] + west, ORIGIN[1], ORIGIN[0] + west + width, ORIGIN[1] + 6000)
    return gpd.GeoDataFrame({"odd": np.arange(len(west)) % 2}, geometry=boxes, crs=CRS)


def is_odd(points, width=150):
    return (points.geometry.x - ORIGIN[0]) // width % 2 == 1


@METHODS
def test_nobody_is_placed_where_nobody_lives(options):
    real = frame(places(np.random.default_rng(4), 700))
    made = fit(
        real[is_odd(real)], population=(stripes().assign(people=lambda t: 40 * t.odd), "people"), **options
    )
    assert is_odd(made.sample(5, seed=1)).all()


@pytest.mark.slow
@METHODS
@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("kind", ["raster", "classes"])
def test_covariates_enter_the_intensity_the_groups_and_the_marks(options, kind, tmp_path):
    # The paper's cells are about 50 m wide, and blur the edges of stripes that are not much wider.
    rng, width = np.random.default_rng(5), 400
    real = frame(places(rng, 1400))
    real = real[is_odd(real, width) | (rng.random(len(real)) < 0.3)]
    odd = is_odd(real, width).to_numpy()
    real = real.assign(price=rng.normal(100 + 30 * odd, 10), flat=rng.random(len(real)) < 0.2 + 0.5 * odd)
    if kind == "classes":
        layer = {"class_covariates": [(stripes(width), "odd")]}
    else:
        layer, grid = (
            {"covariates": [tmp_path / "odd.tif"]},
            rasterio.Affine(width, 0, ORIGIN[0], 0, -6000, ORIGIN[1] + 6000),
        )
        with rasterio.open(tmp_path / "odd.tif", "w", "GTiff", 48, 1, 1, CRS, grid, "float32") as raster:
            raster.write(np.arange(48)[None] % 2, 1)
    made = fit(real, categorical=["flat"], numeric=["price"], **layer, **options).sample(20, seed=1)
    made_gap, real_gap = (
        one.groupby(is_odd(one, width))[["price", "flat"]].mean().diff().iloc[1] for one in (made, real)
    )
    assert is_odd(made, width).mean() == pytest.approx(odd.mean(), abs=0.07)
    assert made_gap.price > 0.7 * real_gap.price and made_gap.flat > 0.6 * real_gap.flat


def test_crowded_addresses_are_not_drained_and_a_patched_pool_is_refused():
    rng = np.random.default_rng(6)
    pool = frame(places(rng, 6000))
    west = pool.geometry.x < ORIGIN[0] + 1500
    real = pool[rng.random(len(pool)) < np.where(west, 0.6, 0.05)]
    made = [fit(real, addresses=pool, replacement=how).sample(20, seed=1) for how in ("with", "without")]
    shares = [(one.geometry.x < ORIGIN[0] + 1500).mean() for one in made]
    # Some addresses expect more than one record, which no weights can give them.
    assert shares[1] == pytest.approx(shares[0], abs=0.045)
    with pytest.raises(geosynth.InputError, match="In part of the area"):
        fit(real, addresses=pool[~west | pool.index.isin(real.index)])
