"""Maps of relative risk against the simulators' truth, and against the posterior worked out by hand."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import shapely
from scipy.special import expit

import geosynth
from geosynth.pipeline import rasters
from geosynth.pipeline.pixels import NODES_AROUND
from geosynth.pipeline.surfaces import posterior_maps
from tests import streets_town, town
from tests.town import ORIGIN

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

SQUARE = town.AREA.set_geometry([shapely.box(*ORIGIN, *(ORIGIN + 4000))], crs=town.CRS)
SPOT, RADIUS = ORIGIN + 2000, 450


def written(model, folder):
    """Each raster's bands by name, and the pixels' centres."""
    assert not rasters.write_surfaces(folder, model._fitted, model._maps)
    found = {}
    for path in folder.glob("*.tif"):
        with rasterio.open(path) as raster:
            found[path.stem] = dict(zip(raster.descriptions, raster.read(), strict=True))
            xy = np.column_stack(raster.xy(*np.indices(raster.shape).reshape(2, -1))).reshape(
                *raster.shape, 2
            )
    return found, xy


def steepest(ratio, quantile=1.0):
    """The step in the logarithm from a pixel to the next."""
    return np.nanquantile(np.abs(np.diff(np.log(ratio))), quantile)


def by_pixel(found, group):
    """The relative risk of each pixel's own records."""
    own, every = found["intensity"][group], found["intensity"]["all"]
    return own / np.where(every > 0, every, np.nan) * np.nansum(every) / np.nansum(own)


@pytest.fixture(scope="module")
def homes():
    return town.fit(town.town(2000), categorical=["sex", "tenure"], draws=40)


@pytest.fixture(scope="module")
def crashes():
    streets = (streets_town.streets(), "kind")
    return town.fit(streets_town.crashes(), streets_town.AREA, streets=streets, **streets_town.MARKS)


@pytest.mark.parametrize("regions", [{}, pytest.param({"region_size": 700}, marks=pytest.mark.slow)])
def test_one_labels_relative_risk_is_the_true_one(homes, regions, tmp_path):
    real = town.town(2000)
    model = town.fit(real, categorical=["sex", "tenure"], **regions) if regions else homes
    assert (len(model._fitted.process.regions) > 1) == bool(regions)
    found, xy = written(model, tmp_path)
    risk, chance = found["relative_risk_by_label"], found["exceedance_by_label"]
    assert list(risk) == list(chance) == ["sex = female", "sex = male", "tenure = owner", "tenure = renter"]
    weight, share = np.nan_to_num(found["intensity"]["all"]), (real.tenure == "owner").mean()
    truth = expit((xy[..., 0] - ORIGIN[0] - 2500) / 1000) / share

    def mean(values, where=True):
        return np.average(np.nan_to_num(values), weights=weight * where)

    assert mean(np.abs(risk["tenure = owner"] - truth)) < 0.16 < 0.4 < mean(np.abs(1 - truth))
    assert mean(np.abs(risk["sex = female"] - 1)) < 0.09
    owner = chance["tenure = owner"]
    assert mean(owner, truth < 0.5) < 0.05 and mean(owner, truth > 1.6) > 0.95
    whole = (share * risk["tenure = owner"] + (1 - share) * risk["tenure = renter"])[weight > 0]
    np.testing.assert_allclose(whole, 1, atol=1e-3)
    assert np.isfinite(owner[weight > 0]).all()
    assert np.isnan(owner[shapely.contains_xy(town.LAKE.buffer(-30), xy[..., 0], xy[..., 1])]).all()


@pytest.mark.parametrize(
    ("name", "label", "groups"),
    [("homes", "sex = male", [2, 3]), pytest.param("crashes", "mode = walker", [1], marks=pytest.mark.slow)],
)
def test_an_exceedance_is_the_posterior_probability_of_the_ratio_that_is_mapped(name, label, groups, request):
    """Each site's weight on a pixel is worked out densely, and then the ratio in every draw."""
    model = request.getfixturevalue(name)
    maps, process = model._maps, model._fitted.process
    (region,), risks, shares = process.regions, maps.of_labels, process.groups.mean_shares()
    some, nodes = np.linspace(0, len(risks.pixels) - 1, 150).astype(int), region.domain.mesh.xy
    distance = np.linalg.norm(nodes[:, None] - nodes, axis=2)
    kernel = (1 - (distance / np.sort(distance)[:, [NODES_AROUND - 1]]) ** 2).clip(min=0) ** 2
    at_pixels = region.domain.mesh.interpolation(maps.pixels.centres(risks.pixels[some]))
    weights, own, every = (region.domain.interpolation @ (at_pixels @ kernel).T).T, [], []
    for draw in range(process.specification.length.draws):
        expected = region.expected(draw)
        by_site = expected.by_row[expected.quadrature.row] * expected.share[:, None].astype(float)
        around = weights @ (by_site / by_site.sum(axis=0) * shares)
        own.append(around[:, groups].sum(axis=1) / shares[groups].sum())
        every.append(around.sum(axis=1))
    np.testing.assert_allclose(risks.ratio(label)[some], np.sum(own, 0) / np.sum(every, 0), rtol=1e-3)
    ratios, chance = np.divide(own, every), risks.exceedance(label)[some]
    assert ((ratios > 1.0001).mean(axis=0) <= chance).all() and (
        chance <= (ratios > 0.9999).mean(axis=0)
    ).all()
    assert ((chance > 0) & (chance < 1)).any()


@pytest.mark.slow
def test_streets_give_no_speckle_and_leave_the_intensity_on_them(crashes, tmp_path):
    """Drivers crash at junctions and walkers between them, alike all over town. The field is for walkers."""
    found, xy = written(crashes, tmp_path)
    town_, field = (
        ((xy > ORIGIN) & (xy < ORIGIN + 2100)).all(axis=2),
        shapely.contains_xy(streets_town.FIELD, xy[..., 0], xy[..., 1]),
    )
    real, every = streets_town.crashes(), found["intensity"]["all"]
    in_town = real[~real.within(streets_town.FIELD)]
    truth = (in_town["mode"] == "walker").mean() / (real["mode"] == "walker").mean()
    for risk in found["relative_risk"]["walker"], found["relative_risk_by_label"]["mode = walker"]:
        assert np.abs(risk[town_] - truth).mean() < 0.15 and np.median(risk[field]) > 1.6
        assert steepest(np.where(town_, risk, np.nan), 0.95) < 0.1
    assert steepest(by_pixel(found, "walker"), 0.95) > 0.5
    assert np.isfinite([found["exceedance"]["walker"][town_], found["marks"]["age"][town_]]).all()
    assert (every[town_] == 0).mean() > 0.3
    assert np.nansum(every) * crashes._maps.pixels.side**2 / 1e6 == pytest.approx(len(real), rel=1e-4)


@pytest.mark.slow
def test_a_hot_spot_keeps_its_height_and_loses_its_rim(tmp_path):
    rng = np.random.default_rng(0)
    xy = ORIGIN + rng.uniform(0, 4000, (3000, 2))
    ill = rng.random(len(xy)) < np.where(np.hypot(*(xy - SPOT).T) < RADIUS, 0.7, 0.1)
    model = town.fit(town.frame(xy, state=np.where(ill, "ill", "well")), SQUARE, categorical=["state"])
    found, at = written(model, tmp_path)
    risk, distance = found["relative_risk"]["ill"], np.linalg.norm(at - SPOT, axis=2)
    assert steepest(risk) < 0.4 * steepest(by_pixel(found, "ill"))
    assert risk[distance < RADIUS / 2].mean() == pytest.approx(0.7 / ill.mean(), rel=0.3)
    assert np.nanmean(risk[distance > 2 * RADIUS]) == pytest.approx(0.1 / ill.mean(), rel=0.35)


def test_gaps_between_addresses_are_mapped_and_a_lake_is_not(tmp_path):
    rng, lake = np.random.default_rng(0), shapely.Point(SPOT).buffer(1000)
    xy = ORIGIN + rng.uniform(0, 4000, (12_000, 2))
    pool = town.frame(xy[~shapely.contains_xy(lake, xy)])
    real = pool.head(300).assign(sex=rng.choice(["female", "male"], 300))
    found, at = written(town.fit(real, SQUARE, addresses=pool, categorical=["sex"]), tmp_path)
    risk, distance = found["relative_risk_by_label"]["sex = male"], np.linalg.norm(at - SPOT, axis=2)
    land = (distance > 1100) & (distance < 1900)
    assert np.isfinite(risk[land]).all() and (found["intensity"]["all"][land] == 0).any()
    assert np.isnan(risk[distance < 500]).all()


@pytest.mark.parametrize("marks", [{}, {"categorical": ["kind"]}])
def test_without_labels_to_compare_there_is_no_relative_risk(marks, tmp_path):
    model = town.fit(town.town(100).assign(kind="one"), **marks)
    assert set(written(model, tmp_path)[0]) == {"intensity", "intensity_sd"}
    with pytest.raises(geosynth.InputError, match="no mark has labels to compare"):
        model.plot_relative_risk("one")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper-v2", "private-v2", "private-streets-v2", "regions-v2", "linked-v3"])
def test_every_kind_of_model_has_maps_by_label(name):
    maps = posterior_maps(geosynth.load(Path(__file__).parents[1] / "promises" / f"{name}.geosynth")._fitted)
    risks, filled = maps.of_labels, np.isin(maps.of_labels.pixels, maps.filled)
    assert len(risks.bands) > 1 and filled.sum() == len(maps.filled)
    for label in risks.bands:
        assert np.average(risks.ratio(label)[filled], weights=maps.mean[:, 0]) == pytest.approx(1, abs=0.1)
