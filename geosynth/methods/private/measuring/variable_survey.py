"""The tables of each variable: by itself, by place, and by the variables before it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geosynth.methods.private.answers import (
    EVERYONE,
    PLACE,
    NoisyTable,
    Variable,
)
from geosynth.methods.private.axes import NOT_COUNTED, AtSite, Axis, Coarsened
from geosynth.methods.private.measuring import weights
from geosynth.methods.private.measuring.asking import Answer, Respondent
from geosynth.methods.private.measuring.coarse_classes import Contrasts, contrasts_of
from geosynth.methods.private.measuring.layer_survey import (
    Strata,
)
from geosynth.methods.private.measuring.place_survey import CellCounts, zones_of
from geosynth.methods.private.measuring.variable_plan import LAYERS, ZONES, Planned
from geosynth.records import Array
from geosynth.support.interface import Sites

# A zone holds about so many scales of the noise in records for each column of its table.
SCALES_PER_ZONE, SCALES_PER_SIGNED_ZONE = 2.0, 4.0
FEWEST_IN_ZONE, MOST_ZONES = 20, 250
# An ordered variable has five coarse classes, and more once each has so many scales of a group's records.
FEWEST_COARSE, MOST_COARSE, SCALES_PER_COARSE = 5, 12, 8


@dataclass(frozen=True)
class VariableSurvey:
    """Asks for the tables of one variable after another. `unit` is the epsilon of a weight of one."""

    curator: Respondent
    unit: float
    cap: int
    size: int
    counted: CellCounts
    sites: Sites
    at_site: AtSite
    layers: list[tuple[Strata, Answer]]
    variables: list[Variable]
    contrasts: list[Contrasts]

    def measure(self, planned: Planned) -> tuple[NoisyTable, ...]:
        classes, tables = planned.classes, list(planned.margins)
        if planned.margin:
            counts, scale = self.curator.counts(planned.name, self.unit * planned.margin, classes)
            tables.append(NoisyTable(counts[None], scale, np.eye(len(classes)), EVERYONE, np.zeros(1, int)))
        margin = _margin(tables[-1]) if tables else np.ones(len(classes))
        groups = len(self.variables[0].classes) if self.variables else 1
        scales = self.size / groups * self.unit * planned.asks.get(0, weights.BY_VARIABLE) / self.cap
        coarse = np.clip(scales / SCALES_PER_COARSE, FEWEST_COARSE, MOST_COARSE)
        own = contrasts_of(classes, margin, leading=not self.variables, coarse=int(coarse))
        for by, weight in planned.asks.items():
            tables += self._tables(planned, own, by, self.unit * weight)
        self.variables.append(Variable(planned.name, classes, own.scores))
        self.contrasts.append(own)
        return tuple(tables)

    def _tables(
        self, planned: Planned, own: Contrasts, by: str | int, epsilon: float
    ) -> Iterator[NoisyTable]:
        def ask(name: str, rows: Axis, parent: int, row_of: Array, signed: bool) -> NoisyTable:
            query = f"{planned.name} by {name}"
            if signed and own.half is not None:
                # Upper half less lower half: one noise where two counts would have two.
                counts, scale = self.curator.counts(
                    query, epsilon, rows, sign=Coarsened(planned.classes, own.half)
                )
                worth = np.where(own.half == NOT_COUNTED, 0.0, 2 * own.half - 1)
                return NoisyTable(counts[:, None], scale, worth[:, None], parent, row_of)
            counts, scale = self.curator.counts(query, epsilon, rows, Coarsened(planned.classes, own.coarse))
            return NoisyTable(counts, scale, np.eye(counts.shape[1])[own.coarse], parent, row_of)

        if by == ZONES:
            zone = zones_of(self.counted, self._zones(own, self.cap / epsilon))
            of_site = zone[self.counted.cells.locate(self.sites.xy)]
            yield ask("zone", Coarsened(self.counted.axis, zone), PLACE, of_site, signed=True)
        elif by == LAYERS:
            for strata, answer in self.layers:
                ring = _joined(answer.counts, SCALES_PER_SIGNED_ZONE * self.cap / epsilon)[strata.part_of]
                yield ask(strata.name, Coarsened(self.at_site, ring), PLACE, ring, signed=False)
        else:
            assert isinstance(by, int)
            parent, coarse = self.variables[by], self.contrasts[by].coarse
            yield ask(parent.name, Coarsened(parent.classes, coarse), by, coarse, signed=by > 0)

    def _zones(self, own: Contrasts, scale: float) -> int:
        scales = SCALES_PER_ZONE * (own.coarse.max() + 1) if own.half is None else SCALES_PER_SIGNED_ZONE
        return int(np.clip(self.size / max(scales * scale, FEWEST_IN_ZONE), 2, MOST_ZONES))


def _margin(table: NoisyTable) -> Array:
    """A count for each class. Classes that were counted together share alike."""
    return table.worth @ (table.counts[0] / table.worth.sum(axis=0))


def _joined(counts: Array, fewest: float) -> Array:
    """For each of some rings, a wider one that is likely to hold at least `fewest` records."""
    ring, held, rings = np.zeros(len(counts), int), 0.0, 0
    for number, count in enumerate(counts):
        if held >= fewest:
            rings, held = rings + 1, 0.0
        ring[number], held = rings, held + max(count, 0)
    return ring
