"""The posterior's GeoTIFFs. A release does not need them, so it goes on without them if they fail."""

from collections.abc import Callable, Collection
from pathlib import Path

import numpy as np
from rasterio import Affine
from threadpoolctl import threadpool_limits

from geosynth.audit.groups import ALL
from geosynth.errors import Note, not_drawn
from geosynth.io.write import disk
from geosynth.io.write.disk import disk_is_full
from geosynth.io.write.geotiff import OWN_UNIT, Band, write_raster
from geosynth.io.write.qgis import BY_PERIOD
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.surfaces import PosteriorMaps, group_names, posterior_maps
from geosynth.records import Array

_TRY_AGAIN = "The model is kept, and `geosynth sample` draws them from it without another fit."
_OF_UNITS = " It counts whole units, each by the labels and the date of its first row."


def fitted_maps(fitted: Fitted, workers: int | None) -> tuple[PosteriorMaps | None, list[Note]]:
    """The maps, or None and a warning."""
    try:
        with threadpool_limits(1):
            return posterior_maps(fitted, workers), []
    except Exception as error:
        return None, [not_drawn("The rasters", error, _TRY_AGAIN)]


def write_surfaces(folder: Path, fitted: Fitted, surfaces: PosteriorMaps | None) -> list[Note]:
    """All the rasters, or none and a warning."""
    try:
        if surfaces is not None:
            _write_rasters(folder, fitted, surfaces)
    except Exception as error:
        if disk_is_full(error):
            raise
        disk.remove(*folder.glob("*.tif"))
        return [not_drawn("The rasters", error, _TRY_AGAIN)]
    return []


def _write_rasters(folder: Path, fitted: Fitted, surfaces: PosteriorMaps) -> None:
    def write(
        file: str,
        style: str,
        about: str,
        unit: str,
        names: Collection[str],
        values: Callable[[str], Array],
        pixels: Array | None = None,
    ) -> None:
        """A band for each name, with its values at the `pixels`."""
        if names:
            write_raster(
                folder / file,
                (Band(name, unit, surfaces.image(values(name), pixels)) for name in names),
                count=len(names),
                shape=surfaces.pixels.shape,
                transform=Affine(*np.divide(surfaces.pixels.transform[:6], fitted.projection.map_unit)),
                crs=fitted.projection.map_crs,
                style=style,
                description=f"CONFIDENTIAL. {about}" + _OF_UNITS * bool(fitted.linked),
                one_scale=file == BY_PERIOD,
            )

    density = "units per km2" if fitted.linked else "records per km2"
    band = {ALL: 0} | {name: 1 + own.argmax() for name, own in group_names(fitted).items()}
    about = "Posterior mean intensity."
    write("intensity.tif", "intensity", about, density, band, lambda name: surfaces.mean[:, band[name]])
    about = "Posterior standard deviation of the intensity."
    write("intensity_sd.tif", "uncertainty", about, density, band, lambda name: surfaces.sd[:, band[name]])
    for risks, what, end in (surfaces.of_groups, "group", ""), (surfaces.of_labels, "label", "_by_label"):
        if len(names := risks.bands) > 1:
            where = "here" if risks.to_pixels is None else "around here"
            about = f"A {what}'s share of the records {where}, over its share overall."
            write(
                f"relative_risk{end}.tif", "relative_risk", about, "ratio", names, risks.ratio, risks.pixels
            )
            about = f"Posterior probability that a {what}'s relative risk is above 1."
            write(
                f"exceedance{end}.tif",
                "probability",
                about,
                "probability",
                names,
                risks.exceedance,
                risks.pixels,
            )
    marks, about = surfaces.marks, "Posterior mean of each numeric mark."
    write("marks.tif", "mark", about, OWN_UNIT, marks, marks.__getitem__, surfaces.marked)
    periods, about = surfaces.periods, "Posterior mean intensity in each period."
    write(BY_PERIOD, "intensity", about, density, periods, periods.__getitem__)
