"""Cloud-optimised GeoTIFFs with named bands, exact statistics and a style."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import rasterio
import rasterio.shutil
from pyproj import CRS

from geosynth.io.write.atomic import scratch_for
from geosynth.io.write.disk import ShortWrite, save_arrays
from geosynth.io.write.geopackage import FORMAT_VERSION
from geosynth.io.write.styles import STYLES, raster_style, to_xml
from geosynth.io.write.tables import write_text
from geosynth.records import Array

_STYLE_TAG, _ONE_SCALE_TAG = "GEOSYNTH_STYLE", "GEOSYNTH_ONE_SCALE"
# One scale for all bands is set from a sample of about so many pixels across.
_SAMPLED_ACROSS = 300
_CACHE_BYTES = 128 * 2**20


@dataclass(frozen=True)
class Band:
    """One surface: `values` has the raster's shape, and NaN outside the study area."""

    name: str
    unit: str
    values: Array


def write_raster(
    path: Path,
    bands: Iterable[Band],
    *,
    shape: tuple[int, int],
    transform: rasterio.Affine,
    crs: Any,
    style: str,
    description: str,
    one_scale: bool = False,
) -> None:
    """Write float32 bands, one in memory at a time, and beside them a `.qml` style for the first.

    Parameters
    ----------
    path : Path
    bands : iterable of Band
        At least one. A value that is not finite becomes nodata, which is NaN.
    shape : (rows, columns)
    transform : Affine
        From (column, row) to `crs`.
    crs : anything that pyproj reads
    style : {"intensity", "uncertainty", "relative_risk", "probability", "mark"}
    description : str
    one_scale : bool
        Whether all bands are styled with the same colours, so that they can be compared.
    """
    if style not in STYLES:
        raise ValueError(f"The style must be one of {', '.join(STYLES)}.")
    path.parent.mkdir(parents=True, exist_ok=True)
    grid = {"height": shape[0], "width": shape[1], "transform": transform, "crs": CRS(crs).to_wkt()}
    with scratch_for(path) as scratch, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        # A TIFF needs its count of bands first, and the cloud-optimised layout can only be made by copying.
        parked = [_park(scratch / f"{index}.npy", band, shape) for index, band in enumerate(bands)]
        if not parked:
            raise ValueError("A raster needs at least one band.")
        draft = scratch / "draft.tif"
        tags = {"TIFFTAG_IMAGEDESCRIPTION": description, _STYLE_TAG: style}
        checksums = _write_draft(draft, parked, grid, tags | ({_ONE_SCALE_TAG: "YES"} if one_scale else {}))
        rasterio.shutil.copy(
            draft,
            path,
            driver="COG",
            compress="deflate",
            level=1,
            predictor="yes",
            blocksize=128,  # A tile holds every band, so hundreds of them need small tiles.
            overview_resampling="average",
            bigtiff="if_safer",
        )
        _check_whole(path, checksums)
    write_text(path.with_suffix(".qml"), to_xml(band_style(path, 1)))


def band_style(path: Path, band: int) -> Element:
    """The style of any band of a raster."""
    with rasterio.open(path) as raster:
        style = raster.tags().get(_STYLE_TAG, "mark")
        sample = raster.count, *(min(size, _SAMPLED_ACROSS) for size in raster.shape)
        values = raster.read(out_shape=sample) if _ONE_SCALE_TAG in raster.tags() else raster.read(band)
        return raster_style(style, band, values, raster.units[band - 1] or "")


def _park(path: Path, band: Band, shape: tuple[int, int]) -> tuple[str, str, Path]:
    values = np.asarray(band.values, dtype=np.float32)
    if values.shape != tuple(shape):
        raise ValueError(f"A band has the shape {values.shape}, not the raster's {shape}.")
    save_arrays(path, [np.where(np.isfinite(values), values, np.float32("nan"))])
    return band.name, band.unit, path


def _write_draft(
    path: Path, parked: list[tuple[str, str, Path]], grid: dict[str, Any], tags: dict[str, str]
) -> list[int]:
    """Returns the checksum of each band."""
    checksums = []
    layout = {"interleave": "band", "tiled": True, "blockxsize": 128, "blockysize": 128}
    with rasterio.open(
        path, "w", count=len(parked), dtype="float32", nodata=np.nan, **grid, **layout
    ) as draft:
        draft.update_tags(GEOSYNTH_FORMAT_VERSION=FORMAT_VERSION, **tags)
        for index, (name, unit, file) in enumerate(parked, start=1):
            values = np.load(file)
            with suppress(OSError):  # It only saves room: the folder is removed later.
                file.unlink()
            draft.write(values, index)
            draft.set_band_description(index, name)
            draft.set_band_unit(index, unit)
            draft.update_tags(index, **_statistics(values))
            checksums.append(_checksum(values))
    return checksums


def _statistics(values: Array) -> dict[str, str]:
    """Without these QGIS samples the band, and misses a narrow peak."""
    valid = values[~np.isnan(values)].astype(float)
    found = {"VALID_PERCENT": 100 * valid.size / values.size}
    if valid.size:
        found |= {"MINIMUM": valid.min(), "MAXIMUM": valid.max(), "MEAN": valid.mean(), "STDDEV": valid.std()}
    return {f"STATISTICS_{name}": repr(float(value)) for name, value in found.items()}


def _checksum(values: Array) -> int:
    """Of float32 pixels. The checksums of a band's blocks add up to that of the band."""
    bits = np.where(np.isnan(values), np.float32(np.inf), values).view(np.uint32)
    return int(bits.sum(dtype=np.uint64))


def _check_whole(path: Path, checksums: Sequence[int]) -> None:
    """Raise unless each band reads back as it was written."""
    found = [0] * len(checksums)
    with rasterio.open(path) as raster:
        for _, window in raster.block_windows():
            for band, block in enumerate(raster.read(window=window)):
                found[band] += _checksum(block)
    if found != list(checksums):
        raise ShortWrite
