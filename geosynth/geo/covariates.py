"""Turn rasters and polygon attributes into columns for the model. Nothing here looks at a record."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from geosynth import limits
from geosynth.errors import InputError, Note, counted
from geosynth.geo.addresses import Pool
from geosynth.geo.area import spread_over
from geosynth.geo.layers import Map, read_classes, read_numbers, read_pixels
from geosynth.geo.projection import Projection
from geosynth.io.read.layers import is_raster
from geosynth.io.read.source import locate
from geosynth.marks.labels import spell
from geosynth.marks.missing import MissingCodes
from geosynth.options import Settings
from geosynth.records import Array

# In standard deviations. One peak must not become a lever on the whole log-intensity.
CLIP = 4.0
LARGEST_GAP = 0.1
# Low, because the towns of a rural county are a small class that holds most records.
SMALLEST_CLASS = 0.002
MOST_COLUMNS = 30


@dataclass(frozen=True)
class Continuous:
    source: Map
    mean: float
    spread: float

    def at(self, xy: Array) -> Array:
        return np.clip((self.source.filled(xy) - self.mean) / self.spread, -CLIP, CLIP)[:, None]


@dataclass(frozen=True)
class Classes:
    """One 0/1 column for each of `members`, a set of the source's values."""

    source: Map
    members: tuple[Array, ...]

    def at(self, xy: Array) -> Array:
        values = self.source.filled(xy)
        return np.column_stack([np.isin(values, members) for members in self.members])


@dataclass(frozen=True)
class Covariates:
    names: tuple[str, ...] = ()
    parts: tuple[Continuous | Classes, ...] = ()

    def at(self, xy: Array) -> Array:
        """A row for each place and a column for each name, with no NaN."""
        return np.hstack([np.empty((len(xy), 0)), *(part.at(xy) for part in self.parts)])


@dataclass(frozen=True)
class RawCovariate:
    """A covariate as a formula sees it: in its own units, or with a `label` for each value of a class."""

    name: str
    source: Map
    label: Callable[[float], str] | None

    def at(self, xy: Array) -> Array:
        """The value at each place, or the nearest one in a gap."""
        values = self.source.filled(xy)
        if self.label is None:
            return values
        kinds, kind = np.unique(values, return_inverse=True)
        return np.array([self.label(float(one)) for one in kinds], object)[kind]


def read_raw_covariates(
    settings: Settings, area: Any, projection: Projection, missing: MissingCodes
) -> tuple[list[RawCovariate], list[Note]]:
    covariates, notes = [], []
    for source, classes in _sources(settings):
        found, name, label, said = _read(source, classes, area, projection, missing, settings)
        covariates.append(RawCovariate(name, found, label if classes else None))
        notes += said
    return covariates, notes


def read_covariates(
    settings: Settings, area: Any, projection: Projection, pool: Pool | None, missing: MissingCodes
) -> tuple[Covariates, list[Note]]:
    """All covariates. With a pool, gaps and the size of classes are measured at its addresses."""
    if not (sources := _sources(settings)):
        return Covariates(), []
    everywhere = spread_over(area)
    sites = everywhere if pool is None else pool.xy[:: max(1, len(pool.xy) // len(everywhere))]
    domain = "the study area" if pool is None else "the study area's addresses"
    names: list[str] = []
    parts, notes = [], []
    for source, classes in sources:
        found, name, label, said = _read(source, classes, area, projection, missing, settings)
        values = found.at(sites)
        notes += said + _check_gaps(values, name, domain, settings.area is not None)
        part: Continuous | Classes | None
        if classes:
            part, columns, said = _classes(found, values, name, label)
            notes += said
        else:
            over_area = values if pool is None else found.at(everywhere)
            part, columns = _continuous(found, over_area, values), [name]
        if part is None:
            notes.append(
                Note(f"The covariate '{name}' is the same all over {domain}, and is not used.", True)
            )
            continue
        parts.append(part)
        for column in columns:
            names.append(column if column not in names else f"{column} ({len(names) + 1})")
    return Covariates(tuple(names), tuple(parts)), notes


def _sources(settings: Settings) -> list[tuple[Any, bool]]:
    """Each covariate's source, and whether it holds classes."""
    numbers = [(source, False) for source in settings.covariates]
    return numbers + [(source, True) for source in settings.class_covariates]


def _read(
    source: Any,
    classes: bool,
    area: Any,
    projection: Projection,
    missing: MissingCodes,
    settings: Settings,
) -> tuple[Map, str, Callable[[float], str], list[Note]]:
    """The map, its name, how to name one of its values, and notes."""
    located = locate(source, "a covariate")
    if is_raster(located):
        pixels, name, notes = read_pixels(located, area, projection, missing, classes)
        return pixels, name, spell, notes
    if classes:
        found, name, levels, notes = read_classes(located, "a covariate", projection, missing)
        return found, name, lambda value: spell(levels[int(value)]), notes
    found, name, notes = read_numbers(located, "a covariate", projection, missing, settings.decimal)
    return found, name, spell, notes


def _check_gaps(values: Array, name: str, domain: str, area_given: bool) -> list[Note]:
    gap = float(np.isnan(values).mean())
    share = f"{gap:.1%}" if gap >= 0.001 else "under 0.1%"
    text = f"The covariate '{name}' leaves {share} of {domain} uncovered."
    if gap > LARGEST_GAP:
        remedy = "a smaller --area" if area_given else "an --area that it covers"
        raise InputError(f"{text} Check its CRS; give one that covers more, or {remedy}.")
    return [Note(f"{text} The nearest value is used there.")] if gap else []


def _continuous(found: Map, over_area: Array, at_sites: Array) -> Continuous | None:
    if np.nanmin(at_sites) == np.nanmax(at_sites):
        return None
    known = over_area[~np.isnan(over_area)]
    if not len(known) or known.min() == known.max():
        known = at_sites[~np.isnan(at_sites)]
    return Continuous(found, float(known.mean()), float(known.std()))


def _classes(
    found: Map, values: Array, name: str, label: Callable[[float], str]
) -> tuple[Classes | None, list[str], list[Note]]:
    """Columns against the commonest class. Tiny classes share one, or join the commonest if still tiny."""
    kinds, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    limits.check(f"classes in '{name}'", len(kinds), limits.CLASSES, "If it is continuous, use --covariates.")
    rank = np.argsort(-counts, kind="stable")
    large = counts[rank] >= SMALLEST_CLASS * counts.sum()
    large[MOST_COLUMNS:] = False
    own, tiny = np.sort(rank[large][1:]), rank[~large]
    members = [kinds[[i]] for i in own]
    columns = [f"{name}={label(float(kinds[i]))}" for i in own]
    notes = []
    if len(tiny):
        apart = counts[tiny].sum() >= SMALLEST_CLASS * counts.sum()
        if apart:
            members.append(kinds[tiny])
            columns.append(f"{name}=(other)")
        into = "one" if apart else "the commonest"
        notes.append(
            Note(f"'{name}': {counted(len(tiny), 'small class', 'small classes')} merged into {into}.")
        )
    return Classes(found, tuple(members)) if members else None, columns, notes
