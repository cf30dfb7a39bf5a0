"""The posterior on a grid of pixels: intensity, uncertainty, relative risk, marks and periods."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from rasterio.features import geometry_mask
from scipy import sparse

from geosynth import times
from geosynth.audit.groups import group_name
from geosynth.model.locations.intensity import MeshIntensity
from geosynth.model.method import Process
from geosynth.model.region import Region
from geosynth.model.time.calendar import WEEK
from geosynth.parallel.executor import cores
from geosynth.parallel.threads import in_threads
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.pixels import Cells, Pixels, Surroundings
from geosynth.progress import bar
from geosynth.records import Array

# Rows times groups times draws; a large model is summarised from fewer draws, but at least FEWEST_DRAWS.
MOST_WORK = 3e8
FEWEST_DRAWS = 20
# So many pixels of all groups stay in the processor's cache.
PIXELS_AT_ONCE = 2000
# Each thread holds a whole draw, and one alone adds them up, so more would cost memory and save no time.
MOST_THREADS = 3


def group_names(fitted: Fitted) -> dict[str, Array]:
    """The groups that have records, named as the audit names them. Each is a mask of all the groups."""
    groups = fitted.process.groups
    marks, names = [fitted.marks.categorical[column] for column in groups.columns], {}
    for group in np.flatnonzero(groups.counts) if marks else ():
        labels = [mark.labels[code] for mark, code in zip(marks, groups.codes[group], strict=True)]
        names[group_name([mark.name for mark in marks], labels)] = np.arange(len(groups)) == group
    return names


def label_names(fitted: Fitted) -> dict[str, Array]:
    """Likewise each label of the marks that form the groups, as in "sex = female", unless all have it."""
    groups, names = fitted.process.groups, dict[str, Array]()
    for column, codes in zip(groups.columns, groups.codes.T, strict=True):
        mark, held = fitted.marks.categorical[column], np.unique(codes[groups.counts > 0])
        names |= {f"{mark.name} = {mark.labels[code]}": codes == code for code in held if len(held) > 1}
    return names


@dataclass(frozen=True)
class Risks:
    """How common some sets of groups are, at each of the `pixels`.

    Attributes
    ----------
    bands : mapping
        Each set's column, by its name. Column 0 is all records.
    overall : (columns,) array
        Each one's share of all records.
    mean : (pixels or nodes, columns) array
        The posterior mean of the records.
    to_pixels : (pixels, nodes) matrix, or None if the `mean` is by pixel
    above : (pixels, columns) array
        In how many of the `draws` the share here is above that overall.
    """

    bands: Mapping[str, int]
    overall: Array
    pixels: Array
    mean: Array
    to_pixels: sparse.csr_array | None
    above: Array
    draws: int

    def ratio(self, name: str) -> Array:
        """The relative risk: the share of the records here, over the share overall."""
        own, every = self._records(self.bands[name]), self._records(0) * self.overall[self.bands[name]]
        return np.divide(own, every, out=np.full_like(own, np.nan), where=every > 0)

    def exceedance(self, name: str) -> Array:
        """The posterior probability that it is above 1."""
        return np.where(self._records(0) > 0, self.above[:, self.bands[name]] / self.draws, np.nan)

    def _records(self, band: int) -> Array:
        return self.mean[:, band] if self.to_pixels is None else self.to_pixels @ self.mean[:, band]


@dataclass(frozen=True)
class PosteriorMaps:
    """
    Attributes
    ----------
    filled : int array
        The pixels in which a record can fall.
    mean, sd : (filled pixels, 1 + groups) arrays
        Records per square kilometre of pixel. The first band is all groups together.
    periods : mapping of (filled pixels,) arrays
        The same in each period.
    of_labels, of_groups : Risks
        Of the records around each pixel. A group's are of those in it, unless such shares would jump.
    marks : mapping of arrays
        The mean of each number in each of the `marked` pixels, or with streets around it.
    """

    pixels: Pixels
    inside: Array
    filled: Array
    mean: Array
    sd: Array
    periods: Mapping[str, Array]
    of_labels: Risks
    of_groups: Risks
    marked: Array
    marks: Mapping[str, Array]

    def image(self, values: Array, pixels: Array | None = None) -> Array:
        """A map that is NaN but at the `pixels`. Without them it is a density: zero in empty places."""
        image = np.full(self.pixels.shape, np.nan, np.float32)
        if pixels is None:
            image[self.inside], pixels = 0, self.filled
        image.reshape(-1)[pixels] = values
        return image

    def backdrop(self, groups: Array | None = None) -> tuple[Array, tuple[float, float, float, float]]:
        """The mean intensity of all groups or a mask of them, and its extent, to draw a map on."""
        values = self.mean[:, 0] if groups is None else self.mean[:, 1:] @ groups
        return self.image(values), self.pixels.extent


def posterior_maps(fitted: Fitted, workers: int | None = None) -> PosteriorMaps:
    threads = min(cores(workers), MOST_THREADS)
    process, regions, pixels = fitted.process, fitted.process.regions, Pixels.over(fitted)
    inside = geometry_mask([fitted.area], pixels.shape, pixels.transform, all_touched=True, invert=True)
    (cells, filled), nodes = Cells.of_pixels(regions, pixels), Cells.of_nodes(regions)
    around = Surroundings.of(regions, pixels, inside, [filled[own] for own in cells.own])
    names, periods, on_streets = list(fitted.marks.names), {}, process.specification.on_streets

    def mark_means(region: Region) -> dict[str, Array]:
        return {names[column]: own for column, own in process.mark_means(region).items()}

    marked, source = (around.pixels, nodes) if on_streets else (filled, cells)
    marks = _averaged(regions, source, mark_means, threads, around.total if on_streets else np.asarray)
    mean, sd, of_labels, of_groups = _moments(
        fitted, cells.from_rows(regions), filled, nodes, around, threads
    )
    for values in mean, sd:
        values *= np.float32(1e6 / pixels.side**2)
    if (calendar := process.calendar_days()) is not None:
        starts, days = periods_of(*calendar)

        def period_shares(region: Region) -> dict[str, Array]:
            return dict(zip(days, process.period_shares(region, starts).T, strict=True))

        periods = _averaged(regions, cells, period_shares, threads)
        for share in periods.values():
            share *= mean[:, 0]
    return PosteriorMaps(pixels, inside, filled, mean, sd, periods, of_labels, of_groups, marked, marks)


def _shares_jump(process: Process) -> bool:
    """Whether the groups' shares of single pixels would be speckle or hard discs."""
    fits = (region.intensity for region in process.regions)
    has_discs = any(isinstance(fit, MeshIntensity) and fit.has_hot_spots for fit in fits)
    return process.specification.on_streets or has_discs


def _averaged(
    regions: tuple[Region, ...],
    cells: Cells,
    by_site: Callable[[Region], Mapping[str, Array]],
    threads: int,
    pooled: Callable[[Array], Array] = np.asarray,
) -> dict[str, Array]:
    """The mean of values that are given by site, over the records in each cell, or `pooled` from those."""
    totals, weights = defaultdict[str, Array](lambda: np.zeros(cells.size)), np.zeros(cells.size)
    found = in_threads([partial(by_site, region) for region in regions], threads)
    for region, share, own, named in zip(regions, cells.shares, cells.own, found, strict=True):
        weight = (region.expected(0).by_site() + 1e-30) * region.domain.blend
        weights[own] += share @ weight
        for name, values in named.items():
            totals[name][own] += share @ (weight * values)
    weights = np.where((weights := pooled(weights)) > 0, weights, np.nan)
    return {name: (pooled(totals.pop(name)) / weights).astype(np.float32) for name in list(totals)}


def _moments(
    fitted: Fitted,
    to_pixels: sparse.csr_array,
    filled: Array,
    nodes: Cells,
    around: Surroundings,
    threads: int,
) -> tuple[Array, Array, Risks, Risks]:
    """The mean and the sd in records per pixel, and the risks of labels and of groups, in one pass."""
    process, groups, labels = fitted.process, group_names(fitted), label_names(fitted)
    shares, jump = process.groups.mean_shares(), _shares_jump(process)
    work = to_pixels.shape[1] * len(shares)
    draws = min(process.specification.length.draws, max(int(MOST_WORK / work), FEWEST_DRAWS))
    overall = np.append(1, shares).astype(np.float32)
    # The sets of groups that are counted around each pixel, as (1 + groups, sets) indicators.
    pooled = [np.ones(len(shares)), *labels.values(), *(groups.values() if jump else ())]
    members = np.insert(np.array(pooled, np.float32).T, 0, 0, axis=0)
    to_nodes, of_sets = nodes.from_rows(process.regions), overall @ members

    first, second = (np.zeros((len(filled), len(overall)), np.float32) for _ in range(2))
    above = np.zeros((len(filled), 0 if jump else len(overall)), np.min_scalar_type(draws))
    near = np.zeros((nodes.size, len(pooled)), np.float32)
    above_near = np.zeros((len(around.pixels), len(pooled)), above.dtype)
    strips, strips_near = _strips(to_pixels), _strips(around.to_pixels) if labels else []
    for by_row in bar(_expected(process, to_pixels, draws, threads), draws, "Mapping"):
        for some, matrix in strips:
            expected = matrix @ by_row
            if not jump:
                above[some] += expected > expected[:, :1] * overall
            first[some] += expected
            second[some] += np.square(expected, out=expected)
        if labels:
            by_node = to_nodes @ by_row @ members if jump else to_nodes @ (by_row @ members)
            near += (by_node := around.blur @ by_node)
            excess = by_node - by_node[:, :1] * of_sets
            for some, matrix in strips_near:
                above_near[some] += matrix @ excess > 0

    first /= draws
    # A group's total is uncertain too, and is taken as independent of its map.
    second *= np.append(1, 1 + process.share_variances()).astype(np.float32) / draws
    for some, _ in strips:
        second[some] = np.sqrt(np.maximum(second[some] - first[some] ** 2, 0))

    def of_surroundings(names: Mapping[str, Array], start: int) -> Risks:
        bands = {name: band for band, name in enumerate(names, start)}
        return Risks(bands, of_sets, around.pixels, near, around.to_pixels, above_near, draws)

    bands = {name: 1 + int(own.argmax()) for name, own in groups.items()}
    of_groups = Risks(bands, overall, filled, first, None, above, draws)
    of_groups = of_surroundings(groups, 1 + len(labels)) if jump else of_groups
    return first, second, of_surroundings(labels, 1), of_groups


def _expected(process: Process, to_pixels: sparse.csr_array, draws: int, threads: int) -> Iterator[Array]:
    """Each draw's (rows, 1 + groups) records, with every group's total at its mean."""
    on_map = to_pixels.sum(axis=0, dtype=float).astype(np.float32)
    counts = (process.size * process.groups.mean_shares()).astype(np.float32)
    ends = np.cumsum([len(region.quadrature.weight) for region in process.regions])

    def of(draw: int) -> Array:
        by_row = np.zeros((ends[-1], 1 + len(counts)), np.float32)
        for region, own in zip(process.regions, np.split(by_row, ends[:-1]), strict=True):
            own[:, 1:] = region.expected(draw).by_row
        by_row *= np.insert(counts / (on_map @ by_row)[1:], 0, 0)
        by_row[:, 0] = by_row @ np.ones(by_row.shape[1], np.float32)
        return by_row

    return in_threads([partial(of, draw) for draw in range(draws)], threads)


def _strips(matrix: sparse.csr_array) -> list[tuple[slice, sparse.csr_array]]:
    strips = (slice(start, start + PIXELS_AT_ONCE) for start in range(0, matrix.shape[0], PIXELS_AT_ONCE))
    return [(some, matrix[some]) for some in strips]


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
