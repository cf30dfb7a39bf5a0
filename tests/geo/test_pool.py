import numpy as np
import pytest
import shapely

from tests.cases import as_table, at, in_degrees, layer, refusal, said, scatter, study

XY = scatter(2000)
POOL = layer(shapely.points(XY))
POINTS = POOL[:200]


def sort(xy):
    return xy[np.lexsort(xy.T[::-1])]


@pytest.mark.parametrize("crs", [POOL.crs, 4326])
def test_addresses_keep_their_bits_and_lose_their_order(crs):
    addresses = POOL.to_crs(crs)
    pool, backwards = (study(addresses[:200], addresses=given).pool for given in (addresses, addresses[::-1]))
    np.testing.assert_array_equal(sort(pool.source_xy), sort(addresses.get_coordinates().to_numpy()))
    np.testing.assert_array_equal(pool.source_xy, backwards.source_xy)
    assert (pool.weights == 1).all()


def test_addresses_in_another_crs_or_in_a_table():
    for addresses in (POOL.to_crs(3857), in_degrees(POOL), as_table(POOL)):
        pool = study(POINTS, addresses=addresses).pool
        np.testing.assert_allclose(sort(pool.source_xy.round(2)), sort(XY), rtol=0, atol=0.005)


def test_buildings_stand_for_a_point_inside_them():
    courtyards = POOL.buffer(6).difference(POOL.buffer(3))
    pool = study(POINTS, addresses=courtyards).pool
    assert len(pool.xy) == len(POOL)
    assert len(set(shapely.STRtree(courtyards).query(shapely.points(pool.xy), "within")[0])) == len(POOL)


def test_bad_weights_and_addresses_outside_are_counted(tmp_path):
    xy = np.concatenate([XY, at((-50, 0), (-60, 0))])
    weights = xy[:, 0] - 400_000
    weights[:3] = 0, -1, np.nan
    layer(shapely.points(xy), dwellings=weights).to_file(tmp_path / "pool.gpkg")
    found = study(POINTS, addresses=f"{tmp_path / 'pool.gpkg'}:Dwellings")
    np.testing.assert_array_equal(found.pool.weights, found.pool.xy[:, 0] - 400_000)
    assert "1,997 of 2,002 addresses" in said(found)
    assert "outside the study area: 2; no positive weight: 3" in said(found)
    assert "None of the addresses" in refusal(POINTS, addresses=(POOL.assign(size=0), "size"))


@pytest.mark.parametrize(
    "addresses",
    [
        POINTS,
        POOL[:240],
        POINTS.translate(4, -3).to_crs(4326),
        POOL.iloc[[*range(200), *[300] * 2000]],
        layer(shapely.points(np.concatenate([XY[:200], XY + 9000]))),
        (POOL.assign(size=[1] * 200 + [1e-6] * 1800), "size"),
    ],
    ids=["same", "padded", "moved", "one decoy repeated", "decoys outside", "weightless decoys"],
)
def test_a_pool_that_is_the_records_is_refused(addresses):
    assert "little more than the confidential points" in refusal(POINTS, addresses=addresses)


def test_a_half_full_pool_is_allowed_with_a_warning():
    assert "50%" in said(study(POINTS, addresses=POOL[:400]), warning=True)
    assert not study(POINTS, addresses=POOL).notes


def test_records_far_from_any_address_are_kept():
    west = POOL[XY[:, 0] < at((2000, 0))[0, 0]]
    far = (POINTS.distance(west.union_all()) > 100).sum()
    found = study(POINTS, addresses=west)
    assert len(found.records) == 200
    assert f"{far} records" in said(found, warning=True)


def test_with_no_area_the_pool_alone_draws_one():
    first, second = (study(points, area=None, addresses=POOL) for points in (POINTS, POOL[500:520]))
    assert first.area.equals(second.area)
    assert len(first.pool.xy) == len(POOL)
