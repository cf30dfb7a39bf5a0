"""What real QGIS makes of the files, down to the colours on its map."""

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from rasterio import Affine

from geosynth.io.write.geotiff import OWN_UNIT, Band, write_raster
from geosynth.io.write.point_layers import write_risk
from geosynth.io.write.qgis import ProjectLayer, release_layers, write_project
from geosynth.io.write.styles import GREY, PALETTE
from tests.io.write.qgis import check_release, probe
from tests.io.write.samples import BOUNDS, CRS, SOUTH, WEST, points, publish, surface

COLUMN = 'kind "$x" <b>'
LABELS = ["$5 & up", "<script>alert(1)</script>", "=1+1", "[% 1+1 %]", 'it\'s "so" \\ ü']
WHITE = pytest.approx((1, 1, 1))


def colour(picture, seen, east, north):
    """The map's colour at a place, in metres from the area's south-west corner."""
    image = imread(picture)
    west, south, right, top = seen["extent"]
    row = (top - SOUTH - north) / (top - south) * image.shape[0]
    column = (WEST + east - west) / (right - west) * image.shape[1]
    return tuple(image[int(row), int(column), :3])


def like(code):
    return pytest.approx(to_rgb(code), abs=0.02)


def peak():
    """High at 800 m east and north, with one extreme pixel, and no data in the south-west corner."""
    row, column = np.mgrid[:100, :100]
    values = 100 * np.exp(-((row - 20) ** 2 + (column - 80) ** 2) / 100)
    values[21, 81], values[80:, :20] = 5000, np.nan
    return values


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("qgis") / "draft"
    private = folder / "confidential"
    marks = {COLUMN: [*LABELS, None], "geom": 1}
    frames = [points(marks, 1).to_crs(4326), points(marks, 2, north=300).to_crs(4326)]
    publish(folder / "public", frames, colour_by=COLUMN)
    write_risk(private / "risk.gpkg", points({"type_s": [0, 1, np.nan]}, None, north=100), {})
    surface(private / "intensity.tif", [Band("all", "per km²", peak()), Band(LABELS[1], "per km²", peak())])
    surface(private / "marks.tif", [Band("age", OWN_UNIT, peak()), Band("price", "$", peak() + 1e4)], "mark")
    ratio = np.tile(np.repeat([0.1, 1, 1, 10], 25), (100, 1))
    surface(private / "relative_risk.tif", [Band("a", "ratio", ratio)], "relative_risk")
    write_project(private / "release.qgs", release_layers(private), CRS, BOUNDS)
    return folder.rename(folder.with_name("moved & renamed é"))


@pytest.fixture(scope="module")
def opened(release):
    return release.parent / "project.png", check_release(release, release.parent / "project.png")


def test_the_project_opens_after_a_move(release, opened):
    _, seen = opened
    risk, synthetic, _, _, age, price, intensity = layers = seen["layers"]
    assert "CONFIDENTIAL" in seen["title"] and seen["crs"] == CRS
    assert "draft" not in (release / "confidential/release.qgs").read_text(encoding="utf-8")
    assert [layer["visible"] for layer in layers] == [False, True, True, False, False, False, True]
    assert [layer["crs"] for layer in layers] == [CRS, "EPSG:4326", "EPSG:4326", CRS, CRS, CRS, CRS]
    assert (synthetic["features"], synthetic["indexed"]) == (6, True)
    assert "SYNTHETIC" in synthetic["abstract"] and "CONFIDENTIAL" in risk["abstract"]
    warning, *legend, _ = (label.replace("\u200b", "") for label in synthetic["legend"])
    assert warning.startswith("Replicate 1 of 2 (count in one") and legend == [*LABELS, "other or missing"]
    assert intensity["range"][1] == 5000 and intensity["bands"][1].endswith(LABELS[1])
    assert (age["band"], price["band"]) == (1, 2) and price["legend"][0] == "up to 10000 $"


def test_all_but_the_public_layers_are_marked_confidential_in_titles_that_fit(opened):
    layers = opened[1]["layers"]
    marked = [(layer["group"] or layer["title"]).startswith("CONFIDENTIAL") for layer in layers]
    assert marked == ["synthetic.gpkg" not in layer["source"] for layer in layers] and sum(marked) == 5
    lines = [line for layer in layers for line in (layer["group"], layer["title"], *layer["legend"])]
    assert max(map(len, lines)) <= 32 and not any("own unit" in line for line in lines)


def test_a_relative_risk_has_no_classes(tmp_path):
    ratio = np.tile(np.geomspace(0.5, 2, 100), (100, 1))
    surface(tmp_path / "a.tif", [Band("a", "ratio", ratio)], "relative_risk")
    drawn = tmp_path / "map.png", probe(tmp_path / "map.png", tmp_path / "a.tif")
    colours = np.array([colour(*drawn, east, 500) for east in range(15, 1000, 20)])
    steps = np.abs(np.diff(colours, axis=0)).max(axis=1)
    assert steps.min() > 0 and steps.max() < 0.08 and len(drawn[1]["layers"][0]["legend"]) == 7


def test_the_map_shows_one_replicate_over_the_intensity(opened):
    for index, code in enumerate([*PALETTE[:5], GREY], start=1):
        assert colour(*opened, 100 * index, 500) == like(code)
        assert colour(*opened, 100 * index, 300) == like("#f8f8f8")
    assert colour(*opened, 815, 785) == like("#2b2b2b")
    assert colour(*opened, 100, 100) == WHITE  # No data, and the real record here is hidden.
    assert min(sum(colour(*opened, east, 100)) for east in (-1, 0, 1)) < 1.5  # The area's outline.


def test_files_bring_their_styles_without_the_project(release, tmp_path):
    private, public = release / "confidential", release / "public/synthetic.gpkg"
    sources = [f"{private}/risk.gpkg|layername=risk", f"{public}|layername=synthetic"]
    seen = probe(
        tmp_path / "map.png", *sources, f"{public}|layername=study_area", private / "relative_risk.tif"
    )
    drawn = tmp_path / "map.png", seen
    synthetic = seen["layers"][1]
    assert "SYNTHETIC" in synthetic["abstract"] and "2 times as many rows" in synthetic["abstract"]
    assert "2 replicates" in synthetic["own_title"] and synthetic["features"] == 12
    # The second replicate, further south, is in the table and not on the map.
    assert colour(*drawn, 100, 500) == like(PALETTE[0]) and colour(*drawn, 600, 500) == like(GREY)
    assert colour(*drawn, 100, 300) == colour(*drawn, 150, 300)
    assert colour(*drawn, 600, 300) == colour(*drawn, 650, 300)
    safe, exposed, undefined = (colour(*drawn, east, 100) for east in (100, 200, 300))
    assert sum(safe) > 1.5 > sum(exposed) and undefined == like(GREY)
    low, even, high = (colour(*drawn, east, 800) for east in (100, 500, 900))
    assert low[2] > 2 * low[0] and min(even) > 0.9 and high[0] > 2 * high[2]


def test_labels_of_other_types_find_their_colour(tmp_path):
    kinds = [[False, True], [1.0, 2.5], [-1, 7], ["007", "7"], ["a' OR 'b", "a\\"]]
    layers = []
    for index, labels in enumerate(kinds, start=1):
        publish(tmp_path / str(index), [points({"mark": labels}, north=100 * index)], colour_by="mark")
        layers.append(ProjectLayer(tmp_path / f"{index}/synthetic.gpkg", "synthetic", f"<b>{index}\x01"))
    write_project(tmp_path / "all.qgs", layers, CRS, BOUNDS)
    drawn = tmp_path / "map.png", probe(tmp_path / "map.png", tmp_path / "all.qgs")
    for north in (100, 200, 300, 400, 500):
        assert [colour(*drawn, east, north) for east in (100, 200)] == [like(PALETTE[0]), like(PALETTE[1])]


def test_a_project_without_a_public_folder_or_a_crs_code(tmp_path):
    private, local = tmp_path / "confidential", "+proj=aeqd +lat_0=40.4 +lon_0=-3.7 +datum=WGS84"
    frame = points({"type_s": [np.nan]}, None).to_crs(local)
    write_risk(private / "risk.gpkg", frame, {})
    write_project(private / "release.qgs", release_layers(private), CRS, BOUNDS)
    seen = check_release(tmp_path, tmp_path / "map.png")
    assert len(seen["layers"]) == 1 and colour(tmp_path / "map.png", seen, 100, 500) == like(GREY)


def test_a_raster_in_a_local_projection_lands_in_place(tmp_path):
    local = "+proj=laea +lat_0=40 +lon_0=-4 +ellps=GRS80"
    spot = points({"any": [1]}, north=500).to_crs(local).geometry[0]
    grid = {"shape": (1, 1), "transform": Affine(60, 0, spot.x - 30, 0, -60, spot.y + 30), "crs": local}
    write_raster(
        tmp_path / "a.tif", [Band("a", "", np.ones((1, 1)))], count=1, **grid, style="mark", description=""
    )
    write_project(tmp_path / "a.qgs", [ProjectLayer(tmp_path / "a.tif", None, "a")], CRS, BOUNDS)
    drawn = tmp_path / "map.png", probe(tmp_path / "map.png", tmp_path / "a.qgs")
    assert colour(*drawn, 100, 500) == like("#440154") and colour(*drawn, 200, 500) == WHITE
