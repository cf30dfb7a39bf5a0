"""Files that GDAL reads, and what it would do to them unasked."""

import json
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pytest

from geosynth.io.write.point_layers import write_risk
from geosynth.io.write.qgis import release_layers, write_project
from tests.cases import (
    MARKS,
    SQUARE,
    UTM,
    as_table,
    assert_same,
    layer,
    people,
    refusal,
    said,
    study,
    write_raster,
)

POINTS = people()
CLEAN = study(POINTS, **MARKS)
ZONED = ["2023-12-31T22:54:00-05:00", "2023-07-31T23:30:00-04:00", "2023-08-01T00:30:00+09:00", None]


def write_features(path, **columns):
    features = json.loads(POINTS.assign(**columns).to_json(to_wgs84=True, drop_id=True))["features"]
    if path.suffix == ".geojsonl":
        path.write_text("\n".join(map(json.dumps, features)))
    else:
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize("ending", ["geojson", "geojsonl"])
def test_dates_in_json_are_read_by_our_rules(ending, tmp_path):
    path = write_features(tmp_path / f"a.{ending}", seen=["15/03/24", "16/04/24"] * 60, open="01/02/03")
    assert study(path, period={"seen": "month"}).frame.seen.tolist() == ["2024-03", "2024-04"] * 60
    assert "--date-order" in refusal(path, period={"open": "month"})
    assert set(study(path, categorical=["open"]).frame.open) == {"01/02/03"}


@pytest.mark.parametrize("ending", ["geojson", "geojsonl", "gpkg"])
def test_mixed_offsets_keep_the_day_that_was_written(ending, tmp_path):
    path = tmp_path / f"a.{ending}"
    if ending == "gpkg":
        POINTS.assign(seen=pd.Timestamp("2000-01-01", tz="UTC")).to_file(path, SPATIAL_INDEX="NO")
        with closing(sqlite3.connect(path)) as database, database:
            database.executemany(
                "UPDATE a SET seen = ? WHERE fid = ?", zip(ZONED * 30, range(1, 121), strict=True)
            )
    else:
        write_features(path, seen=ZONED * 30)
    months = study(path, period={"seen": "month"}).frame.seen
    assert months[:3].tolist() == ["2023-12", "2023-07", "2023-08"] and months.isna().sum() == 30


LONG = [123456789012345678, 123456789012345679, None] * 40


@pytest.mark.parametrize("ending", ["gpkg", "geojson", "fgb", "shp", "wide.shp", "parquet", "csv"])
def test_long_codes_with_gaps_stay_apart(ending, tmp_path):
    path, codes = tmp_path / f"a.{ending}", LONG
    if ending == "wide.shp":
        codes = [code and code + 10**18 for code in LONG]
    points = POINTS.assign(cell=pd.array(codes, "Int64"))
    if ending == "parquet":  # As other programs write it, with no note of pandas' types.
        pq.write_table(pa.Table.from_pandas(as_table(points)).replace_schema_metadata(), path)
    elif ending == "csv":
        as_table(points).to_csv(path)
    else:
        pyogrio.write_dataframe(
            points, path, use_arrow=True, **({"SPATIAL_INDEX": "NO"} if ending == "fgb" else {})
        )
    found = study(path, crs=UTM, categorical=["cell"])
    assert found.frame.cell.to_numpy(object, na_value=None).tolist() == codes
    blanked = study(path, crs=UTM, categorical=["cell"], missing={"cell": codes[0]})
    assert blanked.marks.categorical[0].levels == (codes[1], None)


def test_long_codes_that_are_floats_already_bring_a_warning():
    assert "may have merged" in said(
        study(people(cell=np.array(LONG, float)), categorical=["cell"]), warning=True
    )


def test_dbase_alone_zipped_and_inside_a_shapefile(tmp_path):
    pyogrio.write_dataframe(as_table(POINTS), tmp_path / "table.dbf")
    assert_same(study(tmp_path / "table.dbf", crs=UTM, **MARKS), CLEAN, metres=1e-6)
    assert_same(
        study(shutil.make_archive(tmp_path / "a", "zip", tmp_path, "table.dbf"), crs=UTM, **MARKS),
        CLEAN,
        1e-6,
    )


def test_kmz_with_its_attributes(tmp_path):
    placemarks = "".join(
        f'<Placemark><ExtendedData><Data name="sex"><value>{row.sex}</value></Data>'
        f'<Data name="age"><value>{row.age}</value></Data></ExtendedData>'
        f"<Point><coordinates>{row.geometry.x},{row.geometry.y},0</coordinates></Point></Placemark>"
        for row in POINTS.to_crs(4326).itertuples()
    )
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr(
            "doc.kml", f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{placemarks}</Document></kml>'
        )
        archive.writestr("files/overlay.tif", "a picture")
    marks = {"categorical": ["sex"], "numeric": ["age"]}
    assert_same(study(tmp_path / "a.kmz", **marks), study(POINTS.to_crs(4326), **marks), metres=1e-6)


@pytest.mark.parametrize("track", [False, True])
def test_gpx_gives_the_points_that_it_has(track, tmp_path):
    tag = "trkpt" if track else "wpt"
    body = "".join(
        f'<{tag} lat="{row.geometry.y}" lon="{row.geometry.x}">'
        f"<time>{ZONED[0]}</time><type>{row.sex}</type></{tag}>"
        for row in POINTS.to_crs(4326).itertuples()
    )
    body = f"<trk><trkseg>{body}</trkseg></trk>" if track else body
    (tmp_path / "a.gpx").write_text(f'<gpx version="1.1" creator="test">{body}</gpx>', encoding="utf-8")
    found = study(tmp_path / "a.gpx", categorical=["type"], period={"time": "year"})
    assert found.frame["type"].tolist() == POINTS.sex.tolist() and set(found.frame.time) == {2023}
    assert ("track_points" if track else "waypoints") in said(found)


@pytest.mark.parametrize("ending", ["gpkg", "shp", "geojson", "gdb", "zip"])
@pytest.mark.parametrize("name", ["final!", "cases; 2024", "a.zip!b é&c+%20"])
@pytest.mark.filterwarnings("ignore:.*Integer64")
def test_paths_with_the_signs_of_archives(name, ending, tmp_path):
    plain, odd = tmp_path / "plain", tmp_path / name
    plain.mkdir()
    POINTS.to_file(
        plain / f"points.{ending.replace('zip', 'gpkg')}", driver="OpenFileGDB" if ending == "gdb" else None
    )
    if ending == "zip":
        shutil.make_archive(plain / "points", "zip", plain, "points.gpkg")
    layer([SQUARE]).to_file(plain / "area.gpkg")
    write_raster(plain / "height.tif", np.arange(1600.0).reshape(40, 40))
    for file in list(plain.iterdir()):
        file.rename(plain / f"{name}{file.name}")
    plain.rename(odd)
    layers = {"area": odd / f"{name}area.gpkg", "covariates": [odd / f"{name}height.tif"]}
    assert_same(study(odd / f"{name}points.{ending}", **layers, **MARKS), CLEAN, metres=1e-3)


@pytest.mark.parametrize("links", [True, False], ids=["with links", "without"])
@pytest.mark.parametrize("name", ["final!", "cases; 2024"])
def test_such_paths_are_written_where_they_say(name, links, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    if not links:
        monkeypatch.setattr(Path, "symlink_to", refuse)
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / name / "confidential"
    write_risk(folder / "risk.gpkg", POINTS.assign(type_s=0.1, type_a=0.2), {})
    write_project(folder / "release.qgs", release_layers(folder), UTM, SQUARE.bounds)
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == {
        folder / "risk.gpkg",
        folder / "release.qgs",
    }
    assert_same(study(folder / "risk.gpkg", **MARKS), CLEAN)
