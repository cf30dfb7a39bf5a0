"""`--linked` from end to end: what a release holds, and the options that it works with."""

import json
import re
import sqlite3
import zipfile
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import shapely
import statsmodels.formula.api as smf
from geopandas.testing import assert_geodataframe_equal
from scipy import stats

import geosynth
from geosynth.cli import main
from tests import town
from tests.chance import FALSE_ALARM

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
HOMES = 300
MEMBERS = town.members(HOMES)
LINKED = {**town.MARKS, "linked": "household"}
QUICK = {**LINKED, "draws": 4, "finest_scale": 1000}
FLAGS = "--categorical sex,tenure --numeric age --linked household --workers 1"


def units(synthetic, count=HOMES):
    """A row for each unit, once it is seen that they are whole."""
    rows = synthetic.assign(x=synthetic.geometry.x, y=synthetic.geometry.y)
    grouped = rows.groupby("household")
    assert rows.columns[0] == "household" and rows.household.dtype.kind == "i" and rows.household.min() >= 1
    assert (grouped[["replicate", "x", "y", "tenure"]].nunique() == 1).all(axis=None)
    assert (rows.household != rows.household.shift()).sum() == grouped.ngroups
    found = rows.drop_duplicates("household").assign(rows=lambda first: first.household.map(grouped.size()))
    assert set(found.groupby("replicate").size()) == {count} and found.rows.max() > 1
    return found


def with_visits(members):
    """Each unit's rows are 10 to 20 days apart, and later ids start later."""
    rng, home = np.random.default_rng(3), pd.factorize(members.household, sort=True)[0]
    days = 2 * home + pd.Series(rng.integers(10, 21, len(members))).groupby(home).cumsum()
    return members.assign(seen=pd.Timestamp("2022-01-01") + pd.to_timedelta(days, "D"))


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    """A folder with the inputs, a model from `fit`, and a release from `sample`."""
    folder = tmp_path_factory.mktemp("linked")
    MEMBERS.to_file(folder / "members.gpkg")
    town.AREA.to_file(folder / "area.gpkg")
    fit = ["fit", folder / "members.gpkg", "--area", folder / "area.gpkg", "--out", folder / "model"]
    assert main([*map(str, fit), *f"{FLAGS} --draws 4 --finest-scale 1000".split()]) == 0
    flags = "--replicates 3 --formats csv,parquet --workers 1"
    assert main(["sample", str(folder / "model"), *flags.split(), "--out", str(folder / "out")]) == 0
    return folder


def contents(folder):
    """The bytes of every file, and of what it packs."""
    for file in filter(lambda path: path.is_file(), folder.rglob("*")):
        yield file.read_bytes()
        if file.suffix == ".parquet":
            yield pd.read_parquet(file).to_csv().encode()
        elif zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                yield from map(archive.read, archive.namelist())


def assert_no_real_id(everything):
    """Nor the hash that stands for one while the job runs."""
    hashes = pd.util.hash_array(MEMBERS.household.str.lower().unique().astype(object))
    forms = [b"real-0", "real-0".encode("utf-16-le"), "real-0".encode("utf-32-le")]
    for content in everything:
        assert not any(form in content.lower() for form in forms)
        assert not any(one.tobytes() in content or str(one).encode() in content for one in hashes[:20])


def test_no_real_id_is_in_the_release_or_the_model(sampled):
    with zipfile.ZipFile(sampled / "model") as model:
        assert_no_real_id([*contents(sampled / "out"), *map(model.read, model.namelist())])
    with pytest.raises(AssertionError):
        assert_no_real_id([(sampled / "members.gpkg").read_bytes()])


def test_every_format_has_the_same_ids(sampled):
    public = sampled / "out/public"
    package = gpd.read_file(public / "synthetic.gpkg", layer="synthetic")
    units(package)
    for table in pd.read_csv(public / "synthetic.csv"), gpd.read_parquet(public / "synthetic.parquet"):
        assert table.columns[0] == "household" and table.household.tolist() == package.household.tolist()
    assert b"one synthetic unit" in pq.read_schema(public / "synthetic.parquet").metadata[b"description"]
    with closing(sqlite3.connect(f"{(public / 'synthetic.gpkg').as_uri()}?immutable=1", uri=True)) as file:
        described = dict(file.execute("select column_name, description from gpkg_data_columns"))
        (style,) = file.execute(
            "select styleQML from layer_styles where f_table_name = 'synthetic'"
        ).fetchone()
    assert "made up" in described["household"] and "share" in described["tenure"]
    assert "share" not in described["sex"] and 'filter="&quot;tenure&quot; = ' in style


def test_the_codebook_explains_the_units(sampled):
    text = " ".join((sampled / "out/public/README.md").read_text(encoding="utf-8").split())
    for words in (
        f"3 replicates of {HOMES} units each",
        "number of rows varies",
        "the same id in household, and share tenure and one point",
        "Cluster standard errors by household",
        "Sizes that few real units had are not reproduced",
    ):
        assert words in text
    assert not re.search("linked to another|not count people|treat each row", text)


def test_regress_clusters_a_release_unasked(sampled):
    public = sampled / "out/public"
    frame = gpd.read_file(public / "synthetic.gpkg", layer="synthetic")
    expected = geosynth.regress("age ~ tenure", frame, MEMBERS, cluster="household")
    for path in public, *(public / f"synthetic.{ending}" for ending in ("gpkg", "csv", "parquet")):
        pd.testing.assert_frame_equal(geosynth.regress("age ~ tenure", path, MEMBERS), expected)
    drawn = geosynth.load(sampled / "model").sample(2)
    assert set(geosynth.regress("age ~ tenure", drawn).cluster) == {"household"}


@pytest.mark.slow
def test_evaluate_takes_the_id_from_the_model_and_clusters_its_regressions(sampled):
    given = {"model": sampled / "model", "formulas": ["age ~ tenure"], "keep": ["age ~ sex"], "workers": 1}
    audit = geosynth.evaluate(MEMBERS, sampled / "out/public/synthetic.csv", **given)
    assert 0.3 < audit.metrics["headline"]["membership"] < 0.7
    for formula in "age ~ tenure", "age ~ sex":
        table = audit.estimates[formula]
        real = smf.glm(formula, MEMBERS).fit(
            cov_type="cluster", cov_kwds={"groups": MEMBERS.household.factorize()[0]}
        )
        np.testing.assert_allclose(table[["real_low", "real_high"]], real.conf_int())
        np.testing.assert_allclose(
            table.std_error, geosynth.regress(formula, sampled / "out", MEMBERS).std_error
        )


@pytest.mark.slow
def test_a_model_of_single_rows_cannot_be_audited_as_linked():
    model = town.fit(MEMBERS, person="household", draws=4, finest_scale=1000)
    with pytest.raises(geosynth.InputError, match="fitted without --linked"):
        geosynth.evaluate(MEMBERS, MEMBERS, model=model, linked="household")


@pytest.mark.slow
def test_a_whole_run_under_a_ceiling_leaves_its_inputs_as_they_were(sampled, tmp_path):
    inputs = [sampled / "members.gpkg", sampled / "area.gpkg"]
    before = [file.read_bytes() for file in inputs]
    flags = f"{FLAGS} --replicates 3 --draws 4 --max-membership 0.75".split()
    assert main(["run", str(inputs[0]), "--area", str(inputs[1]), *flags, "--out", str(tmp_path / "a")]) == 0
    assert [file.read_bytes() for file in inputs] == before
    assert_no_real_id(contents(tmp_path))
    assert json.loads((tmp_path / "a/confidential/metrics.json").read_text())["released"]
    units(gpd.read_file(tmp_path / "a/public/synthetic.gpkg", layer="synthetic"))

    saved = str(tmp_path / "a/confidential/settings.toml")
    assert main(["run", "--settings", saved, "--workers", "2", "--out", str(tmp_path / "b")]) == 0
    first, again = ((tmp_path / name / "public/synthetic.gpkg").read_bytes() for name in "ab")
    assert first == again


@pytest.mark.slow
def test_the_release_does_not_depend_on_the_order_of_the_rows():
    members = MEMBERS.assign(household=MEMBERS.household.where(MEMBERS.index % 40 > 0))
    before = members.copy()
    first, other = (town.fit(one, **QUICK).sample(2, seed=1) for one in (members, members.sample(frac=1)))
    assert_geodataframe_equal(first, other)
    assert_geodataframe_equal(members, before)


@pytest.mark.slow
def test_fresh_ids_tell_nothing_of_what_the_real_ones_and_their_order_do():
    """The real ids, and the rows, run from west to east and from early to late. Sizes grow eastwards."""
    members = MEMBERS.iloc[np.argsort(MEMBERS.geometry.x, kind="stable")].reset_index(drop=True)
    members = with_visits(members.assign(household=pd.factorize(members.household)[0] + 1))
    synthetic = town.fit(members, **QUICK, time=["seen"]).sample(4, seed=1)
    found = units(synthetic).assign(
        owns=lambda rows: rows.tenure == "owner", day=lambda rows: rows.seen.rank()
    )
    assert stats.spearmanr(found.x, found.day).statistic > 0.3
    names = ["x", "y", "rows", "day", "age", "owns"]
    for _, one in found.groupby("replicate"):
        assert min(stats.spearmanr(one.household, one[name]).pvalue for name in names) > FALSE_ALARM / 24
    gaps = synthetic.sort_values("seen").groupby("household").seen.diff().dt.days.dropna()
    assert gaps.between(8, 22).mean() > 0.9


@pytest.mark.slow
def test_a_unit_takes_one_address_to_itself():
    pool = town.frame(np.vstack([np.unique(town.xy(MEMBERS), axis=0), town.xy(town.town(3000, seed=9))]))
    found = units(town.fit(MEMBERS, **QUICK, addresses=pool).sample(2))
    assert set(found.geometry.to_wkb()) <= set(pool.geometry.to_wkb())
    assert not found.duplicated(["replicate", "x", "y"]).any()


@pytest.mark.slow
def test_units_lie_along_the_streets():
    crashes, streets = geosynth.example("crashes").sample(400, random_state=1), geosynth.example("streets")
    crashes = crashes.assign(household=range(400), tenure=crashes["mode"])
    casualties = crashes.loc[crashes.index.repeat(1 + crashes.household % 3)]
    options = {"categorical": ["tenure"], "linked": "household", "streets": streets, "draws": 4}
    found = units(town.fit(casualties, geosynth.example("district"), **options).sample(2), 400)
    assert (found.distance(streets.union_all()) < 10).mean() > 0.95


@pytest.mark.slow
def test_regions_are_fitted_apart_and_their_ids_do_not_clash():
    model = town.fit(town.members(1200), **LINKED, draws=4, finest_scale=100, region_size=1500)
    assert len(model._fitted.process.regions) > 1
    found = units(model.sample(2), 1200)
    assert abs(stats.spearmanr(found.household, found.x).statistic) < 0.1


@pytest.mark.slow
def test_a_unit_has_one_label_by_place_beside_zones():
    west, south = town.ORIGIN
    halves = [
        shapely.box(west + left, south, west + right, south + 6000)
        for left, right in ((0, 2000), (2000, 7000))
    ]
    wards = gpd.GeoDataFrame({"name": ["west", "east"]}, geometry=halves, crs=town.CRS)
    model = town.fit(MEMBERS, **QUICK, by_place={"ward": (wards, "name")}, zones=wards)
    found = units(model.sample(4))
    assert ((found.ward == "west") == (found.x < west + 2000)).all()
    real = (MEMBERS.drop_duplicates("household").geometry.x < west + 2000).mean()
    assert (found.ward == "west").mean() == pytest.approx(real, abs=0.08)


@pytest.mark.slow
def test_a_table_of_counts_gives_the_release_that_its_rows_do():
    table = MEMBERS.drop(columns="age")
    counted = table.assign(people=table.groupby(["household", "sex"]).sex.transform("size"))
    options = {**QUICK, "numeric": []}
    rows = town.fit(table, **options).sample(2, seed=1)
    counts = town.fit(counted.drop_duplicates(["household", "sex"]), **options, count="people").sample(
        2, seed=1
    )
    units(counts)
    assert_geodataframe_equal(counts, rows)
