"""Next year's release: what is read of earlier ones, what they add to the risk, and appending to one."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from geopandas.testing import assert_geodataframe_equal

import geosynth
from geosynth import options, settings_file
from geosynth.cli import main
from geosynth.pipeline import trials
from geosynth.pipeline.plan import Plan
from geosynth.report.lineage import NOT_TOGETHER
from tests import town

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
PROMISES = Path(__file__).parents[1] / "promises"
MARKS = {"categorical": ["sex"], "numeric": ["age"], "time": ["died"]}
QUICK = {"replicates": 2, "draws": 4, "workers": 1, "finest_scale": 500}


def dated(rows, seed=0):
    days = np.random.default_rng(seed).integers(3 * 365, size=len(rows))
    return rows.assign(died=pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D"))


REAL = dated(town.town(450))
OLD = REAL[REAL.died < "2023"]


def run(points, out, seed=1, marks=MARKS, **more):
    return geosynth.run(points, town.AREA, out=out, seed=seed, **{**marks, **QUICK, **more})


def plan(points=REAL, area=town.AREA, marks=MARKS, **more):
    return Plan.announced(points, options.resolve({"area": area, **marks, **QUICK, **more}, options.RUN))


def points_of(release):
    return gpd.read_file(release / "public/synthetic.gpkg", layer="synthetic")


def contents(folder):
    return {
        file: (file.stat().st_mtime_ns, file.is_file() and file.read_bytes()) for file in folder.rglob("*")
    }


@pytest.fixture(autouse=True)
def no_side_files(monkeypatch, request):
    """Our own look at a release must leave nothing in it, but the product's must do so unaided."""
    if "never_changed" not in request.node.name:
        monkeypatch.setenv("GDAL_PAM_ENABLED", "NO")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    run(OLD, out := tmp_path_factory.mktemp("earlier") / "2022", membership=False)
    return out


@pytest.fixture
def copy(first, tmp_path):
    return Path(shutil.copytree(first, tmp_path / "copy"))


def test_the_audit_covers_both_and_the_earlier_is_never_changed(first, tmp_path):
    before = contents(first)
    audit = run(REAL, tmp_path / "2023", 2, earlier=first)
    assert contents(first) == before
    test = audit.metrics["risk"]["membership"]
    people = {who: test[who]["members"] + test[who]["outsiders"] for who in ("published", "newcomers")}
    assert sum(people.values()) == len(REAL) and len(OLD) - 12 <= people["published"] <= len(OLD)
    old = points_of(first)
    table = pd.DataFrame(audit.metrics["utility"]["earlier"]).set_index("period")
    assert table.published.tolist() == (old.groupby(old.died.dt.year).size() / 2).tolist()
    assert table.real.tolist() == OLD.groupby(OLD.died.dt.year).size().tolist()
    page = (tmp_path / "2023/confidential/report.html").read_text(encoding="utf-8")
    assert "this release together with 1 earlier one" in page and "--append-from" in page
    assert "never add two together" in (tmp_path / "2023/public/README.md").read_text(encoding="utf-8")
    saved = settings_file.read(tmp_path / "2023/confidential/settings.toml")
    assert saved["earlier"] == [str(first)]


@pytest.fixture(scope="module")
def appended(first):
    late = dated(town.town(30, seed=5)).assign(died=pd.Timestamp("2021-06-01"))
    grown, out = pd.concat([REAL, late], ignore_index=True), first.with_name("appended")
    return run(grown, out, 2, earlier=first, append_from=2023, formats=["parquet", "csv"]), out


def test_appending_keeps_every_published_row_and_adds_only_later_ones(first, appended):
    audit, out = appended
    both = points_of(out)
    assert_geodataframe_equal(both[both.died < "2023"].reset_index(drop=True), points_of(first))
    assert both[both.died >= "2023"].groupby("replicate").size().tolist() == [len(REAL) - len(OLD)] * 2
    assert len(gpd.read_parquet(out / "public/synthetic.parquet")) == len(both)
    assert audit.metrics["utility"]["totals"][0]["synthetic"] == len(REAL)
    readme = (out / "public/README.md").read_text(encoding="utf-8")
    assert (
        "rows dated before 2023-01-01 are those of an earlier" in readme and "of 450 records each" in readme
    )
    late = f"{len(OLD) + 30} records from before 2023-01-01, or without a date, are not fitted"
    assert [note["warning"] for note in audit.metrics["notes"] if late in note["text"]] == [True]


def test_no_published_record_reaches_the_appended_fit(first, tmp_path):
    moved = REAL.copy()
    moved.loc[OLD.index, ["age", "geometry"]] = town.town(len(OLD), seed=9)[["age", "geometry"]].set_axis(
        OLD.index
    )
    for name, rows in {"one": REAL, "other": moved}.items():
        run(rows, tmp_path / name, earlier=first, append_from="2023-01", membership=False)
    assert_geodataframe_equal(points_of(tmp_path / "one"), points_of(tmp_path / "other"))


def test_a_release_that_another_holds_or_that_is_named_twice_counts_once(first, appended, copy):
    _, out = appended
    assert [one.name for one in plan(earlier=[first, out, copy / "public"]).history.releases] == ["appended"]
    assert len(plan(earlier=[first, copy]).history.releases) == 1
    assert not any("cannot see" in note.text for note in plan(earlier=out).notes)


@pytest.mark.slow
@pytest.mark.parametrize("how", [{"period": {"died": "year"}, "time": []}, {"linked": "household"}], ids=str)
def test_periods_and_units_are_appended_too(how, tmp_path):
    homes = town.members(240)
    real = homes.assign(died=dated(homes).groupby("household").died.transform("first"))
    run(real[real.died < "2023"], tmp_path / "one", membership=False, **how)
    run(real, tmp_path / "two", 2, earlier=tmp_path / "one", append_from="2023-01-01", **how)
    both = points_of(tmp_path / "two")
    is_old = both.died < (2023 if "period" in how else "2023")
    assert_geodataframe_equal(both[is_old].reset_index(drop=True), points_of(tmp_path / "one"))
    assert (~is_old).sum() == pytest.approx(2 * (real.died >= "2023").sum(), rel=0.3)
    if "linked" in how:
        assert (both.assign(old=is_old).groupby("household")[["old", "replicate"]].nunique() == 1).all(
            axis=None
        )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"append_from": "2022-06-01"}, "already has rows up to 2022-12"),
        ({"append_from": "2023-12-25"}, "fewer than .* records are dated from then on"),
        ({"append_from": 2023, "replicates": 3}, "has 2 replicates. Give as many"),
        ({"append_from": 2023, "points": REAL[REAL.died >= "2023"]}, "lacks most of the records behind"),
        ({"append_from": "1/1/2023"}, "a day, with the year first"),
        ({"append_from": 2023, "earlier": None}, "Name its folder in --earlier"),
        ({"append_from": 2023, "epsilon": 1}, "cannot go with --epsilon"),
        ({"append_from": 2023, "time": [], "period": {"died": "year"}}, "of another type"),
        ({"categorical": ["sex", "tenure"]}, "has other columns: it lacks 'tenure'"),
        ({"numeric": []}, "it also has 'age'"),
        (
            {"categorical": [], "numeric": ["age", "sex"], "points": REAL.assign(sex=REAL.age % 7)},
            "do not hold what",
        ),
        (
            {
                "area": town.AREA.clip((481_000, 5_700_000, 490_000, 5_710_000)).clip(
                    (480_000, 5_700_000, 483_000, 5_710_000)
                )
            },
            "of another area",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_does_not_fit_the_earlier_release_is_refused_before_the_fit(first, changes, words):
    with pytest.raises(geosynth.InputError, match=words):
        plan(**{"earlier": first, **changes})


def test_a_release_of_another_place_is_refused(first):
    far = REAL.set_geometry(REAL.translate(50_000)), town.AREA.translate(50_000)
    with pytest.raises(geosynth.InputError, match="of another area: 100% of its points"):
        plan(*far, earlier=first)


def lose_a_replicate(folder):
    with closing(sqlite3.connect(folder / "public/synthetic.gpkg")) as database, database:
        database.execute("DELETE FROM synthetic WHERE replicate = 2")


def cut_short(file):
    return lambda folder: (folder / file).write_bytes(
        (folder / file).read_bytes()[: (folder / file).stat().st_size // 2]
    )


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (cut_short("public/synthetic.gpkg"), "is damaged"),
        (cut_short("public/datapackage.json"), "datapackage.json cannot be read"),
        (cut_short("confidential/model.geosynth"), "is damaged. Restore it .* not a geosynth model"),
        (lose_a_replicate, "has lost or gained rows"),
        (lambda folder: REAL.to_file(folder / "public/synthetic.gpkg", layer="synthetic"), "is damaged"),
        (lambda folder: shutil.rmtree(folder / "public"), "holds no synthetic.gpkg"),
        (shutil.rmtree, "holds no synthetic.gpkg"),
    ],
    ids=["points", "package", "model", "rows", "replaced", "refused", "absent"],
)
def test_a_damaged_release_is_named_as_such(copy, damage, words):
    damage(copy)
    with pytest.raises(geosynth.InputError, match=words):
        plan(earlier=copy)


@pytest.mark.parametrize("out", [".", "next", ".."])
def test_nothing_is_written_over_or_into_an_earlier_release(copy, out, tmp_path, capsys):
    REAL.to_file(tmp_path / "real.gpkg")
    before, flags = contents(copy), [f"--earlier={copy}", f"--out={copy / out}", "--overwrite"]
    for command in ["run"], ["evaluate", str(tmp_path / "real.gpkg")]:
        assert main([*command, str(tmp_path / "real.gpkg"), *flags]) == 2
    assert contents(copy) == before and "would change the earlier release" in capsys.readouterr().err


def test_the_trial_is_made_as_the_earlier_release_was_and_says_when_it_cannot_know(copy):
    def recipe():
        present = plan(earlier=copy, finest_scale=2000)
        own, notes = trials._plan_of(present.history.releases[0], present, present.study.records)
        return own.specification.finest, [note.text for note in notes]

    assert recipe() == (500, [])
    shutil.rmtree(copy / "confidential")
    finest, (note,) = recipe()
    assert finest < 500 and "its model is not at hand" in note


def test_a_file_without_the_earlier_records_cannot_vouch_for_them(first):
    notes = plan(REAL[REAL.died >= "2023"], earlier=first).notes
    (note,) = (note for note in notes if note.text.startswith(NOT_TOGETHER))
    assert note.warning and "give the whole file" in note.text


@pytest.mark.slow
def test_an_earlier_release_that_gave_people_away_breaks_the_ceiling_at_once(tmp_path):
    """It left the real places, so the ceiling that this one meets alone cannot be met beside it."""
    marks, ceiling = {"categorical": ["sex"]}, {"max_membership": 0.8}
    run(REAL, tmp_path / "one", marks=marks, synthesize=["sex"], membership=False)
    assert run(REAL, tmp_path / "alone", 2, marks, **ceiling).metrics["released"]
    with pytest.raises(geosynth.CeilingError, match="earlier releases are over it by themselves"):
        run(REAL, tmp_path / "two", 2, marks, earlier=tmp_path / "one/public", **ceiling)
    metrics = json.loads((tmp_path / "two/confidential/metrics.json").read_text())
    assert metrics["smoothing"] is None and metrics["risk"]["membership"]["earlier_alone"]["auc"] > 0.95
    assert not (tmp_path / "two/public").exists()


@pytest.mark.slow
def test_the_total_spent_counts_each_release_once_even_if_it_is_not_named(tmp_path):
    def private(name, epsilon, *earlier, **more):
        before = [tmp_path / one for one in earlier]
        marks = {"numeric": ["age"], "bounds": {"age": (0, 99)}}
        audit = run(REAL, tmp_path / name, marks=marks, epsilon=epsilon, earlier=before, **more)
        return audit, " ".join((tmp_path / name / "public/README.md").read_text(encoding="utf-8").split())

    private("a", 2, membership=False)
    audit, readme = private("b", 3, "a")
    assert "2 releases together have spent epsilon = 5 and delta = 0," in readme
    assert "epsilon = 5" in " ".join(str(audit).split()) and audit.metrics["risk"]["membership"]["published"]
    for name, named in {"c": ["b"], "d": ["a", "b"]}.items():
        audit, readme = private(name, 4, *named, membership=False)
        assert "3 releases together have spent epsilon = 9 " in readme
        assert any("cannot see" in note["text"] for note in audit.metrics["notes"]) == (name == "c")
    assert "This release is not differentially private" in private("e", None, "a")[1]
    audit, readme = private("f", 1, "e")
    assert "An earlier release is not differentially private, so the releases together have no" in readme
    assert audit.metrics["risk"]["membership"]["earlier_alone"]


@pytest.mark.parametrize("version", [1, *(pytest.param(one, marks=pytest.mark.slow) for one in (2, 3))])
def test_a_release_of_an_older_version_can_be_named_and_is_never_changed(version, tmp_path):
    stored = PROMISES / f"release-v{version}"
    marks = {"categorical": ["sex", "code"], "numeric": ["age"], "crs": town.CRS}
    marks |= {"time": ["onset"]} if version > 1 else {}
    before, source = contents(stored), PROMISES / "release-v2"
    audit = geosynth.run(
        source / "points.csv", source / "area.geojson", out=tmp_path / "new", earlier=stored, **marks, **QUICK
    )
    assert audit.metrics["risk"]["membership"]["published"] and len(audit.metrics["lineage"]["earlier"]) == 1
    assert contents(stored) == before


def test_evaluate_sets_held_out_people_against_the_published_rows_themselves(first):
    fresh = pd.concat([dated(town.town(450, seed), seed).assign(replicate=seed) for seed in (1, 2)])
    audit = geosynth.evaluate(
        REAL, fresh, town.AREA, **MARKS, holdout=dated(town.town(450, 3), 3), earlier=first, workers=1
    )
    assert audit.metrics["risk"]["membership"]["published"]["members"] == pytest.approx(len(OLD), abs=12)
    assert audit.risk.type_s_replicates.max() == 4
