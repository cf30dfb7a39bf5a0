"""A full disk gets a message, whichever library meets it, and never a short file."""

import errno
import os
import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyogrio
import pytest
import rasterio
import rasterio.shutil
from pyogrio.errors import DataSourceError, FeatureError
from rasterio._err import CPLE_AppDefinedError
from rasterio.errors import RasterioIOError

from geosynth.errors import InputError
from geosynth.io.write.atomic import staged_directory, staged_file
from geosynth.io.write.geotiff import Band, write_raster
from geosynth.io.write.point_layers import write_synthetic
from tests.io.write.test_atomic import fill, holds
from tests.town import AREA, CRS, town

FULL = [
    OSError(errno.ENOSPC, "No space left on device"),
    OSError(errno.EDQUOT, "Disk quota exceeded"),
    pa.ArrowException("IOError: Error writing bytes to file. There is not enough space on the disk."),
    sqlite3.OperationalError("database or disk is full"),
    FeatureError("Could not add feature at 480123.5: database or disk is full"),
    DataSourceError("sqlite3_exec(INSERT 480123.5) failed: no such table: gpkg_contents"),
    RasterioIOError("Write failed. See previous exception for details."),
    CPLE_AppDefinedError(3, 1, "TIFFAppendToStrip:Write error at scanline 0"),
]


@pytest.mark.parametrize("failure", FULL, ids=lambda error: type(error).__name__)
def test_each_librarys_error_becomes_a_message_without_its_words(tmp_path, failure):
    fill(tmp_path / "out", "earlier")
    with (
        pytest.raises(InputError, match=r"disk is full\. Free") as error,
        staged_directory(tmp_path / "out", True),
    ):
        raise failure
    assert "480123" not in str(error.value) and holds(tmp_path / "out", "earlier")


def test_a_file_that_never_reached_the_disk_is_not_delivered(tmp_path, monkeypatch):
    def fail(descriptor):
        raise FULL[0]

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match="disk is full"), staged_file(tmp_path / "model", False) as file:
        file.write_text("lost")
    assert not os.listdir(tmp_path)


def cut_short(path):
    os.truncate(path, path.stat().st_size - 1000)


def lose_the_index(path):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM rtree_synthetic_geom")


@pytest.mark.parametrize("damage", [cut_short, lose_the_index])
def test_a_geopackage_that_gdal_left_short_is_not_delivered(tmp_path, monkeypatch, damage):
    write = pyogrio.write_dataframe

    def write_badly(frame, path, **options):
        write(frame, path, **options)
        damage(path)

    monkeypatch.setattr(pyogrio, "write_dataframe", write_badly)
    with pytest.raises(InputError, match="disk is full"), staged_directory(tmp_path / "out", False) as folder:
        write_synthetic(folder / "public", [town(20).assign(replicate=1)], AREA, descriptions={}, abstract="")
    assert not os.listdir(tmp_path)


def test_a_raster_that_lost_a_block_is_not_delivered(tmp_path, monkeypatch):
    copy = rasterio.shutil.copy

    def copy_badly(draft, path, **options):
        with rasterio.open(draft, "r+") as raster:
            raster.write(np.full((4, 4), np.nan, np.float32), 2)
        copy(draft, path, **options)

    monkeypatch.setattr(rasterio.shutil, "copy", copy_badly)
    bands = [Band(name, "", np.ones((4, 4))) for name in "ab"]
    grid = {"shape": (4, 4), "transform": rasterio.Affine(10, 0, 0, 0, -10, 0), "crs": CRS}
    with pytest.raises(InputError, match="disk is full"), staged_directory(tmp_path / "out", False) as folder:
        write_raster(folder / "confidential/a.tif", bands, count=2, **grid, style="intensity", description="")
    assert not os.listdir(tmp_path)
