"""With `epsilon`, no valid record decides whether there is a release, and a saved model can be drawn from."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geosynth
from geosynth import InputError, options
from geosynth.cli import main
from geosynth.guarantee import FOR_THE_WHOLE, FROM_THE_TABLE
from geosynth.pipeline.reading.study import read_inputs
from tests import town

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
QUICK = {"workers": 1, "draws": 4, "replicates": 2, "epsilon": 1}
POINTS = town.town(200)
POOL = town.frame(town.ORIGIN + 100 + 60 * np.indices((30, 50)).reshape(2, -1).T).sample(
    frac=1, random_state=0
)
CORNER = gpd.GeoDataFrame(
    {"name": ["corner"], "people": 5}, geometry=[shapely.box(*town.ORIGIN, *town.ORIGIN + 20)]
)
CENTRE = CORNER.set_geometry([shapely.Point(town.ORIGIN + 2000).buffer(1500)])


def warnings_of(points, **given):
    settings = options.resolve({"area": town.AREA, **given}, options.FIT)
    return [note for note in read_inputs(points, settings)[0].notes if note.warning]


def test_a_pool_that_one_more_record_fills_too_far():
    warnings_of(POOL[:1000], addresses=POOL)
    with pytest.raises(InputError, match="little more than the confidential points"):
        warnings_of(POOL[:1001], addresses=POOL)
    fewer, more = (warnings_of(POOL[:size], addresses=POOL, epsilon=1) for size in (1000, 1001))
    assert not any(note.danger for note in fewer) and any(note.danger for note in more)


@pytest.mark.parametrize(
    ("points", "given"),
    [
        (POINTS.set_geometry([POINTS.geometry[0], *POINTS[1:].translate(xoff=9000)]), {}),
        (POINTS.assign(name=range(200)), {"categorical": ["name"]}),
        (POINTS.assign(east=POINTS.geometry.x), {"numeric": ["east"]}),
        (POINTS, {"exclude": [CENTRE]}),
        (POINTS, {"by_place": {"zone": (CORNER, "name")}}),
        (POINTS, {"population": (CORNER, "people")}),
        (POINTS, {"distance_to": {"homes": POINTS.geometry}}),
        (POINTS, {"streets": shapely.LineString(town.xy(POINTS.sort_values("age"))[:60])}),
    ],
    ids=["outside", "identifier", "coordinate", "excluded", "by place", "population", "source", "streets"],
)
def test_what_would_refuse_a_whole_file_only_warns(points, given):
    with pytest.raises(InputError) as refusal:
        warnings_of(points, **given)
    cause = str(refusal.value)[:40]
    assert any(
        cause in note.text and "does not stop" in note.text
        for note in warnings_of(points, epsilon=1, **given)
    )


def test_a_file_with_no_usable_record_is_refused_with_the_likeliest_cause():
    swapped = POINTS.set_geometry(gpd.points_from_xy(POINTS.geometry.y, POINTS.geometry.x), crs=town.CRS)
    with pytest.raises(InputError, match=r"swapped.*file\.$"):
        warnings_of(swapped, epsilon=1)


def test_the_points_as_their_own_pool_are_refused_unseen():
    with pytest.raises(InputError, match="names the confidential points themselves"):
        warnings_of(POINTS, addresses=POINTS, epsilon=1)


def test_a_pool_of_the_records_leads_the_report_and_no_frame_gets_the_whole_guarantee(tmp_path):
    audit = geosynth.run(POINTS, town.AREA, out=tmp_path, addresses=POINTS.copy(), membership=False, **QUICK)
    assert str(audit).startswith("These data are not shown to be safe: a map layer seems to be drawn from")
    assert "no intruder guesses right" not in audit._repr_html_()
    readme, page = (
        " ".join((tmp_path / name).read_text(encoding="utf-8").split())
        for name in ("public/README.md", "confidential/report.html")
    )
    assert all(words in text for words in (FROM_THE_TABLE, FOR_THE_WHOLE) for text in (readme, page))
    assert "address pool" not in readme and audit.metrics["guarantee"]["strict"] is False


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3])
def test_a_single_record_gets_a_release_even_if_it_breaks_a_formula(size, tmp_path):
    POINTS[:size].assign(age=0).to_file(tmp_path / "points.gpkg")
    given = {"numeric": ["age"], "categorical": ["sex"], "formulas": "np.log(age) ~ 1"}
    geosynth.run(tmp_path / "points.gpkg", town.AREA, out=tmp_path / "out", **given, **QUICK)
    assert "as it was read" not in (tmp_path / "out/public/README.md").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_rule_that_every_record_breaks_saves_no_model(tmp_path, capsys):
    points = town.town(3000)
    points.assign(days=points.age + 5000).to_file(tmp_path / "points.gpkg")
    town.AREA.to_file(tmp_path / "area.gpkg")
    files = [tmp_path / "points.gpkg", "--area", tmp_path / "area.gpkg", "--out", tmp_path / "model"]
    flags = "--numeric age,days --bounds age=0:110,days=5000:5110 --epsilon 5 --draws 4 --workers 1"
    assert main(["fit", *map(str, files), *flags.split(), "--rule", "days <= age"]) == 2
    assert "seldom draws a record" in capsys.readouterr().err and not (tmp_path / "model").exists()


def test_a_pool_too_small_for_the_noisy_count_saves_no_model():
    with pytest.raises(InputError, match="too few addresses"):
        town.fit(town.town(1000), addresses=POOL[:300], replacement="without", epsilon=5, draws=4)


def test_a_later_dates_limits_do_not_cost_it_the_search_for_its_gap():
    real = POINTS.assign(onset="2024-03-01", died="2024-03-09")

    def queries(**given):
        model = town.fit(real, time="onset,died", epsilon=1, draws=4, **given)
        return [
            entry.query for entry in model._fitted.process.guarantee.ledger if "died, from" in entry.query
        ]

    assert queries(rule="2020-01-01 <= died <= 2030-01-01") == queries() != []


def test_row_names_under_a_short_header_are_not_blamed_on_the_crs(tmp_path):
    """The row that ends in an empty cell fits the header, so the strict reader keeps the file."""
    lines = [f"{row},40,{x},{y},{'f' * (row != 5)}" for row, (x, y) in enumerate(town.xy(POINTS))]
    (path := tmp_path / "from_r.csv").write_text("\n".join(["age,x,y,sex", *lines]))
    with pytest.raises(InputError, match=r"more cells than the header: 199.*the header names every column"):
        warnings_of(path, crs=POINTS.crs, numeric=["age"], categorical=["sex"], epsilon=1)
