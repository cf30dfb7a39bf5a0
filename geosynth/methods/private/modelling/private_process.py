"""The fitted private model, and a replicate drawn from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geosynth.choice import choose_each
from geosynth.errors import InputError
from geosynth.guarantee import Guarantee
from geosynth.inference.convergence import Convergence
from geosynth.methods.fields.field_draws import FieldDraws
from geosynth.methods.private.answers import Variable
from geosynth.methods.private.modelling.fine_detail import FineDetail
from geosynth.methods.private.modelling.openings import has_value, log_openings
from geosynth.methods.private.modelling.values import values_of
from geosynth.methods.private.modelling.variable_model import design_of
from geosynth.methods.shared.fitted_process import FittedProcess
from geosynth.methods.shared.groups import Groups, forbidden
from geosynth.methods.shared.region import Region
from geosynth.methods.shared.specification import Specification
from geosynth.records import Array, chunks
from geosynth.support.expected import ExpectedCounts
from geosynth.support.placement import place, place_once_each

RECORDS_AT_ONCE = 100_000
# A record that breaks a stated rule gets other marks, up to so many times. Then it takes a sound one's.
REDRAWS = 30
# So many records of each posterior draw show whether it can keep the rules.
TRIAL_RECORDS = 100
_SELDOM_SOUND = (
    "The model seldom draws a record that keeps --rule and --impossible. Check them. If they are right, the "
    "noise hides the ranges: give --bounds, or a higher --epsilon."
)
DRAWS_FOR_VARIANCE = 40


@dataclass(frozen=True)
class PrivateProcess(FittedProcess):
    """Its one region holds the places and the groups, which are the first of the `variables`.

    `regressions` has each later variable's, or None if it has one class. `records` is a noisy estimate.
    """

    specification: Specification
    regions: tuple[Region, ...]
    records: int
    variables: tuple[Variable, ...]
    regressions: tuple[FieldDraws | None, ...]
    detail: FineDetail | None
    promise: Guarantee

    @property
    def size(self) -> int:
        return self.records

    @property
    def groups(self) -> Groups:
        return self.regions[0].groups

    @property
    def guarantee(self) -> Guarantee:
        return self.promise

    def share_variances(self) -> Array:
        draws = range(min(self.specification.length.draws, DRAWS_FOR_VARIANCE))
        masses = np.array([self.regions[0].expected(draw).by_group() for draw in draws], float)
        shares = masses / masses.sum(axis=1, keepdims=True)
        return shares.var(axis=0) / shares.mean(axis=0) ** 2

    def convergence(self) -> Iterator[tuple[str, Convergence]]:
        yield from self.regions[0].intensity.diagnostics().items()
        for variable, fitted in zip(self.variables[1:], self.regressions, strict=True):
            if fitted is not None:
                yield f"mark {variable.name}", fitted.convergence

    def odds(self, position: int, draw: int, site: Array, classes: Array) -> Array:
        """(records, classes) of one variable, given the (records, variables) `classes` before it."""
        domain, fitted = self.regions[0].domain, self.regressions[position - 1]
        log_odds = np.zeros((len(site), 1)) + log_openings(self.variables, position, classes)
        if fitted is not None:
            design = design_of(self.variables[:position], domain.sites.covariates[site], classes)
            log_odds += fitted.predictor(draw, np.hstack(design), domain.interpolation[site])
        return np.exp(log_odds - log_odds.max(axis=1, keepdims=True))

    def draw_classes(self, draw: int, site: Array, group: Array, rng: np.random.Generator) -> Array:
        """(records, variables). A variable that a record lacks, as a weekday with no date, stays at zero."""
        classes = np.zeros((len(site), len(self.variables)), int)
        classes[:, 0] = group
        for position in range(1, len(self.variables)):
            for rows in chunks(np.flatnonzero(has_value(self.variables, position, classes)), RECORDS_AT_ONCE):
                classes[rows, position] = choose_each(
                    self.odds(position, draw, site[rows], classes[rows]), rng
                )
        return classes

    def draw(self, draw: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The positions and the table of marks of one replicate, in random order."""
        expected = self.regions[0].expected(draw)
        if self.detail is not None:
            expected = expected.times(self.detail.draw(rng))
        counts = _group_counts(expected, self.size, rng)
        site, xy = (place if self.specification.replace else place_once_each)(expected, counts, None, rng)
        table = self._marks(draw, site, np.repeat(np.arange(len(counts)), counts), rng)
        order = rng.permutation(self.size)
        return xy[order], table[order]

    def check_drawable(self, rng: np.random.Generator) -> None:
        """Refuse now what `draw` could not do later. It looks only at the model, and so costs no privacy."""
        specification, region = self.specification, self.regions[0]
        if not specification.replace:
            self.draw(0, rng)
        if not (len(specification.impossible) or specification.rules.constraints):
            return
        for draw in range(specification.length.draws):
            counts = _group_counts(expected := region.expected(draw), TRIAL_RECORDS, rng)
            site, group = place(expected, counts, None, rng)[0], np.repeat(np.arange(len(counts)), counts)
            if len(self._try_marks(draw, site, group, rng)[1]) > len(site) / 2:
                raise InputError(_SELDOM_SOUND)

    def _marks(self, draw: int, site: Array, group: Array, rng: np.random.Generator) -> Array:
        table, stuck = self._try_marks(draw, site, group, rng)
        if len(stuck) == len(site) > 0:
            raise InputError(_SELDOM_SOUND)
        if len(stuck):
            table[stuck] = table[rng.choice(np.delete(np.arange(len(site)), stuck), len(stuck))]
        return table

    def _try_marks(
        self, draw: int, site: Array, group: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The table of marks, and the rows that still break a rule."""
        specification = self.specification
        table, waiting = np.empty((len(site), len(specification.marks))), np.arange(len(site))
        for _ in range(REDRAWS):
            classes = self.draw_classes(draw, site[waiting], group[waiting], rng)
            table[waiting] = made = values_of(self.variables, classes, specification, rng)
            impossible = forbidden(made[:, : specification.categorical], specification.impossible)
            if not len(waiting := waiting[impossible | specification.rules.broken(made)]):
                break
        return table, waiting


def _group_counts(expected: ExpectedCounts, records: int, rng: np.random.Generator) -> Array:
    masses = expected.by_group().astype(float)
    return rng.multinomial(records, masses / masses.sum())
