"""Counts and rates by polygon, against counts made by hand and intervals from a textbook."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

import geosynth
from geosynth.audit.combining import combine_counts
from geosynth.cli import main
from tests import town
from tests.io.write.qgis import validate

pytestmark = pytest.mark.filterwarnings("error::geosynth.GeosynthWarning")


def strip(west, east):
    return shapely.box(*(town.ORIGIN + np.array([west, 0])), *(town.ORIGIN + np.array([east, 6000])))


ZONES = gpd.GeoDataFrame(
    {"GEOID": ["007", "=1+1", "9"], "people": [1000, 4000, 0]},
    geometry=[strip(0, 2000), strip(2000, 7000), strip(8000, 9000)],
    crs=town.CRS,
)
NAMED = ZONES, "GEOID"


def replicate(number):
    days = np.random.default_rng(number).integers(730, size=300)
    died = pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D")
    return town.town(300, number).assign(died=died, replicate=number)


SYNTHETIC = pd.concat(map(replicate, range(1, 5)), ignore_index=True)


def test_counts_by_zone_label_and_year_are_those_of_a_spatial_join():
    before = SYNTHETIC.copy()
    table = geosynth.tabulate(SYNTHETIC, NAMED, by=["sex", "died"])
    assert list(table.columns) == ["GEOID", "sex", "died", "count", "low", "high", "geometry"]
    joined = SYNTHETIC.sjoin(ZONES)
    by_hand = joined.groupby(["GEOID", "sex", joined.died.dt.year]).size() / 4
    counts = table.set_index(["GEOID", "sex", "died"])["count"]
    assert len(table) == 12 and counts[counts > 0].to_dict() == by_hand.to_dict()
    assert table.geometry[table.GEOID == "9"].geom_equals(ZONES.geometry[2]).all()
    assert geosynth.tabulate(SYNTHETIC, NAMED, by="died:month").died.iloc[[0, 23]].tolist() == [
        "2021-01",
        "2022-12",
    ]
    pd.testing.assert_frame_equal(SYNTHETIC, before)


def test_the_zones_keep_their_own_crs_and_those_of_one_name_are_one():
    halves = gpd.GeoDataFrame({"name": ["a", "b", "a"]}, geometry=ZONES.segmentize(50), crs=town.CRS)
    table = geosynth.tabulate(SYNTHETIC, (halves.to_crs(4326), "name"))
    assert table.crs == "EPSG:4326" and table.geometry[0].geom_type == "MultiPolygon"
    assert table["count"].tolist() == geosynth.tabulate(SYNTHETIC, ZONES)["count"].tolist()[:2]


def test_a_point_on_a_border_counts_once_and_one_in_two_zones_twice():
    points = town.frame(town.ORIGIN + np.array([[2000, 100]] * 5 + [[2500, 100]] * 7))
    assert geosynth.tabulate([points], ZONES)["count"].tolist() == [5, 7, 0]
    nested = gpd.GeoDataFrame(geometry=[strip(0, 7000), strip(2400, 2600)], crs=town.CRS)
    assert geosynth.tabulate([points], nested)["count"].tolist() == [12, 7]


def test_a_missing_label_has_rows_of_its_own_and_points_in_no_zone_are_told():
    gaps = SYNTHETIC.assign(sex=SYNTHETIC.sex.where(SYNTHETIC.age < 60))
    table = geosynth.tabulate(gaps, NAMED, by="sex")
    assert table["count"].sum() == 300 and table["count"][table.sex.isna()].sum() == gaps.sex.isna().sum() / 4
    with pytest.warns(geosynth.GeosynthWarning, match="In no zone, and so not counted: .* of the 1,200 rows"):
        geosynth.tabulate(SYNTHETIC, ZONES[:1])


def test_a_filter_that_may_have_emptied_a_replicate_is_warned_of():
    with pytest.warns(geosynth.GeosynthWarning, match="counts are too high"):
        geosynth.tabulate(SYNTHETIC[:3], ZONES)
    assert geosynth.tabulate([SYNTHETIC[:30], SYNTHETIC[:0]], ZONES)["count"].sum() == 15


def test_replicates_that_agree_give_garwoods_exact_interval():
    counts = np.tile([0, 4, 10, 1000], (5, 1))
    table = combine_counts(counts, counts, "reiter", 0.9)
    np.testing.assert_allclose(table.high, chi2.ppf(0.95, 2 * counts[0] + 2) / 2, rtol=1e-6)
    np.testing.assert_allclose(table.low, [0, *chi2.ppf(0.05, 2 * counts[0, 1:]) / 2], rtol=1e-6)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 30), min_size=2, max_size=10), st.sampled_from(["reiter", "private", "raab"]))
def test_an_interval_holds_its_count_and_is_the_rules_own_when_that_is_large(counts, rule):
    counts = np.array(counts)[:, None]
    ((count, low, high),) = combine_counts(counts, counts, rule, 0.95).to_numpy()
    assert 0 <= low <= count == pytest.approx(counts.mean()) and count < high < np.inf
    large = 10**8 + 1000 * counts
    ours, usual = combine_counts(large, large, rule, 0.95), geosynth.combine(large, large, rule=rule)
    assert (ours.high - ours.low)[0] == pytest.approx((usual.high - usual.low)[0], rel=0.01)


def test_a_release_is_counted_by_its_own_rule_and_its_own_units():
    def width(frame, **options):
        table = geosynth.tabulate(frame, ZONES, **options)
        return (table.high - table.low)[0]

    fours = SYNTHETIC.assign(home=SYNTHETIC.index).loc[SYNTHETIC.index.repeat(4)]
    fours.attrs["cluster"] = "home"
    assert width(fours) == pytest.approx(4 * width(SYNTHETIC)) and width(fours, cluster=False) < width(fours)
    private = SYNTHETIC.copy()
    private.attrs["combining_rule"] = "private"
    assert width(private) == width(SYNTHETIC, rule="private") > 1.3 * width(SYNTHETIC)
    with pytest.warns(geosynth.GeosynthWarning, match="gives no interval"):
        assert geosynth.tabulate(private[:300], ZONES)[["low", "high"]].isna().all(axis=None)
    with pytest.warns(geosynth.GeosynthWarning) as told:
        geosynth.tabulate(private[:300], ZONES[:1])
    assert any("In no zone" in str(one.message) for one in told)


@pytest.mark.parametrize("population", ["people", (ZONES, "people")])
def test_rates_take_the_people_of_each_zone(population):
    table = geosynth.tabulate(SYNTHETIC, NAMED, population=population, per=1000)
    assert table.population.tolist() == [1000, 4000, 0]
    expected = table[["count", "low", "high"]].to_numpy() / [[1], [4], [np.nan]]
    np.testing.assert_allclose(table[["rate", "rate_low", "rate_high"]], expected)


def test_rates_by_label_take_that_labels_people_however_it_is_spelt():
    people = pd.DataFrame(
        [
            (7, "Female ", "young", 100),
            (7, "FEMALE", "old", 50),
            (7, "male", "old", 400),
            (9, "male", "old", 8),
            (9, "male", "young", None),
        ],
        columns=["geoid", "Sex", "band", "n"],
    )
    with pytest.warns(geosynth.GeosynthWarning, match="No population was found for 4 rows"):
        table = geosynth.tabulate(SYNTHETIC, NAMED, by="sex", population=(people, "n"))
    assert table.population[:2].tolist() == [150, 400] and table.rate[2:].isna().all()
    assert table.rate[0] == pytest.approx(table["count"][0] / 150 * 100_000)


def test_people_by_year_under_another_name_are_not_added_up_silently():
    people = pd.concat([pd.DataFrame(ZONES[["GEOID", "people"]]).assign(year=year) for year in (2021, 2022)])
    with pytest.warns(geosynth.GeosynthWarning, match="no column 'died'.* rename their column"):
        geosynth.tabulate(SYNTHETIC, NAMED, by="died", population=(people, "people"))
    named = people.rename(columns={"year": "died"}), "people"
    assert geosynth.tabulate(SYNTHETIC, NAMED, by="died", population=named).population[0] == 1000


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "sexx"}, "Did you mean 'sex'"),
        ({"by": "died:decade"}, "year, month or week"),
        ({"by": "sex:year"}, "cannot be read as dates"),
        ({"by": ["sex", "sex"]}, "two columns called 'sex'"),
        ({"by": "replicate"}, "cannot be counted by"),
        ({"by": 7}, "names of columns"),
        ({"per": 0}, "above zero"),
        ({"level": 95}, "between 0 and 1"),
        ({"population": "pop"}, "no column 'pop' in the zones"),
        ({"population": ZONES}, "Name the population's column"),
        ({"population": (ZONES[["people"]], "people")}, "needs the zones' names"),
        ({"population": (ZONES.assign(people=-9), "people")}, "counts of people"),
        ({"population": (ZONES.assign(GEOID=list("abc")), "people")}, "No row of the population matches"),
        ({"population": (ZONES.assign(people="1.234"), "people")}, "no mark between thousands"),
        ({"zones": ZONES[2:]}, "No synthetic point lies in any"),
        ({"zones": SYNTHETIC}, "no polygons"),
        ({"synthetic": SYNTHETIC.drop(columns="replicate")}, "needs a `replicate`"),
        ({"synthetic": SYNTHETIC[:0]}, "no synthetic records"),
        ({"synthetic": pd.DataFrame(SYNTHETIC.drop(columns="geometry"))}, "GeoDataFrame with a CRS"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(options, words):
    with pytest.raises(geosynth.InputError, match=words):
        geosynth.tabulate(**{"synthetic": SYNTHETIC, "zones": NAMED, **options})


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "release/public").mkdir(parents=True)
    SYNTHETIC.to_file("release/public/synthetic.gpkg", layer="synthetic")
    ZONES.to_file("zones.gpkg")
    ZONES[["GEOID", "people"]].to_csv("people.csv", index=False)
    return ["tabulate", "release", "zones.gpkg:GEOID", "--by", "sex,died:year"]


def test_the_command_writes_the_same_table(files):
    expected = geosynth.tabulate(SYNTHETIC, NAMED, by="sex,died", population="people", per=10)
    assert main([*files, "--population", "people", "--per", "10", "--out", "rates.gpkg"]) == 0
    assert main([*files, "--population", "people.csv:people", "--per", "10", "--out", "rates.csv"]) == 0
    layer, text = gpd.read_file("rates.gpkg", layer="counts"), pd.read_csv("rates.csv", dtype={"GEOID": str})
    for table in layer, text:
        np.testing.assert_allclose(table.iloc[:, 2:10], expected.iloc[:, 2:10].astype(float))
    assert layer.geom_equals(expected.geometry).all()
    assert text.GEOID.unique().tolist() == ["007", "'=1+1", "9"]


def test_a_zone_without_any_area_keeps_its_row(files):
    flat = shapely.Polygon([town.ORIGIN, town.ORIGIN + 1, town.ORIGIN + 2])
    ZONES.set_geometry([*ZONES.geometry[:2], flat], crs=town.CRS).to_file("zones.gpkg")
    assert main([*files[:3], "--out", "counts.gpkg"]) == 0
    assert gpd.read_file("counts.gpkg", layer="counts")["count"].tolist()[2] == 0


def test_gdal_finds_nothing_wrong_with_the_layer(files, tmp_path):
    assert main([*files, "--out", "counts.gpkg"]) == 0
    assert "SYNTHETIC" in validate(tmp_path / "counts.gpkg")


@pytest.mark.parametrize("out", ["zones.gpkg", "people.csv", "release/public/synthetic.gpkg", "table.xlsx"])
def test_the_command_never_writes_over_an_input(files, out, tmp_path):
    def everything():
        return {file: file.read_bytes() for file in tmp_path.rglob("*.*")}

    before = everything()
    assert main([*files, "--population", "people.csv:people", "--out", out, "--overwrite"]) == 2
    assert everything() == before
