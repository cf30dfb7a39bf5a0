"""Places written in one column, or as angles."""

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from geosynth.io.read.locations import is_location, parse_coordinates
from tests.cases import (
    MARKS,
    SQUARE,
    UTM,
    assert_same,
    in_degrees,
    layer,
    people,
    refusal,
    said,
    study,
)

POINTS = people()
CLEAN = study(POINTS.to_crs(4326), **MARKS)
DEGREES = in_degrees(POINTS)


def angle(value, letters, form):
    minutes, seconds = divmod(round(abs(value) * 3600, 4), 60)
    degrees, minutes = divmod(int(minutes), 60)
    parts = {"d": degrees, "m": minutes, "s": seconds, "dm": minutes + seconds / 60, "dd": abs(value)}
    return form.format(**parts, letter=letters[value < 0], sign="-" * (value < 0))


ANGLES = [
    "{d}°{m:02}'{s:07.4f}\"{letter}",
    "{letter} {d}° {m}\u2032 {s:.4f}\u2033",
    "{d}\xba{m}\u2019{s:.4f}'' {letter}",
    "{sign}{d} {m} {s:.4f}",
    "{d}:{m}:{s:.4f}{letter}",
    "{d}-{m}-{s:.4f}{letter}",
    "{d}d{m}m{s:.4f}s {letter}",
    "{letter}{d}°{dm:.6f}'",
    "{sign}{d}°{dm:.6f}",
    "{dd:.8f}{letter}",
    "{dd:.8f}° {letter}",
]


@settings(derandomize=True, max_examples=80, deadline=None, database=None)
@given(st.lists(st.floats(-179, 179), min_size=1, max_size=4), st.sampled_from(ANGLES), st.booleans())
def test_angles_in_any_form(values, form, comma):
    cells = [angle(value, "EW", form).replace(".", "," if comma else ".") for value in values]
    found = parse_coordinates(pd.Series([*cells, "12.5", None]), "lon", None, ".").numbers
    np.testing.assert_allclose(found.values, [*values, 12.5, np.nan], rtol=0, atol=1e-7)
    assert not found.unreadable.any()


def test_angles_that_contradict_themselves_are_not_read():
    cells = ["41°75'10\"N", "41.5°30'N", "-41°30'N", "41°30'75\"", "41°30'O", "41°301"]
    found = parse_coordinates(pd.Series([*cells, "4 470 123.5", "1e2"]), "lat", None, ".").numbers
    assert found.unreadable.tolist() == [True] * len(cells) + [False] * 2
    assert found.values[-2:].tolist() == [4470123.5, 100]


def test_angles_say_that_they_are_degrees_and_which_axis():
    table = DEGREES.drop(columns=["longitude", "latitude"]).assign(
        x=[angle(value, "EW", ANGLES[0]) for value in DEGREES.longitude],
        y=[angle(value, "NS", ANGLES[0]) for value in DEGREES.latitude],
    )
    assert study(table, area=None).frame.crs == 4326
    assert_same(study(table, **MARKS), CLEAN, metres=0.01)
    assert "swapped" in refusal(table.rename(columns={"x": "y", "y": "x"}), area=None)


def hexadecimal(x, y, **options):
    return shapely.to_wkb(shapely.set_srid(shapely.Point(x, y), 4326), hex=True, **options)


CELLS = {
    "WKT": "POINT ({} {})".format,
    "WKT with a height": "point z({} {} 7)".format,
    "EWKT": "SRID=4326;POINT({} {})".format,
    "hex WKB": hexadecimal,
    "hex EWKB": lambda x, y: hexadecimal(x, y, include_srid=True),
    "big-endian, with a prefix": lambda x, y: "0x" + hexadecimal(x, y, byte_order=0).lower(),
    "GeoJSON": lambda x, y: shapely.to_geojson(shapely.Point(x, y)),
    "brackets": "({1}, {0})".format,
    "bare": "{1},{0}".format,
    "a space": "{1} {0}".format,
    "decimal commas": lambda x, y: f"{y}; {x}".replace(".", ","),
    "an array": "[{}, {}]".format,
    "R's vector": "c({}, {})".format,
    "against custom": "({}, {})".format,
    "after an address": "12 Elm St (rear)\nMadrid 28001\n({1}, {0})".format,
    "angles": lambda x, y: f"{angle(y, 'NS', ANGLES[0])} {angle(x, 'EW', ANGLES[0])}",
    "angles, east first": lambda x, y: f"{angle(x, 'EW', ANGLES[1])}, {angle(y, 'NS', ANGLES[1])}",
    "letters": lambda x, y: f"{y}N, {-x}W",
}


def one_column(form, name="Ort"):
    cells = list(map(CELLS.get(form, form), DEGREES.longitude, DEGREES.latitude))
    return DEGREES.drop(columns=["longitude", "latitude"]).assign(**{name: cells})


@pytest.mark.parametrize("separator", [",", ";"])
@pytest.mark.parametrize("form", CELLS)
def test_one_column_under_any_name(form, separator, tmp_path):
    text = "Cases of 2024\n\n" + one_column(form).to_csv(index=False, sep=separator)
    (tmp_path / "points.csv").write_text(text, encoding="utf-8")
    found = study(tmp_path / "points.csv", **MARKS)
    assert_same(found, CLEAN, metres=0.01)
    assert "taken from 'Ort'" in said(found) and not said(found, warning=True)


@pytest.mark.parametrize(
    "text",
    [
        one_column("WKT").to_csv(index=False).replace(",", ", "),
        one_column("WKT with a height").to_csv(index=False).replace(",", ", "),
        one_column("WKT").assign(kind="Point").to_csv(index=False),
        one_column("brackets").assign(kind="Point").to_csv(index=False),
    ],
    ids=["spaces after commas", "with a height", "a label beside WKT", "a label beside a pair"],
)
def test_a_record_with_the_word_point_is_not_taken_for_the_header(text, tmp_path):
    (tmp_path / "points.csv").write_text(text, encoding="utf-8")
    assert_same(study(tmp_path / "points.csv", **MARKS), CLEAN, metres=0.01)


def test_one_column_in_other_containers(tmp_path):
    table = one_column("brackets")
    table.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    table.to_parquet(tmp_path / "b.parquet")
    one_column(lambda x, y: shapely.Point(x, y).wkb).to_parquet(tmp_path / "c.parquet")
    table.to_stata(tmp_path / "d.dta", write_index=False, version=118)
    table.to_csv(tmp_path / "e.txt", sep="\t", index_label=False)
    for source in *tmp_path.iterdir(), table, one_column(lambda x, y: (y, x)):
        assert_same(study(source, **MARKS), CLEAN, metres=0.01)
    table[["Ort"]].to_csv(tmp_path / "alone.csv", index=False)
    assert len(study(tmp_path / "alone.csv").records) == len(table)


def test_an_srid_is_the_crs_and_projected_pairs_have_x_first():
    table = pd.DataFrame({"where": "SRID=25830;" + POINTS.geometry.to_wkt()})
    area = pd.DataFrame({"border": [f"SRID=25830;{SQUARE.wkt}"]})
    assert study(table, area=area).frame.crs == UTM
    table.loc[0, "where"] = "SRID=4326;POINT (1 2)"
    assert "different SRIDs" in refusal(table)
    pairs = pd.DataFrame({"where": [f"({point.x:.0f}, {point.y:.0f})" for point in POINTS.geometry]})
    assert "--crs" in refusal(pairs)
    np.testing.assert_allclose(study(pairs, crs=UTM).records.xy, POINTS.get_coordinates(), rtol=0, atol=0.5)


def test_an_order_that_nothing_settles_is_said():
    assert "could be the latitude" in said(study(one_column("brackets"), area=None), warning=True)
    for form, name in ("against custom", "lon_lat"), ("brackets", "LatLng"):
        found = study(one_column(form, name), area=None)
        assert "could be the latitude" not in said(found)
        np.testing.assert_allclose(found.frame.geometry.x, DEGREES.longitude)
    pacific = pd.DataFrame(
        {"at": [f"({x - 120}, {y})" for x, y in DEGREES[["longitude", "latitude"]].to_numpy()]}
    )
    assert study(pacific, area=None).frame.geometry.x.max() < -120


def test_geometry_settles_between_columns():
    table = one_column("WKT", "home").assign(work="POINT (0.5 0.5)")
    assert "'home', 'work'. Choose one with --geometry" in refusal(table)
    assert_same(study(table.assign(lon=1.5, lat=2.5), geometry="Home", **MARKS), CLEAN, metres=0.01)
    assert_same(
        study(layer([shapely.Point(1, 1)] * 120, 4326, **table), geometry="home", **MARKS), CLEAN, 0.01
    )
    assert len(study(POINTS, geometry="geom").records) == 120
    assert "no location" in refusal(table, geometry="sex")
    assert "holds coordinates" in refusal(table, geometry="home", categorical=["home"])


@pytest.mark.parametrize("form", ["WKT", "brackets"])
def test_bad_cells_are_counted(form):
    table = one_column(form)
    table.loc[:2, "Ort"] = [None, "NULL", table.Ort[2].replace("40.", "4O.")]
    assert study(table).rejected.reason.tolist() == ["blank coordinates"] * 2 + [
        "coordinates that are not numbers"
    ]


def test_a_file_of_locations_without_a_header_does_not_show_one(tmp_path):
    one_column("WKT").to_csv(tmp_path / "points.csv", index=False, header=False)
    message = refusal(tmp_path / "points.csv")
    assert "no header" in message and "POINT" not in message


@pytest.mark.parametrize(
    "cell",
    [
        "(10, 20]",
        "[10000, 20000)",
        "1.234,567",
        "1,234.567",
        "12 345",
        "Point Loma",
        "10000-20000",
        "0102",
        "1.234.567,89",
    ],
)
def test_ordinary_cells_are_not_locations(cell):
    assert not is_location(cell)


def test_a_file_with_nothing_but_a_column_of_wkt_is_not_split_at_its_spaces(tmp_path):
    POINTS.to_crs(4326).geometry.to_wkt(rounding_precision=9).rename("geometry").to_csv(
        tmp_path / "points.csv", index=False
    )
    assert study(tmp_path / "points.csv").xy == pytest.approx(CLEAN.xy, abs=0.01)
