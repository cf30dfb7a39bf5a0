"""The posterior on a grid of pixels, and its GeoTIFFs: intensity, uncertainty, relative risk and marks."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from rasterio import Affine
from rasterio.features import geometry_mask
from scipy import sparse

from geosynth import times
from geosynth.audit.groups import group_name
from geosynth.errors import Note, not_drawn
from geosynth.geo.support.base import Sites
from geosynth.io.write import disk
from geosynth.io.write.disk import disk_is_full
from geosynth.io.write.geotiff import Band, write_raster
from geosynth.io.write.qgis import BY_PERIOD
from geosynth.model.method import Process
from geosynth.model.region import Region
from geosynth.model.time.calendar import WEEK
from geosynth.pipeline.fitted import Fitted
from geosynth.progress import bar
from geosynth.records import Array

PIXELS_ACROSS = 400
MOST_ACROSS = 1500
MOST_VALUES = 8_000_000
# Rows times groups times draws; a large model is summarised from fewer draws, but at least FEWEST_DRAWS.
MOST_WORK = 3e8
FEWEST_DRAWS = 20
# So many pixels of all groups stay in the processor's cache.
PIXELS_AT_ONCE = 2000


@dataclass(frozen=True)
class Pixels:
    """A north-up grid in metres."""

    west: float
    north: float
    side: float
    shape: tuple[int, int]

    @classmethod
    def over(cls, fitted: Fitted) -> Self:
        process, (west, south, east, north) = fitted.process, fitted.area.bounds
        across = min(PIXELS_ACROSS * np.sqrt(len(process.regions)), MOST_ACROSS)
        side = max(
            max(east - west, north - south) / across,
            np.sqrt((east - west) * (north - south) * (len(process.groups) + 1) / MOST_VALUES),
            np.median([region.domain.sites.smallest_pixel() for region in process.regions]),
        )
        unit = 10 ** np.floor(np.log10(side)) / 2
        side = float(np.ceil(side / unit) * unit)
        west, north = west // side * side, (north // side + 1) * side
        return cls(west, north, side, (int((north - south) // side) + 1, int((east - west) // side) + 1))

    @property
    def transform(self) -> Affine:
        return Affine(self.side, 0, self.west, 0, -self.side, self.north)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        return (
            self.west,
            self.west + self.side * self.shape[1],
            self.north - self.side * self.shape[0],
            self.north,
        )

    def shares(self, sites: Sites) -> sparse.csr_array:
        """(pixels, sites): how much of each site lies in each pixel."""
        site, centre, size = sites.footprints(self.side)
        size = size / self.side + 1e-6  # so that a point overlaps its pixel
        low = (centre - [self.west, self.north]) * [1, -1] / self.side - size / 2
        first = np.floor(low).astype(int)
        spans = np.floor(low + size).astype(int) - first + 1
        owner = np.repeat(np.arange(len(site)), spans.prod(axis=1))
        within = np.arange(len(owner)) - np.searchsorted(owner, owner)
        pixel = first[owner] + np.column_stack(np.divmod(within, spans[owner, 1]))
        overlap = (np.minimum(pixel + 1, (low + size)[owner]) - np.maximum(pixel, low[owner])).prod(axis=1)
        share = overlap / np.bincount(site[owner], overlap)[site[owner]]
        flat = np.ravel_multi_index((pixel[:, 1], pixel[:, 0]), self.shape, mode="clip")
        return sparse.csr_array(
            (share.astype(np.float32), (flat, site[owner])), (np.prod(self.shape), len(sites))
        )


@dataclass(frozen=True)
class PosteriorMaps:
    """Arrays of (filled pixels, bands). The first band of `mean` and `sd` is all groups together.

    Attributes
    ----------
    filled : int array
        The pixels in which a record can fall.
    mean, sd : arrays
        Records per square kilometre of pixel.
    exceedance : array
        The posterior probability that a group's share of a pixel is above its share overall.
    marks, periods : mappings of (filled pixels,) arrays
        The mean of each number, and the records per square kilometre in each period.
    """

    pixels: Pixels
    inside: Array
    filled: Array
    mean: Array
    sd: Array
    exceedance: Array
    marks: Mapping[str, Array]
    periods: Mapping[str, Array]

    def image(self, values: Array, empty: float = np.nan) -> Array:
        """One band as a map: NaN outside the area, and `empty` where no record can fall."""
        image = np.where(self.inside, np.float32(empty), np.float32(np.nan))
        image.reshape(-1)[self.filled] = values
        return image

    def backdrop(self, band: int = 0) -> tuple[Array, tuple[float, float, float, float]]:
        """A mean intensity and its extent, to draw a map on."""
        return self.image(self.mean[:, band], 0), self.pixels.extent

    def relative_risk(self, group: int) -> Array:
        own, every = self.mean[:, 1 + group].astype(float), self.mean[:, 0].astype(float)
        return np.divide(own / own.sum(), every / every.sum(), out=np.full(len(own), np.nan), where=every > 0)


def posterior_maps(fitted: Fitted) -> PosteriorMaps:
    process, pixels = fitted.process, Pixels.over(fitted)
    shares = [pixels.shares(region.domain.sites) for region in process.regions]
    used = [np.flatnonzero(np.diff(share.indptr)) for share in shares]
    filled = np.unique(np.concatenate(used))
    shares = [
        sparse.csr_array(share[rows] * region.domain.blend)
        for share, rows, region in zip(shares, used, process.regions, strict=True)
    ]
    targets = [np.searchsorted(filled, rows) for rows in used]
    mean, sd, exceedance = _moments(process, shares, targets, len(filled))

    def averaged(by_site: Callable[[Region], Mapping[str, Array]]) -> dict[str, Array]:
        """The mean over each filled pixel's records, of values that are given by site."""
        totals, weights = defaultdict[str, Array](lambda: np.zeros(len(filled))), np.zeros(len(filled))
        for region, share, rows in zip(process.regions, shares, targets, strict=True):
            weight = region.expected(0).by_site() + 1e-30
            weights[rows] += share @ weight
            for name, values in by_site(region).items():
                totals[name][rows] += share @ (weight * values)
        return {
            name: np.where(weights > 0, total / (weights + 1e-300), np.nan) for name, total in totals.items()
        }

    per_km2, periods = np.float32(1e6 / pixels.side**2), {}
    if (calendar := process.calendar_days()) is not None:
        starts, names = periods_of(*calendar)
        found = averaged(
            lambda region: dict(zip(names, process.period_shares(region, starts).T, strict=True))
        )
        periods = {name: share * mean[:, 0] * per_km2 for name, share in found.items()}
    names = list(fitted.marks.names)
    marks = averaged(
        lambda region: {names[column]: own for column, own in process.mark_means(region).items()}
    )
    inside = geometry_mask([fitted.area], pixels.shape, pixels.transform, all_touched=True, invert=True)
    return PosteriorMaps(pixels, inside, filled, mean * per_km2, sd * per_km2, exceedance, marks, periods)


def _moments(
    process: Process, shares: list[sparse.csr_array], targets: list[Array], size: int
) -> list[Array]:
    """The mean, the sd and the exceedance of `PosteriorMaps`, in records per pixel."""
    groups, to_pixels = process.groups, _rows_to_pixels(process, shares, targets, size)
    on_map = to_pixels.sum(axis=0, dtype=float).astype(np.float32)
    work = to_pixels.shape[1] * len(groups)
    draws = min(process.specification.length.draws, max(int(MOST_WORK / work), FEWEST_DRAWS))
    counts = (process.size * groups.mean_shares()).astype(np.float32)
    overall = np.append(1, groups.mean_shares()).astype(np.float32)
    strips = [slice(start, start + PIXELS_AT_ONCE) for start in range(0, size, PIXELS_AT_ONCE)]
    by_strip = [(pixels, to_pixels[pixels]) for pixels in strips]
    first, second, above = np.zeros((3, size, 1 + len(groups)), np.float32)
    for draw in bar(range(draws), draws, "Mapping"):
        by_row = np.vstack([region.expected(draw).by_row for region in process.regions], dtype=np.float32)
        by_row *= counts / (on_map @ by_row)
        by_row = np.ascontiguousarray(np.column_stack([by_row.sum(axis=1), by_row]))
        for pixels, matrix in by_strip:
            expected = matrix @ by_row
            above[pixels] += expected > expected[:, :1] * overall
            first[pixels] += expected
            second[pixels] += expected * expected
    mean = first / draws
    # A group's total is uncertain too, and is taken as independent of its map.
    doubt = np.append(0, process.share_variances()).astype(np.float32)
    variance = np.maximum(second / draws * (1 + doubt) - mean**2, 0)
    return [mean, np.sqrt(variance), above[:, 1:] / draws]


def _rows_to_pixels(
    process: Process, shares: list[sparse.csr_array], targets: list[Array], size: int
) -> sparse.csr_array:
    """(filled pixels, the quadrature's rows of all regions): how much of each row lies in each pixel."""
    blocks = []
    for region, share, pixels in zip(process.regions, shares, targets, strict=True):
        own = (share @ region.quadrature.spreading()).tocoo()
        blocks.append(sparse.coo_array((own.data, (pixels[own.row], own.col)), (size, own.shape[1])))
    return sparse.csr_array(sparse.hstack(blocks), dtype=np.float32)


# The intensity in each of a few dozen periods.

MOST_PERIODS = 36
# The lengths that a period can have, in months, beyond a day and a week.
MONTHS = 1, 3, 12, 60, 120, 600


def periods_of(days: Array, daily: bool) -> tuple[Array, list[str]]:
    """Where the shortest periods that are few enough start among a calendar's days, and their names.

    A name is the first and the last day, as in "2024-03-01 to 2024-03-31".
    """
    first, stop = next(pair for pair in _cuts(days, daily) if len(np.unique(pair[0])) <= MOST_PERIODS)
    starts = np.unique(first, return_index=True)[1]
    ends = (times.to_stamps(end[starts]).astype("datetime64[D]") for end in (first, stop - 1))
    return np.append(starts, len(first)), [f"{one} to {other}" for one, other in zip(*ends, strict=True)]


def _cuts(days: Array, daily: bool) -> Iterator[tuple[Array, Array]]:
    """For ever longer periods: the first day of each day's period, and that of the next."""
    shortest = 1 if daily or len(days) < 2 else np.diff(days).min()
    if shortest == 1:
        yield days, days + 1
    if shortest <= WEEK:
        yield days - times.weekday(days), days - times.weekday(days) + WEEK
    month = times.to_stamps(days).astype("datetime64[M]").astype(int)
    for length in (length for length in MONTHS if 31 * length >= shortest):
        first = (month // length * length).astype("datetime64[M]")
        yield times.from_stamps(first), times.from_stamps(first + length)


# The files. A release does not need them, so it goes on without them if they fail.

_TRY_AGAIN = "The model is kept, and `geosynth sample` draws them from it without another fit."
_OF_UNITS = " It counts whole units, each by the labels and the date of its first row."


def fitted_maps(fitted: Fitted) -> tuple[PosteriorMaps | None, list[Note]]:
    """The maps, or None and a warning."""
    try:
        return posterior_maps(fitted), []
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
        file: str, style: str, about: str, unit: str, bands: Mapping[str, np.ndarray], empty: float
    ) -> None:
        if bands:
            write_raster(
                folder / file,
                (Band(name, unit, surfaces.image(values, empty)) for name, values in bands.items()),
                shape=surfaces.pixels.shape,
                transform=Affine(*np.divide(surfaces.pixels.transform[:6], fitted.projection.map_unit)),
                crs=fitted.projection.map_crs,
                style=style,
                description=f"CONFIDENTIAL. {about}" + _OF_UNITS * bool(fitted.linked),
                one_scale=file == BY_PERIOD,
            )

    groups, density = group_names(fitted), "units per km2" if fitted.linked else "records per km2"
    every = {"all": 0} | {name: 1 + group for name, group in groups.items()}
    mean, sd = (
        {name: values[:, band] for name, band in every.items()} for values in (surfaces.mean, surfaces.sd)
    )
    write("intensity.tif", "intensity", "Posterior mean intensity.", density, mean, 0)
    write("intensity_sd.tif", "uncertainty", "Posterior standard deviation of the intensity.", density, sd, 0)
    if len(groups) > 1:
        risks = {name: surfaces.relative_risk(group).astype(np.float32) for name, group in groups.items()}
        about = "A group's share of the records here, over its share overall."
        write("relative_risk.tif", "relative_risk", about, "ratio", risks, np.nan)
        chances = {
            name: np.where(np.isnan(risks[name]), np.nan, surfaces.exceedance[:, k])
            for name, k in groups.items()
        }
        about = "Posterior probability that a group's relative risk is above 1."
        write("exceedance.tif", "probability", about, "probability", chances, np.nan)
    write(
        "marks.tif",
        "mark",
        "Posterior mean of each numeric mark.",
        "the mark's own unit",
        surfaces.marks,
        np.nan,
    )
    write(BY_PERIOD, "intensity", "Posterior mean intensity in each period.", density, surfaces.periods, 0)


def group_names(fitted: Fitted) -> dict[str, int]:
    """The groups that have records, named as the audit names them."""
    groups = fitted.process.groups
    marks, names = [fitted.marks.categorical[column] for column in groups.columns], {}
    for group in np.flatnonzero(groups.counts) if marks else ():
        labels = [mark.labels[code] for mark, code in zip(marks, groups.codes[group], strict=True)]
        names[group_name([mark.name for mark in marks], labels)] = int(group)
    return names
