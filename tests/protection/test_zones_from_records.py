"""Zones keep their counts, so any that were drawn around the records would put synthetic points on them."""

import geopandas as gpd
import pytest
import shapely

from geosynth.options import RUN, resolve
from geosynth.pipeline.reading.study import prepare
from tests.town import AREA, CRS, SHAPE, fit, town
from tests.townships import squares

REAL = town(300)
BUFFERS = REAL.buffer(15)
SUSPECT = "seem to be drawn from the confidential points"


def layer(shapes, folder, one_name=False):
    names = "cases" if one_name else [f"zone {number}" for number in range(len(shapes))]
    gpd.GeoDataFrame(geometry=list(shapes), crs=CRS).assign(name=names).to_file(folder / "zones.gpkg")
    return f"{folder / 'zones.gpkg'}:name"


def read(**options):
    study = prepare(REAL, resolve({"area": AREA, **options}, RUN))
    return bool(study.support.zones), [note for note in study.notes if SUSPECT in note.text]


def occupied(grid):
    return grid.geometry[grid.intersects(REAL.union_all())]


def test_buffers_under_one_name_attract_no_synthetic_points(tmp_path):
    model = fit(REAL, zones=layer(BUFFERS, tmp_path, one_name=True), draws=4)
    assert model.sample(1, seed=1).intersects(BUFFERS.union_all()).mean() < 0.2  # All did, and 3% by chance.
    assert SUSPECT in repr(model)


@pytest.mark.parametrize("option", ["zones", "by_place"])
@pytest.mark.parametrize(
    "shapes",
    [
        BUFFERS,
        shapely.get_parts(shapely.voronoi_polygons(REAL.union_all(), extend_to=SHAPE)),
        occupied(squares(70)),
    ],
    ids=["buffers", "nearest places", "occupied blocks"],
)
def test_polygons_from_the_records_do_not_shape_the_fit(shapes, option, tmp_path):
    source = layer(shapes, tmp_path)
    is_kept, (note,) = read(**{option: source if option == "zones" else {"block": source}})
    assert not is_kept and note.warning and bool(note.danger) == (option == "by_place")


@pytest.mark.parametrize("across", [3, 12, 25, 70])
def test_a_whole_public_layer_does_however_fine(across, tmp_path):
    grid = squares(across)
    assert read(zones=layer(grid.geometry[~grid.is_empty], tmp_path)) == (True, [])


def test_under_epsilon_no_record_decides_what_is_used_and_the_danger_is_told(tmp_path):
    is_kept, (note,) = read(zones=layer(BUFFERS, tmp_path), epsilon=5)
    assert is_kept and note.danger
