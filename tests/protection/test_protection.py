"""Leaks do not show by themselves, so these tests go looking for them."""

import json
import sqlite3
import struct
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from scipy.spatial.distance import cdist

import geosynth
from geosynth.cli import main
from geosynth.protection.ceilings import smooth
from geosynth.records import Records
from tests.town import AREA, CRS, MARKS, ORIGIN, fit, frame, places, town, xy

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

QUICK = {"seed": 1, "workers": 1, "draws": 20}
COUNTY = gpd.GeoDataFrame(geometry=[shapely.box(*ORIGIN, *(ORIGIN + 30_000))], crs=CRS)

# Eight homes on a ring of radius 4 km, in empty land 25 km from the town.
HOMES = ORIGIN + 21_000 + 4000 * np.array([(np.cos(a), np.sin(a)) for a in np.arange(8) * np.pi / 4])
# Hiding blurs a place and does not erase it, so a guess may be right up to twice as often as by chance.
# Even at that rate, 14 or more of 20 guesses are right with a chance of only 3e-5.
FITS, PICKED_OUT = 20, 14 / 20


def men_own(size, seed=0):
    """A town without a man who rents."""
    return town(size, seed).assign(tenure=lambda t: t.tenure.where(t.sex == "female", "owner"))


def share_guessed(method, fits):
    """How often the home in the file has more synthetic points around it than any of the seven decoys.

    The home is drawn by lot, so if the points did not depend on it, each guess would be right one time in
    eight, whatever the chain did. It holds three records: the most that count as alone, and hardest to hide.
    """
    right = []
    for seed, own in enumerate(np.random.default_rng(0).integers(len(HOMES), size=fits)):
        farm = frame([HOMES[own]] * 3, sex="male", tenure="renter")
        real = pd.concat([men_own(200, seed), farm], ignore_index=True)
        model = fit(real, COUNTY, categorical=["sex", "tenure"], method=method, draws=50, seed=seed)
        distance = cdist(HOMES, xy(model.sample(50, seed=seed)))
        right.append(stats.norm.pdf(distance, scale=1500).sum(axis=1).argmax() == own)
    return np.mean(right)


@pytest.mark.slow
@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_lone_home_cannot_be_picked_out(method):
    assert share_guessed(method, FITS) < PICKED_OUT


@pytest.mark.study
@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_lone_home_is_picked_out_without_the_guards(method, monkeypatch):
    if method == "paper":
        monkeypatch.setattr("geosynth.model.knots.parts.hide_lone_records", lambda xy, site, *_: (xy, site))
    else:
        monkeypatch.setattr("geosynth.protection.resolution.FEWEST_TO_HALVE", 1)
        for name, value in {"PRICE": 0, "MOST_PER_RECORD": 50, "FULL_WEIGHT_GROUP": 1}.items():
            monkeypatch.setattr(f"geosynth.protection.influence.{name}", value)
    assert share_guessed(method, 3 * FITS) >= PICKED_OUT


def with_one_man_who_rents(method, age, replicates):
    lone = frame([ORIGIN + 2000], sex="male", tenure="renter", age=age)
    real = pd.concat([men_own(400), lone], ignore_index=True)
    return fit(real, **MARKS, method=method, knots=8, draws=replicates).sample(replicates, seed=1)


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_lone_records_extreme_value_is_not_drawn(method):
    assert with_one_man_who_rents(method, 987, replicates=20).age.max() < 987 / 3


@pytest.mark.slow
@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("method", ["default", "paper"])
def test_a_lone_records_ordinary_value_does_not_show_in_its_twins(method):
    def twins_mean(age):
        made = with_one_man_who_rents(method, age, replicates=100)
        return made.query("sex == 'male' and tenure == 'renter'").age.mean()

    young, old = 36, 70
    assert abs(twins_mean(old) - twins_mean(young)) < (old - young) / 5


@pytest.mark.usefixtures("short_chains")
@pytest.mark.parametrize("options", [{}, {"method": "paper", "knots": 8}], ids=["default", "paper"])
def test_the_most_extreme_value_leaves_no_trace(options):
    real = town(200)
    first, second = (
        fit(real.assign(age=real.age.where(real.index > 0, age)), **MARKS, **options).sample(2, seed=1)
        for age in (110, 987)
    )
    pd.testing.assert_frame_equal(first, second)


def test_the_order_of_the_input_leaves_no_trace():
    real = town(500)
    first, second = (
        fit(one, **MARKS).sample(2, seed=1) for one in (real, real.sample(frac=1, random_state=1))
    )
    pd.testing.assert_frame_equal(first, second)
    assert abs(first.geometry.x[:500].corr(pd.Series(range(500)))) < 0.2
    assert (first.sex != first.sex.shift()).mean() > 0.4


def test_public_files_hold_nothing_of_the_input(tmp_path):
    real, seed = town(400).assign(surname="Zebulon"), 4_817_263_549_018_273
    real.loc[:2, "tenure"] = "Quentin's barge"
    source = tmp_path / "secret_folder" / "secret_name.gpkg"
    source.parent.mkdir()
    real.to_file(source)
    options = {**QUICK, "seed": seed, "formats": ["parquet", "csv"], "membership": False}
    geosynth.run(source, out=tmp_path / "release", **MARKS, **options)
    public = tmp_path / "release" / "public"
    assert {path.name for path in public.iterdir()} == {
        "README.md",
        "datapackage.json",
        "map.qgs",
        *(f"synthetic.{end}" for end in ("gpkg", "parquet", "csv")),
    }
    points = gpd.read_parquet(public / "synthetic.parquet")
    content = b"".join(path.read_bytes() for path in public.iterdir()) + points.to_json().encode()
    words = ["secret_", tmp_path.name, "surname", "Zebulon", "Quentin", str(seed)]
    forms = [word.encode(code) for word in words for code in ("utf-8", "utf-16-le")] + [
        struct.pack("<q", seed)
    ]
    forms += [
        form
        for value in xy(real).ravel()
        for form in (struct.pack("<d", value), f"{value:.7f}"[:-1].encode())
    ]
    assert [form for form in forms if form in content] == []
    assert struct.pack("<d", points.geometry.x[0]) in content  # the search can find a coordinate
    outline = gpd.read_file(public / "synthetic.gpkg", layer="study_area")
    assert real.distance(shapely.multipoints(xy(outline))).min() > 1
    with closing(sqlite3.connect(public / "synthetic.gpkg")) as database:
        assert database.execute("PRAGMA freelist_count").fetchone() == (0,)


@pytest.mark.slow
def test_the_default_is_far_safer_than_a_light_mask():
    def jittered(real):
        jitter = np.random.default_rng(len(real)).normal(0, 40, (len(real), 2))
        return real.set_geometry(gpd.points_from_xy(*(xy(real) + jitter).T), crs=CRS)

    real, options = town(2500, seed=1), {**MARKS, **QUICK, "scales": ["auto"], "holdout": town(2500, seed=11)}
    table = geosynth.compare(real, AREA, others={"mask": jittered, "file": jittered(real)}, **options).table
    assert table.membership.iloc[0] < 0.62 and table.membership[1:].min() > 0.9
    assert table.calibrated.iloc[:2].all() and not table.calibrated["file"]


def care_home(size=1500):
    rng = np.random.default_rng(7)
    home = ORIGIN + np.array([4300.0, 1900.0])
    residents = frame(
        home + rng.normal(0, 5, (60, 2)), sex="female", tenure="renter", age=rng.integers(86, 91, 60)
    )
    return pd.concat([residents, town(size)], ignore_index=True), home


@pytest.mark.slow
def test_smoothing_brings_a_care_home_under_the_ceiling_and_spares_the_rest(tmp_path):
    real, home = care_home()
    options = {**MARKS, **QUICK, "close": 150, "similar": {"age": 5}, "membership": False}
    before = fit(real, **MARKS).sample(10, seed=1)
    audit = geosynth.run(real, AREA, out=tmp_path / "release", max_type_s=0.25, max_type_a=0.25, **options)
    after = gpd.read_file(tmp_path / "release" / "public" / "synthetic.gpkg", layer="synthetic")
    rounds = pd.DataFrame(audit.metrics["smoothing"])
    assert rounds.over_ceiling.iloc[0] >= 55 and rounds.over_ceiling.iloc[-1] == 0
    assert (rounds.ceilings_broken > 0).equals(rounds.over_ceiling > 0)
    # A ratio may stay over its ceiling by as much as chance explains, which here is less than as much again.
    assert audit.risk[["type_s_pooled", "type_a_pooled"]][:60].max().max() < 2 * 0.25
    assert rounds.smoothed.iloc[-1] < 100

    def ring(points, inner, outer):
        distance = np.hypot(*(xy(points) - home).T)
        return ((inner <= distance) & (distance < outer)).sum() / (outer**2 - inner**2)

    # No hole is cut. One fit's ratio is anywhere from a half to two, so the next test looks closer.
    assert ring(after, 0, 200) > 0.2 * ring(after, 200, 700)
    edges = np.arange(0, 7001, 500)
    first, second = (np.histogram2d(*(xy(one) - ORIGIN).T, [edges, edges])[0][:6] for one in (before, after))
    assert np.abs(first - second).sum() / 2 / first.sum() < 0.1


def test_a_smoothed_record_lands_at_its_own_place_as_often_as_beside_it():
    size, blur, edges = 5000, 450.0, np.array([0, 200, 400])
    records = Records(np.zeros((size, 2)), np.zeros((size, 0), int), np.zeros((size, 0)))
    even = np.mgrid[-2990:3000:20, -2990:3000:20].reshape(2, -1).T.astype(float)
    moved = smooth(records, np.full(size, blur), even, np.random.default_rng(0))
    found = np.histogram(np.hypot(*moved.xy.T), edges)[0] / size
    assert found == pytest.approx(np.diff(stats.rayleigh.cdf(edges, scale=blur)), abs=0.03)


def test_ceilings_that_cannot_be_met_release_nothing_and_spare_an_earlier_release(tmp_path, capsys):
    town(200).assign(income=np.arange(200) * 137.5).to_file(tmp_path / "points.gpkg")
    AREA.to_file(tmp_path / "area.gpkg")
    earlier = tmp_path / "release" / "public" / "README.md"
    earlier.parent.mkdir(parents=True)
    earlier.write_text("earlier")
    flags = "--numeric income,age --synthesize age --max-membership 0.6 --overwrite"
    flags += " --seed 1 --workers 1 --draws 4 --replicates 2"
    command = [
        "run",
        tmp_path / "points.gpkg",
        "--area",
        tmp_path / "area.gpkg",
        "--out",
        tmp_path / "release",
    ]
    assert main([*map(str, command), *flags.split()]) == 3
    assert "cannot be met" in capsys.readouterr().err
    assert earlier.read_text() == "earlier"
    assert [path.name for path in (tmp_path / "release-refused").iterdir()] == ["confidential"]
    model = tmp_path / "release-refused" / "confidential" / "model.geosynth"
    assert main(["sample", str(model), "--out", str(tmp_path / "anyway")]) == 3
    metrics = json.loads((tmp_path / "release-refused" / "confidential" / "metrics.json").read_text())
    assert not metrics["released"] and metrics["breaches"][0]["measure"] == "membership"
    assert {(row["ceilings_broken"], row["over_ceiling"]) for row in metrics["smoothing"]} == {(1, 0)}


@pytest.mark.slow
def test_new_places_given_all_marks(tmp_path):
    real = town(700)
    pool = pd.concat([real[["geometry"]], frame(places(np.random.default_rng(9), 5000))], ignore_index=True)
    options = {
        **MARKS,
        **QUICK,
        "synthesize": ["location"],
        "addresses": pool,
        "replicates": 4,
        "membership": False,
    }
    audit = geosynth.run(real, AREA, out=tmp_path / "release", **options)
    made = gpd.read_file(tmp_path / "release" / "public" / "synthetic.gpkg", layer="synthetic")
    one, columns = made[made.replicate == 1], ["sex", "tenure", "age"]
    assert one[columns].value_counts().sort_index().equals(real[columns].value_counts().sort_index())
    assert (one.age.to_numpy() == real.age.to_numpy()).mean() < 0.1
    assert not made.duplicated(["replicate", "geometry"]).any()

    def slope(table):  # within a group, so that only the numeric mark can carry it
        return table.age.corr(table.geometry.x - table.geometry.x.groupby(table.tenure).transform("mean"))

    assert slope(made) == pytest.approx(slope(real), abs=0.08) and slope(real) > 0.25
    assert audit.metrics["risk"]["matches"]["true_rate"] < 0.5
    codebook = (tmp_path / "release" / "public" / "README.md").read_text()
    assert "| age | REAL" in codebook and "| geometry | Synthetic" in codebook


def test_new_marks_at_real_places():
    real = town(2000).to_crs("EPSG:4326")
    model = fit(real, **MARKS, synthesize=["tenure", "age"])
    made = model.sample(10, seed=1)
    one = made[made.replicate == 1].merge(real, on="geometry", suffixes=("", "_real"))
    assert len(one) == 2000 and (one.sex == one.sex_real).all()
    assert (one.age == one.age_real).mean() < 0.1
    assert made.age.corr(made.geometry.x) == pytest.approx(real.age.corr(real.geometry.x), abs=0.08)
    owners = (table.tenure.eq("owner").corr(table.geometry.x) for table in (made, real))
    assert next(owners) == pytest.approx(next(owners), abs=0.08)
    assert (
        geosynth.evaluate(real, made, model=model, membership=False).metrics["risk"]["matches"]["true_rate"]
        > 0.9
    )
