"""Formulas that use the place, against statsmodels on columns that are built by hand."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import statsmodels.api as sm
import statsmodels.formula.api as smf

import geosynth
from geosynth import GeosynthWarning, InputError, regress
from tests.town import AREA, CRS, ORIGIN, town, xy

ROAD = gpd.GeoDataFrame(geometry=[shapely.LineString(ORIGIN + np.array([[0, 500], [7000, 4000]]))], crs=CRS)
STRIPS = gpd.GeoDataFrame(
    {"income": [11.0, 250, 37, 90], "use": ["farm", "homes", "farm", "works"], "age": [1.0, 2, 3, 4]},
    geometry=[
        shapely.box(*(ORIGIN + np.array([0, y])), *(ORIGIN + np.array([7000, y + 1500])))
        for y in range(0, 6000, 1500)
    ],
    crs=CRS,
)
REAL, MADE = town(300, 0), pd.concat([town(300, n).assign(replicate=n) for n in (1, 2)])
TERMS = "np.log1p(road) + income + use + height + x + y"


@pytest.fixture(scope="module")
def layers(tmp_path_factory):
    path = tmp_path_factory.mktemp("layers") / "height.tif"
    shape = {"width": 7, "height": 6, "count": 1, "dtype": "float32", "crs": CRS}
    corner = rasterio.Affine(1000, 0, ORIGIN[0], 0, -1000, ORIGIN[1] + 6000)
    with rasterio.open(path, "w", driver="GTiff", transform=corner, **shape) as raster:
        raster.write(np.tile(np.arange(7, dtype="float32") ** 3, (1, 6, 1)))
    covariates = [(STRIPS, "income"), path]
    return {"distance_to": {"road": ROAD}, "covariates": covariates, "class_covariates": (STRIPS, "use")}


def by_hand(points):
    east, north = (xy(points) - ORIGIN).T
    strip = STRIPS.iloc[(north // 1500).astype(int)]
    return pd.DataFrame(points).assign(
        road=points.distance(ROAD.geometry[0]).to_numpy(),
        income=strip.income.to_numpy(),
        use=strip.use.to_numpy(),
        height=(east // 1000) ** 3,
        x=points.geometry.x.to_numpy(),
        y=points.geometry.y.to_numpy(),
    )


def assert_as_statsmodels(table, formula, family):
    tables = REAL, *(one for _, one in MADE.groupby("replicate"))
    real, *made = (smf.glm(formula, by_hand(one), family=family).fit() for one in tables)
    estimates, variances = pd.DataFrame([f.params for f in made]), pd.DataFrame([f.bse**2 for f in made])
    pooled = geosynth.combine(estimates, variances)
    assert list(table.index) == list(pooled.index)
    np.testing.assert_allclose(table[["estimate", "std_error"]], pooled[["estimate", "std_error"]], rtol=1e-4)
    np.testing.assert_allclose(table.real, real.params, rtol=1e-4)


def test_regress_takes_distances_covariates_coordinates_and_a_family(layers):
    table = regress(f"Poisson: age ~ {TERMS}", MADE, REAL, **layers)
    assert_as_statsmodels(table, f"age ~ {TERMS}", sm.families.Poisson())


def test_the_flag_takes_the_same(layers):
    formula = f"poisson: age ~ {TERMS}"
    audit = geosynth.evaluate(REAL, MADE, AREA, numeric="age", **layers, formulas=formula, workers=1)
    assert_as_statsmodels(audit.estimates[formula], f"age ~ {TERMS}", sm.families.Poisson())


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "+proj=utm +zone=31 +datum=WGS84 +units=us-ft"])
def test_metres_are_true_in_any_crs(crs):
    formula, road = "age ~ road + x + y", {"road": ROAD}
    expected = regress(formula, MADE, REAL, distance_to=road)[1:]
    moved = regress(formula, MADE.to_crs(crs), REAL, distance_to=road)[1:]
    for column in "estimate", "real":
        np.testing.assert_allclose(moved[column], expected[column], rtol=0.003, atol=5e-5)


def test_a_curved_trend_is_right_far_from_the_origin():
    near_origin = pd.DataFrame(MADE).assign(**dict(zip("xy", (xy(MADE) - ORIGIN).T, strict=True)))
    formula = "age ~ x + y + I(x**2) + I(y**2) + x:y"
    raw, centred = (regress(formula, table)[-3:] for table in (MADE, near_origin))
    assert raw.notna().all(axis=None)
    np.testing.assert_allclose(raw[["estimate", "std_error"]], centred[["estimate", "std_error"]], rtol=1e-4)


def test_a_released_column_hides_a_coordinate_and_a_real_one_does_not():
    assert regress("y ~ 1", MADE.assign(y=MADE.age)).estimate.iloc[0] == pytest.approx(MADE.age.mean())
    with_degrees = REAL.assign(x=REAL.to_crs(4326).geometry.x)
    assert regress("x ~ 1", MADE, with_degrees).real.iloc[0] == pytest.approx(REAL.geometry.x.mean())


def test_a_row_without_a_point_is_left_out_and_the_tables_are_unchanged(layers):
    one = REAL.set_geometry(REAL.geometry.where(REAL.index >= 20))
    table = regress("age ~ use + road", iter([one]), **layers)
    pd.testing.assert_frame_equal(table, regress("age ~ use + road", [REAL[20:]], **layers))
    assert list(one.columns) == ["sex", "tenure", "age", "geometry"]


@pytest.mark.parametrize(
    ("formula", "table", "keywords", "message"),
    [
        ("age ~ sex", MADE, {"distance_to": {"sex": ROAD}}, "'sex' could be a mark or a distance"),
        ("age ~ sex", MADE, {"covariates": (STRIPS, "age")}, "'age' could be a mark or a covariate"),
        ("age ~ income", MADE, {"covariates": (STRIPS[:1], "income")}, "has no value at"),
        ("age ~ road", pd.DataFrame(MADE), {"distance_to": {"road": ROAD}}, "GeoDataFrame with a CRS"),
        ("age ~ x", MADE.set_crs(None, allow_override=True), {}, "GeoDataFrame with a CRS"),
        ("age ~ x", MADE.set_geometry(MADE.buffer(5)), {}, "one point in each row"),
        ("age ~ road", MADE, {}, "no column 'road'"),
        ("poisson: age ~ 1", MADE, {"family": "binomial"}, "names another"),
        ("gamma: age ~ 1", MADE, {}, "no family 'gamma'"),
    ],
)
def test_what_is_unclear_is_refused(formula, table, keywords, message):
    with pytest.raises(InputError, match=message):
        regress(formula, table, **keywords)


def test_a_colon_in_a_formula_is_no_family():
    table = regress("Q('a:b') ~ sex:tenure", MADE.assign(**{"a:b": MADE.age}))
    pd.testing.assert_frame_equal(table, regress("gaussian: age ~ sex:tenure", MADE))


def test_the_flag_refuses_a_distance_named_as_a_mark_and_prefers_a_mark_to_a_covariate():
    options = {"numeric": "age", "formulas": "age ~ 1", "workers": 1}
    with pytest.raises(InputError, match=r"'age' .* a mark"):
        geosynth.evaluate(REAL, MADE, AREA, distance_to={"age": ROAD}, **options)
    with pytest.warns(GeosynthWarning, match="'age' is the released column"):
        audit = geosynth.evaluate(REAL, MADE, AREA, covariates=(STRIPS, "age"), **options)
    assert audit.estimates["age ~ 1"].real.iloc[0] == pytest.approx(REAL.age.mean())
