"""Maps of one label, the interactive map, and the way from a risk back to its row."""

import html
import json
import re
import shutil
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import geosynth
from geosynth.report.figures import figure, titled
from tests import town
from tests.io.write.samples import points, publish
from tests.tools import require

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")

QUICK = {"seed": 1, "workers": 1, "membership": False}
REAL = town.town(400).assign(smoker=["yes", "no"] * 200, insured=["yes", "yes", "no", "no"] * 100)
ODD = [
    "</script><img src=x onerror=document.title=1>",
    "{{ 7*7 }} {% raw %}",
    "`${1+1}` \\ 'é\"",
    "<!--\u2028",
]


def axes():
    return Figure().subplots()


def drawn(ax):
    return ax.images[0].get_array().filled(np.nan)


@pytest.fixture(scope="module")
def model():
    return town.fit(REAL, categorical=["tenure", "smoker", "insured"])


def test_a_labels_intensity_holds_its_records(model):
    for name in "Owner", "tenure = owner", "tenure=owner":
        ax = model.plot_intensity(name, axes())
        records = np.nansum(drawn(ax)) * model._maps.pixels.side**2 / 1e6
        assert ax.get_title("left") == "Intensity: tenure = owner"
        assert records == pytest.approx((REAL.tenure == "owner").sum(), abs=0.5)
    assert model.plot_intensity("owner | yes | no", axes()).get_title("left").endswith("owner | yes | no")


@pytest.mark.parametrize("name", ["owner", "owner | yes | no"])
def test_a_relative_risk_is_drawn_the_right_way_up(model, name):
    ax = model.plot_relative_risk(name, axes())
    image, (west, east, south, north) = drawn(ax), ax.images[0].get_extent()

    def at(x, y):
        x, y = town.ORIGIN + np.array([x, y])
        return image[
            int((y - south) / (north - south) * len(image)), int((x - west) / (east - west) * image.shape[1])
        ]

    assert ax.images[0].origin == "lower" and at(1000, 2200) < 1 < at(4500, 2200)
    assert np.isfinite(at(6600, 1300)) and np.isnan(at(6600, 4700))  # The island, and its mirror image.


def test_a_shared_or_unknown_label_says_how_to_choose(model):
    audit = geosynth.evaluate(REAL, model.sample(1), model=model, **QUICK)
    for plot in model.plot_intensity, model.plot_relative_risk, audit.plot_real, audit.plot_relative_risk:
        with pytest.raises(geosynth.InputError, match=r"any of 'smoker = yes', 'insured = yes'\. Type"):
            plot("yes", axes())
        with pytest.raises(geosynth.InputError, match=r"Choose from: .*'tenure = owner'"):
            plot("lodger", axes())
        assert plot("insured = yes", axes()).get_title("left").endswith("insured = yes")
    assert len(audit.plot_real("Owner", axes()).lines[-1].get_xdata()) == (REAL.tenure == "owner").sum()


def test_a_label_outside_the_groups_is_not_taken_for_another(monkeypatch):
    monkeypatch.setattr("geosynth.model.default.MOST_GROUPS", 2)
    model = town.fit(REAL, categorical=["smoker", "insured", "sex"])
    with pytest.raises(geosynth.InputError, match=r"no map of 'sex = male'.*first in `categorical`"):
        model.plot_intensity("male", axes())
    with pytest.raises(geosynth.InputError, match="any of 'smoker = yes', 'insured = yes'"):
        model.plot_relative_risk("yes", axes())


def test_a_long_title_runs_on_and_stays_in_the_figure():
    name, made = "white | female | less than high school | other", []

    def plot(ax):
        made.append(titled(ax, [name, f"to {name}"], width=28))

    figure(plot, description="", across=3, height=2.2, margins=(0.62, 0.12, 0.45, 0.4))
    (ax,) = made
    assert ax.get_title("left").replace("\n", " ") == f"{name} to {name}"
    assert ax.figure.bbox.contains(*ax._left_title.get_window_extent(dpi=ax.figure.dpi).max)


# The risk layer's key.


@pytest.mark.parametrize("source", ["frame", "csv", "gpkg"])
def test_each_risk_leads_back_to_its_row(source, model, tmp_path):
    real = REAL.head(60).assign(people=[1, 3, 0] * 20, source_row=np.arange(60) % 2)
    real.loc[[0, 7], "geometry"] = None
    real.index = pd.MultiIndex.from_arrays([["b", "a"] * 30, np.arange(60)[::-1] // 4])
    given, first = {"frame": (real, 0), "csv": (tmp_path / "a.csv", 2), "gpkg": (tmp_path / "a.gpkg", 1)}[
        source
    ]
    real.to_file(tmp_path / "a.gpkg", index=False)
    real.assign(x=real.geometry.x, y=real.geometry.y).drop(columns="geometry").to_csv(tmp_path / "a.csv")
    options = {"categorical": ["tenure", "source_row"], "count": "people", "crs": town.CRS, **QUICK}
    audit = geosynth.evaluate(given, model.sample(1).assign(source_row=0), town.AREA, **options)
    audit.save(tmp_path / "out")
    risk = gpd.read_file(tmp_path / "out/confidential/risk.gpkg", layer="risk")
    rows = real.iloc[risk.source_row - first]
    np.testing.assert_allclose(town.xy(risk), town.xy(rows), rtol=0, atol=1e-6)
    assert len(risk) == 76 and risk.source_row_1.tolist() == rows.source_row.tolist()
    assert sorted({*risk.source_row, *audit.rejected.row}) == list(range(first, first + 60))
    assert audit.risk.source_row.tolist() == risk.source_row.tolist()
    assert source != "frame" or audit.risk.index.equals(rows.index)


@pytest.mark.slow
def test_a_releases_public_side_and_its_map_hold_no_key_and_no_real_place(tmp_path):
    geosynth.run(REAL, town.AREA, categorical=["sex"], out=tmp_path, draws=20, replicates=2, **QUICK)
    assert b"source_row" in (tmp_path / "confidential/risk.gpkg").read_bytes()
    assert not [path for path in (tmp_path / "public").iterdir() if b"source_row" in path.read_bytes()]
    made = gpd.read_file(tmp_path / "public/synthetic.gpkg", layer="synthetic").query("replicate == 1")
    shown = np.array([point[1::-1] for point in embedded(geosynth.explore(tmp_path))["points"]])
    np.testing.assert_allclose(shown, town.xy(made.to_crs(4326)), rtol=0, atol=1e-6)
    with pytest.raises(geosynth.InputError, match="may be real"):
        geosynth.explore(tmp_path / "confidential/risk.gpkg")


# The interactive map.


def embedded(drawn):
    data = json.loads(re.search(r"\}\)\(map_\w+, (.*)\);", drawn.get_root().render())[1])
    return dict(
        zip(["heading", "remarks", "column", "legend", "radius", "names", "points"], data, strict=True)
    )


def test_the_map_holds_one_replicate(model):
    synthetic = model.sample(3, seed=1)
    before, second = synthetic.copy(), synthetic[synthetic.replicate == 2].to_crs(4326)
    page = embedded(geosynth.explore(synthetic, replicate=2))
    assert (page["heading"], page["column"]) == ("SYNTHETIC, replicate 2", "tenure")
    np.testing.assert_allclose([point[1::-1] for point in page["points"]], town.xy(second), rtol=0, atol=1e-6)
    assert [page["legend"][point[2]][1] for point in page["points"]] == second.tenure.tolist()
    assert synthetic.equals(before)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([True, False, None], ["True", "False", "other or missing"]),
        ([2.0, np.nan, 1.0], ["2", "other or missing", "1"]),
        (pd.Categorical(["low", "high"], ["low", "mid", "high"]), ["low", "high"]),
        (
            pd.array([*range(12), None], "Int64"),
            [*(f"{n} to {n + 1}" for n in range(0, 12, 2) for _ in "ab"), "other or missing"],
        ),
        ([*"abcdefghij" * 2, "k"], [*"abcdefghij" * 2, "other or missing"]),
        ([None, None], ["other or missing"] * 2),
        (pd.to_datetime(["2020-01-02", "2020-01-01"]), ["2020-01-02", "2020-01-01"]),
    ],
)
def test_any_mark_colours_the_points(values, labels):
    page = embedded(geosynth.explore(points({"mark": values}), "mark"))
    assert [page["legend"][point[2]][1] for point in page["points"]] == labels


def test_a_large_replicate_is_sampled_and_one_across_the_antimeridian_stays_whole(monkeypatch):
    monkeypatch.setattr("geosynth.report.figures.MOST_POINTS", 20)
    page = embedded(geosynth.explore(town.frame([(179.9, -17), (-179.9, -17)] * 15, 4326, replicate=1)))
    assert page["remarks"] == ["A sample of 20 of 30 records"] and len(page["points"]) == 20
    assert {point[1] for point in page["points"]} == {179.9, 180.1}


def test_a_partly_synthetic_release_says_what_is_real(tmp_path):
    model = town.fit(REAL.head(100), categorical=["sex", "tenure"], synthesize=["tenure"])
    publish(tmp_path, [synthetic := model.sample(1)], abstract=model._fitted.codebook.abstract())
    for given in synthetic, tmp_path:
        page = embedded(geosynth.explore(given))
        assert page["heading"].startswith("Partly SYNTHETIC") and re.match(
            "These are REAL: .*sex", page["remarks"][0]
        )


def test_what_cannot_be_mapped_is_refused_with_a_remedy(monkeypatch):
    good = points({"mark": ["a"]})
    for message, given, options in [
        ("may be real", REAL, {}),
        ("no geometry", pd.DataFrame({"replicate": [1]}), {}),
        ("no place on the globe", good.set_crs(None, allow_override=True), {}),
        ("no replicate 2 among these 1", good, {"replicate": 2}),
        ("not single points", good.set_geometry(good.buffer(1)), {}),
        ("Did you mean 'mark'", good, {"column": "marc"}),
    ]:
        with pytest.raises(geosynth.InputError, match=message):
            geosynth.explore(given, **options)
    monkeypatch.setitem(sys.modules, "folium", None)
    with pytest.raises(geosynth.InputError, match="pip install folium"):
        geosynth.explore(good)


# Stands in for Leaflet, which the page would fetch: it shows the legend and every tooltip.
LEAFLET = """<script>
const show = made => document.body.append(made);
const any = new Proxy(() => {}, {get: () => any, apply: () => any});
const own = {
  circleMarker: () => ({addTo: () => ({bindTooltip: make => show(make())})}),
  control: Object.assign(() => ({addTo() { show(this.onAdd()) }}), {scale: any})};
const L = new Proxy(own, {get: (_, name) => own[name] || any});
</script>"""


@pytest.mark.slow
def test_the_users_text_stays_text_in_a_browser(tmp_path):
    require(shutil.which("chromium") is not None, "Chromium")
    page = geosynth.explore(points({ODD[0]: ODD}), tiles=None).get_root().render()
    page = re.sub(r'<script src="[^>]*></script>|<link [^>]*>', "", page).replace(
        "<head>", f"<head>{LEAFLET}"
    )
    (tmp_path / "map.html").write_text(page, encoding="utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run(
        ["chromium", *flags, (tmp_path / "map.html").as_uri()], capture_output=True, check=True, timeout=300
    )
    body = re.sub(r"<script>.*?</script>", "", done.stdout.decode(), flags=re.DOTALL)
    texts = set(map(html.unescape, re.findall(r">([^<]+)<", body)))
    assert {"SYNTHETIC, replicate 1", *ODD, *(f"{ODD[0]}: {label}" for label in ODD)} <= texts
    assert "<img" not in body
