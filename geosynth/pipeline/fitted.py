"""A fitted process with all that turns its draws back into the analyst's own terms."""

from dataclasses import asdict, dataclass, replace
from typing import Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geosynth.errors import Note
from geosynth.geo.layers import Places
from geosynth.geo.projection import Projection
from geosynth.geo.zones import Sheet
from geosynth.marks.schema import Marks
from geosynth.model.method import Process
from geosynth.model.partial import Kept
from geosynth.model.specification import Specification
from geosynth.pipeline.methods import METHODS
from geosynth.records import Array, Records
from geosynth.report.codebook import Codebook

# Heads each fact that names a synthesised column which the real ones fix.
REAL_TOO = "Real too "


@dataclass(frozen=True)
class ExactPlaces:
    """Places that are written back to the bit rather than projected: addresses, or kept locations."""

    keys: Array
    source_xy: Array

    @classmethod
    def of(cls, xy: Array, source_xy: Array) -> Self:
        keys, first = np.unique(xy @ [1, 1j], return_index=True)
        return cls(keys, source_xy[first])

    def source(self, xy: Array) -> Array:
        order, found = np.argsort(xy[:, 0]), np.empty(len(xy), int)  # a search in order stays in the cache
        found[order] = np.searchsorted(self.keys, xy[order] @ [1, 1j])
        return self.source_xy[found]


@dataclass(frozen=True, repr=False)
class Fitted:
    """
    Attributes
    ----------
    area, public_area : geometries
        The study area in metres, and as it is published.
    facts : pairs of str
        What was read and fitted, for people.
    settings : str
        The fit's options, as TOML.
    breaches : tuple of str
        The ceilings that its run did not meet.
    zones : tuple of Sheet
        Those that the fit was given, for an audit's refit.
    linked : str
        With `--linked`, the name of the units' id.
    """

    process: Process
    kept: Kept | None
    marks: Marks
    projection: Projection
    area: shapely.Geometry
    public_area: shapely.Geometry
    places: tuple[tuple[str, Places], ...]
    exact: ExactPlaces | None
    facts: tuple[tuple[str, str], ...]
    notes: tuple[Note, ...]
    settings: str
    breaches: tuple[str, ...] = ()
    zones: tuple[Sheet, ...] = ()
    linked: str = ""

    def without_maps(self) -> Self:
        """Enough to write replicates that are already drawn, and light enough to send to a worker."""
        return replace(self, process=self.process.without_maps(), zones=())

    @property
    def codebook(self) -> Codebook:
        specification = self.process.specification
        method = METHODS[specification.method]
        unseen = [label.name for label in self.marks.coded.values()]
        rules = specification.rules.without([{self.marks.names.index(name)} for name in unseen])
        specification = replace(specification, rules=rules)
        real_too = [fact for name, fact in self.facts if name.startswith(REAL_TOO)]
        return Codebook(
            marks=self.marks,
            by_place=[name for name, _ in self.places],
            kept=[name for name in (*specification.kept_names, *real_too) if name not in unseen],
            records=self.process.size,
            repeated=0 < specification.census < self.process.size or specification.person_cap > 1,
            crs=self.projection.crs.name,
            limits_of_places=method.limits_of_places(specification),
            limits_of_marks=method.limits_of_marks(specification),
            guarantee=self.process.guarantee,
            analyses=[fact.strip() for name, fact in self.facts if name.startswith("Keep ")],
            linked=self.linked,
            shared=shared_names(self.marks, specification),
            crs_code=":".join(self.projection.crs.to_authority() or ()),
        )

    def frame(self, records: Records, replicate: int) -> gpd.GeoDataFrame:
        table = self.marks.decode(records)
        if self.linked:
            table.insert(0, self.linked, records.person)
        for name, places in self.places:
            table[name] = places.label(records.xy)
        xy = self.exact.source(records.xy) if self.exact else self.projection.from_metres(records.xy)
        table["replicate"] = replicate
        return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*xy.T), crs=self.projection.crs)


def shared_names(marks: Marks, specification: Specification) -> list[str]:
    """The released marks that the rows of a unit have in common."""
    shared = {marks.names[one] for one in specification.linking.shared} if specification.linking else set()
    unlike = {name for name, label in marks.coded.items() if label.name not in shared}
    return [mark.name for mark in marks.columns if mark.name in shared - unlike]


def convergence_table(process: Process) -> pd.DataFrame:
    """A row per part of the model. Over several regions, medians are medians and the worst is the worst."""
    rows = pd.DataFrame(
        {"part": part, **asdict(one), "poor": one.poor} for part, one in process.convergence()
    )
    parts = rows.groupby("part", sort=False)
    how = {"quantities": "sum", "draws": "min", "rhat_max": "max", "ess_min": "min", "poor": "mean"}
    table = parts.agg({name: how.get(name, "median") for name in rows.columns[1:]})
    # Among many regions a few look poor by chance, so it takes half of them, or one that is plainly stuck.
    stuck = (parts.rhat_median.max() > 1.1) | (table.rhat_max > 1.5)
    return table.assign(poor=(table.poor >= 0.5) | stuck).reset_index()
