"""With `epsilon`, one more row either leaves every other record as it was read, or gets the file refused."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from geosynth import InputError, options
from geosynth.methods.private.recoding import unmeasured_table
from geosynth.pipeline.reading.inputs import read_inputs

SIZE = 200
AREA = gpd.GeoDataFrame(geometry=[shapely.box(-83.7, 41.6, -83.5, 41.7)], crs=4326)
LON, LAT = np.random.default_rng(0).uniform([-83.69, 41.61], [-83.51, 41.69], (SIZE + 1, 2)).round(6).T
WKT = [f"POINT ({lon} {lat})" for lon, lat in zip(LON, LAT, strict=True)]
LABEL, NUMBER, TIME = {"categorical": ["v"]}, {"numeric": ["v"]}, {"time": ["v"]}


def read(source, **given):
    """Each record as the curator holds it, and all else that reading hands on to the release."""
    inputs, columns = read_inputs(source, options.resolve({"area": AREA, **given}, options.FIT))
    table, texts = unmeasured_table(columns)
    cells = pd.DataFrame(table).apply(
        lambda own: own.map(dict(enumerate(texts[own.name]))) if own.name in texts else own
    )
    records = [str(row) for row in zip(inputs.xy.tolist(), cells.to_numpy().tolist(), strict=True)]
    return (
        records,
        inputs.projection.crs,
        [form for column, form in columns.dtypes.items() if column.kind == "time"],
    )


def others_change(files, **given):
    (records, *facts), (more, *facts_with_more) = (read(file, **given) for file in files)
    return facts != facts_with_more or bool(set(records) - set(more)) or len(more) > len(records) + 3


def table(values, **columns):
    return pd.DataFrame({"lon": LON, "lat": LAT, "v": values, **columns})


def as_csv(frame):
    return [rows.to_csv(index=False, sep=";").encode() for rows in (frame[:-1], frame)], ".csv"


def as_geojson(values):
    features = [
        {
            "type": "Feature",
            "properties": {"v": value},
            "geometry": {"type": "Point", "coordinates": [lon, lat]},
        }
        for value, lon, lat in zip(values, LON, LAT, strict=True)
    ]
    both = [{"type": "FeatureCollection", "features": some} for some in (features[:-1], features)]
    return [json.dumps(one).encode() for one in both], ".geojson"


def repeated(usual, last):
    return [*np.resize(np.array(usual, object), SIZE), last]


def with_a_line(frame, line, at):
    (lines, _), _ = as_csv(frame)
    lines = lines.splitlines(keepends=True)
    return [b"".join(lines), b"".join([*lines[:at], line, *lines[at:]])], ".csv"


PAIRS = [f"({lat}, {lon})" for lon, lat in zip(LON, LAT, strict=True)]
BRACKETS = [f"[{lon}, {lat}]" for lon, lat in zip(LON, LAT, strict=True)]
# The files without and with the last row, the options, and the words of the refusal, if there is one.
CASES = {
    "spelling": (as_csv(table(repeated(["male", "MALE"], "male"))), LABEL, None),
    "type of label": (as_csv(table(repeated(["true", "false"], "maybe"))), LABEL, None),
    "full-width digit": (as_csv(table(repeated(["50\uff05", "7", "8"], "\uff15"))), NUMBER, None),
    "encoding": (
        with_a_line(table("Müller"), "-83.6;41.65;José\n".encode("cp1252"), 9),
        LABEL | {"encoding": "cp1252"},
        None,
    ),
    "hours": (as_csv(table(repeated(range(24), 14.5))), TIME, "how the times"),
    "day zero": (as_csv(table(repeated(["1899-12-30 03:15"], "2024-03-01 10:00"))), TIME, "how the times"),
    "clocks and dates": (
        as_csv(table([*["14:37"] * 100, *["2024-03-01"] * 100, "14:37"])),
        TIME,
        "how the times",
    ),
    "date order": (as_csv(table(repeated(["01/02/2024"], "13/02/2024"))), TIME, "--date-order"),
    "day numbers": (
        as_csv(table([*["2023-01-01"] * 120, *[45000, 0] * 40, 45000])),
        TIME,
        "what the numbers",
    ),
    "count's decimal mark": (
        as_csv(table([*["2,000"] * 5, *["1"] * 195, "3,0"])),
        {"count": "v"},
        "decimal mark",
    ),
    "longitudes to 360": (
        as_csv(table(1, lon=LON + 360 * (np.arange(SIZE + 1) >= 190))),
        {"crs": 4326},
        "longitudes",
    ),
    "SRID": (as_csv(pd.DataFrame({"geometry": [*WKT[:-1], f"SRID=4269;{WKT[-1]}"]})), {}, "--crs"),
    "order of a pair": (
        as_csv(pd.DataFrame({"place": [*PAIRS[:100], *BRACKETS[100:]][::-1], "v": 1})),
        {"crs": 4326},
        "two columns",
    ),
    "stray quote": (
        with_a_line(pd.DataFrame({"geometry": WKT, "v": "ok"}), f'{WKT[-1]};"big Al\n'.encode(), 100),
        {"crs": 4326},
        "line 101",
    ),
    "GeoJSON's booleans": (as_geojson(repeated([True, False], 9)), LABEL, "one type"),
    "GeoJSON's floats": (as_geojson(repeated([1, 0.1], "unknown")), LABEL, "one type"),
    "far year": (as_csv(table(repeated(["2023-01-01"], "9999-12-31"))), {"period": {"v": "year"}}, None),
}


@pytest.mark.parametrize("case", CASES)
def test_one_row_cannot_change_how_the_others_are_read(case, tmp_path):
    (contents, ending), given, refusal = CASES[case]
    files = [tmp_path / f"{name}{ending}" for name in ("without", "with")]
    for file, content in zip(files, contents, strict=True):
        file.write_bytes(content)
    if refusal is None:
        assert not others_change(files, epsilon=1, **given)
    else:
        with pytest.raises(InputError, match=refusal):
            others_change(files, epsilon=1, **given)


def test_the_usual_reading_would_fail_that_check(tmp_path):
    files = tmp_path / "without.csv", tmp_path / "with.csv"
    for file, content in zip(files, CASES["day zero"][0][0], strict=True):
        file.write_bytes(content)
    assert others_change(files, **TIME)


@pytest.mark.parametrize(
    ("values", "given"),
    [
        (repeated(["14:37", "3 pm", ""], "09:00"), TIME),
        (repeated([45000, 45100.5, 0], 45001), TIME | {"missing": {"v": [0]}}),
        (repeated(["01/02/2024"], "13/02/2024"), TIME | {"date_order": "dmy"}),
        (repeated(["1,234", "2,5"], "3,25"), NUMBER | {"decimal": ","}),
    ],
)
def test_a_reading_that_is_plain_or_stated_is_taken(values, given):
    frame = table(np.array(values, str))
    assert not others_change([frame[:-1], frame], epsilon=1, **given)


def test_true_and_one_are_told_apart_whichever_comes_first():
    frame = table(pd.Series([1, *[True] * SIZE], dtype=object))
    assert not others_change([frame[1:], frame], epsilon=1, missing={"v": [1]}, **LABEL)


def test_a_row_without_an_id_is_refused():
    with pytest.raises(InputError, match="for every row"):
        read(table([*range(SIZE), None]), epsilon=1, person="v")
