"""Cloud-optimised GeoTIFFs with named bands, exact statistics and a style."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import rasterio
import rasterio.shutil
from pyproj import CRS

from geosynth.io.write.disk import ShortWrite
from geosynth.io.write.geopackage import FORMAT_VERSION
from geosynth.io.write.styles import STYLES, class_breaks, raster_style, to_xml
from geosynth.io.write.tables import write_text
from geosynth.io.write.workspace import scratch_for
from geosynth.records import Array

# The unit of a band that has none to name. No legend repeats it.
OWN_UNIT = "the mark's own unit"

# Each band holds the breaks of its classes, so that styling it needs no pixels.
_STYLE_TAG, _BREAKS_TAG = "GEOSYNTH_STYLE", "GEOSYNTH_BREAKS"
# One scale for all bands is set from a sample of about so many pixels across.
_SAMPLED_ACROSS = 300
# A cloud-optimised raster needs no overviews up to so many pixels a side.
_WITHOUT_OVERVIEWS = 512
_CACHE_BYTES = 128 * 2**20
_DRAFT = {"dtype": "float32", "nodata": np.nan, "interleave": "band"}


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
    count: int,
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
        A value that is not finite becomes nodata, which is NaN.
    count : int
        How many bands there are; at least one.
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
        # The cloud-optimised layout can only be made by copying.
        with rasterio.open(scratch / "draft.tif", "w", count=count, **grid, **_DRAFT) as draft:
            tags = {"TIFFTAG_IMAGEDESCRIPTION": description, _STYLE_TAG: style}
            draft.update_tags(GEOSYNTH_FORMAT_VERSION=FORMAT_VERSION, **tags)
            checksums = _fill(draft, bands, style, one_scale)
        rasterio.shutil.copy(
            scratch / "draft.tif",
            path,
            driver="COG",
            compress="deflate",
            level=1,
            blocksize=128,  # A tile holds every band, so hundreds of them need small tiles.
            overviews="auto" if max(shape) > _WITHOUT_OVERVIEWS else "none",
            overview_resampling="average",
            bigtiff="if_safer",
        )
        with rasterio.open(path) as raster:
            _check_whole(raster, checksums)
            write_text(path.with_suffix(".qml"), to_xml(band_style(raster, 1)))


def band_style(raster: rasterio.DatasetReader, band: int) -> Element:
    """The style of any band of a raster that `write_raster` wrote."""
    breaks, unit = json.loads(raster.tags(band)[_BREAKS_TAG]), raster.units[band - 1] or ""
    return raster_style(raster.tags()[_STYLE_TAG], band, breaks, "" if unit == OWN_UNIT else unit)


def _fill(draft: rasterio.io.DatasetWriter, bands: Iterable[Band], style: str, one_scale: bool) -> list[int]:
    """Returns the checksum of each band."""
    checksums, samples, step = [], [], 1 + max(draft.shape) // _SAMPLED_ACROSS
    for index, band in zip(draft.indexes, bands, strict=True):
        values = np.asarray(band.values, dtype=np.float32)
        if values.shape != draft.shape:
            raise ValueError(f"A band has the shape {values.shape}, not the raster's {draft.shape}.")
        values = np.where(is_valid := np.isfinite(values), values, np.float32("nan"))
        draft.write(values, index)
        draft.set_band_description(index, band.name)
        draft.set_band_unit(index, band.unit)
        draft.update_tags(index, **_statistics(valid := values[is_valid], values.size))
        checksums.append(_checksum(values))
        if one_scale:
            samples.append(valid[:: step**2].copy())
        else:
            draft.update_tags(index, **{_BREAKS_TAG: json.dumps(class_breaks(style, valid))})
    if one_scale:
        shared = json.dumps(class_breaks(style, np.concatenate(samples)))
        for index in draft.indexes:
            draft.update_tags(index, **{_BREAKS_TAG: shared})
    return checksums


def _statistics(valid: Array, pixels: int) -> dict[str, str]:
    """Without these QGIS samples the band, and misses a narrow peak."""
    valid = valid.astype(float)
    found = {"VALID_PERCENT": 100 * valid.size / pixels}
    if valid.size:
        found |= {"MINIMUM": valid.min(), "MAXIMUM": valid.max(), "MEAN": valid.mean(), "STDDEV": valid.std()}
    return {f"STATISTICS_{name}": repr(float(value)) for name, value in found.items()}


def _checksum(values: Array) -> int:
    """Of float32 pixels. The checksums of a band's blocks add up to that of the band."""
    return int(np.fmin(values, np.float32(np.inf)).view(np.uint32).sum(dtype=np.uint64))


def _check_whole(raster: rasterio.DatasetReader, checksums: Sequence[int]) -> None:
    """Raise unless each band reads back as it was written."""
    found = [0] * len(checksums)
    for _, window in raster.block_windows():
        for band, block in enumerate(raster.read(window=window)):
            found[band] += _checksum(block)
    if found != list(checksums):
        raise ShortWrite
