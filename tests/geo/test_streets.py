"""Street files in every form."""

import bz2
import gzip
import struct
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from geosynth.pipeline.plan import describe
from tests.cases import SQUARE, UTM, at, box, layer, people, refusal, said, study

STEPS = np.arange(50, 4000, 150)
POINTS = people()


def grid(steps=STEPS):
    ends = [at((one, 0), (one, 4000)) for one in steps] + [at((0, one), (4000, one)) for one in steps]
    kind = np.where(np.arange(len(ends)) % 3 == 0, "Avenida", "Callejón")
    return layer(shapely.linestrings(ends), kind=kind)


def summary(found):
    network = found.network
    metres = np.bincount(network.road_class, network.length).round(-2).tolist()
    return len(network.junctions), dict(zip(network.classes, metres, strict=True))


EXPECTED = 27 * 27, {"Avenida": 18 * 4000, "Callejón": 36 * 4000}


def saved(frame, path, **options):
    frame.to_file(path, **options)
    return path


def as_text(folder):
    grid().to_wkt().replace(", ", ",\xa0", regex=True).to_csv(folder / "s.csv", sep=";", index=False)
    return folder / "s.csv"


def as_zip(folder):
    saved(grid().to_crs(3857), folder / "s.shp")
    with zipfile.ZipFile(folder / "s.zip", "w") as archive:
        for ending in "shp", "shx", "dbf", "prj", "cpg":
            archive.write(folder / f"s.{ending}", f"roads/s.{ending}")
    return folder / "s.zip"


def among_layers(folder):
    saved(layer([SQUARE]), folder / "s.gpkg", layer="area")
    return saved(grid(), folder / "s.gpkg", layer="roads")


def collections(_):
    streets = grid()
    nested = [shapely.MultiLineString([line]) for line in streets.geometry]
    return streets.set_geometry(
        [shapely.GeometryCollection([one, box(0, 0, 9, 9)]) for one in nested], crs=UTM
    )


FORMS = {
    "frame": lambda _: grid(),
    "multi-lines": lambda _: grid().dissolve("kind").reset_index(),
    "z values": lambda folder: saved(grid().set_geometry(grid().force_3d(7)), folder / "s.fgb"),
    "degrees": lambda folder: saved(grid().to_crs(4326), folder / "s.geojson"),
    "collections": collections,
    "wkt": as_text,
    "zip": as_zip,
    "layers": among_layers,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_network(form, tmp_path):
    assert summary(study(POINTS, streets=(FORMS[form](tmp_path), "KIND"))) == EXPECTED


def test_two_layers_of_lines_need_a_name(tmp_path):
    path = saved(grid(STEPS[:2]), among_layers(tmp_path), layer="rivers")
    assert "FILE#NAME" in refusal(POINTS, streets=path)
    assert summary(study(POINTS, streets=f"{path}#roads:kind")) == EXPECTED


def test_the_encoding_reaches_the_classes(tmp_path):
    grid().replace("Callejón", "Переулок").to_wkt().to_csv(tmp_path / "s.csv", encoding="cp1251")
    found = study(POINTS, streets=(tmp_path / "s.csv", "kind"), encoding="cp1251")
    assert found.network.classes == ("Avenida", "Переулок")


def test_rows_that_are_left_out_are_counted_and_add_no_class():
    others = [None, shapely.Point(at((5, 5))[0]), shapely.LineString(at((9000, 0), (9000, 500)))]
    found = study(POINTS, streets=(pd.concat([grid(), layer(others, kind=list("xyz"))]), "kind"))
    assert summary(found) == EXPECTED
    assert "2 rows without a line" in said(found) and "1 line with no length within" in said(found)
    assert describe(found)["Streets"] == "216.0 km in 1,512 blocks, with 729 junctions and 2 road classes"


def test_streets_of_part_of_the_area_draw_a_warning():
    assert "from every street" not in said(study(POINTS, streets=grid()))
    assert "from every street" in said(study(POINTS, streets=grid().clip(box(0, 0, 2000, 4000))), True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"streets": layer([SQUARE])}, "There are no lines"),
        ({"streets": grid().translate(50_000)}, "No street lies in the study area"),
        ({"streets": grid().to_crs(4326).set_crs(UTM, allow_override=True)}, "look like degrees"),
        ({"streets": (grid(), "type")}, "no column 'type'"),
        ({"streets": shapely.LineString(at((9, 9), (10, 9)))}, "No street is left"),
        (
            {"streets": shapely.LineString(at((9, 9), (90, 9))), "exclude": box(0, 0, 99, 99)},
            "No street is left",
        ),
    ],
)
def test_bad_streets_are_refused(options, cause):
    assert cause in refusal(POINTS, **options)


ROUNDABOUT = [(900, 1000), (1000, 900), (1100, 1000), (1000, 1100), (900, 1000)]
SQUARE_WAY = [(2000, 2000), (2100, 2000), (2100, 2100), (2000, 2000)]
WAYS = [
    (ROUNDABOUT, {"highway": "primary", "junction": "roundabout", "maxspeed": "30"}),
    (
        [(1100, 1000), (3100, 1000)],
        {"highway": "residential", "tunnel": "yes", "name": "Calle Ñ", "maxspeed": "50"},
    ),
    ([(1000, 1100), (1000, 1600)], {"highway": "service", "source:maxspeed": "sign"}),
    ([(2000, 1000), (2000, 1030)], {"highway": "service", "service": "driveway"}),
    ([(1150, 900), (1150, 1200)], {"highway": "service", "tunnel": "yes"}),
    ([(1200, 900), (1200, 1200)], {"highway": "footway"}),
    ([(1300, 900), (1300, 1200)], {"highway": "proposed"}),
    ([(1400, 900), (1400, 1200)], {"waterway": "river"}),
    ([(1500, 900), (1500, 1200)], {"railway": "rail"}),
    ([(1600, 900), (1600, 1200)], {"power": "line"}),
    (SQUARE_WAY, {"highway": "pedestrian", "area": "yes"}),
]
PLACES = sorted({place for way, _ in WAYS for place in way})
DEGREES = gpd.GeoSeries(shapely.points(at(*PLACES)), crs=UTM).to_crs(4326).get_coordinates().to_numpy()


def osm_xml():
    """As an editor saves it, with ids that count down."""
    nodes = [f'<node id="{-1 - i}" lon="{x:.7f}" lat="{y:.7f}"/>' for i, (x, y) in enumerate(DEGREES)]
    ways = [
        f'<way id="{number}">'
        + "".join(f'<nd ref="{-1 - PLACES.index(place)}"/>' for place in way)
        + "".join(f'<tag k="{key}" v="{value}"/>' for key, value in tags.items())
        + "</way>"
        for number, (way, tags) in enumerate(WAYS, start=1)
    ]
    return "\n".join(['<?xml version="1.0"?>', '<osm version="0.6">', *nodes, *ways, "</osm>"]).encode()


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def signed(number):
    return 2 * int(number) if number >= 0 else -2 * int(number) - 1


def field(number, value):
    """A field of a protocol buffer: a whole number, bytes, or a list of whole numbers."""
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    content = value if isinstance(value, bytes) else b"".join(map(varint, value))
    return varint(number << 3 | 2) + varint(len(content)) + content


def osm_pbf():
    def differences(values):
        return [signed(step) for step in np.diff(values, prepend=0)]

    def block(kind, content):
        blob = field(1, content)
        header = field(1, kind) + field(3, len(blob))
        return struct.pack(">I", len(header)) + header + blob

    words = ["", *sorted({word for _, tags in WAYS for pair in tags.items() for word in pair})]
    lon, lat = np.rint(DEGREES.T * 1e7).astype(int)
    nodes = field(1, differences(1 + np.arange(len(lon)))) + field(8, differences(lat))
    ways = [
        field(1, number)
        + field(2, [words.index(key) for key in tags])
        + field(3, [words.index(value) for value in tags.values()])
        + field(8, differences([1 + PLACES.index(place) for place in way]))
        for number, (way, tags) in enumerate(WAYS, start=1)
    ]
    data = field(1, b"".join(field(1, word.encode()) for word in words))
    data += field(2, field(2, nodes + field(9, differences(lon))))
    data += field(2, b"".join(field(3, way) for way in ways))
    return block(b"OSMHeader", field(4, b"OsmSchema-V0.6")) + block(b"OSMData", data)


EXTRACTS = {
    "town.osm": osm_xml,
    "town.OSM.gz": lambda: gzip.compress(osm_xml()),
    "town.osm.bz2": lambda: bz2.compress(osm_xml()),
    "town.osm.pbf": osm_pbf,
}


@pytest.fixture
def extract(tmp_path):
    (tmp_path / "town.osm").write_bytes(osm_xml())
    return tmp_path / "town.osm"


@pytest.mark.parametrize("name", EXTRACTS)
def test_only_the_streets_of_an_extract_are_read(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CPL_TMPDIR", str(tmp_path))
    monkeypatch.setenv("OSM_MAX_TMPFILE_SIZE", "0")  # GDAL then goes to the disk, as for a large extract.
    Path(name).write_bytes(EXTRACTS[name]())
    found = study(POINTS, streets=name)
    assert summary(found) == (2, {"primary": 600, "residential": 2000, "service": 500})
    assert "3 are streets. Left out: 4 others" in said(found)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_an_extract_may_be_zipped_and_another_tag_may_be_the_class(extract):
    with zipfile.ZipFile(extract.with_suffix(".zip"), "w") as archive:
        archive.write(extract, "town.osm")
    found = study(POINTS, streets=f"{extract.with_suffix('.zip')}:maxspeed")
    assert summary(found) == (2, {"30": 600, "50": 2000, "": 500})
    assert "has the tag 'lanes'" in refusal(POINTS, streets=f"{extract}:lanes")


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.osm", osm_xml().replace(b"highway", b"barrier"), "There are no streets"),
        ("a.osm", osm_xml()[:-300], "damaged"),
        ("a.osm.pbf", osm_pbf()[:-30], "damaged"),
        ("a.osm.bz2", osm_xml(), "damaged"),
        ("a.osm", b"<OGRVRTDataSource><osm/></OGRVRTDataSource>", "not the format"),
        ("a.pbf", b"a vector tile", "not the format"),
    ],
    ids=["no streets", "cut xml", "cut pbf", "not packed", "pointer", "other format"],
)
def test_a_bad_extract_is_refused(name, content, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    assert cause in refusal(POINTS, streets=tmp_path / name)


def test_an_extract_serves_only_as_streets(extract):
    assert "Only streets are read" in refusal(POINTS, exclude=extract)
