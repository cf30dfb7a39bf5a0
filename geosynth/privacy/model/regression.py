"""One variable given the place and the variables before it: a multinomial regression, seen through tables.

    log odds = baseline + own effects + predictors @ effects @ scores'

The predictors are the covariates, the earlier variables' scores, the kriged maps and the mesh's
eigenvectors. A table's expected counts are sums over records simulated from the parts fitted so far.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geosynth.geo.support.domain import Domain
from geosynth.model.fields.terms import FieldDraws
from geosynth.model.mcmc.chains import Convergence
from geosynth.privacy.measurements import EVERYONE, PLACE, Measurements, NoisyTable, TermTable, Variable
from geosynth.privacy.model.posterior import (
    BIN_BEND_SD,
    BIN_STEP_SD,
    CLASS_SD,
    EIGENVECTORS_PER_ZONE,
    GROUP_SD,
    KRIGED_MAP_EFFECT_SD,
    MARK_COVARIATE_SD,
    MARK_FIELD_SD,
    MOST_FIELD_EFFECTS,
    PARENT_SD,
    TERM_SD,
    WIDER_STEP,
    Block,
    CountModel,
    Expected,
    field_blocks,
)
from geosynth.privacy.model.process import (
    IMPOSSIBLE,
    design_of,
    has_value,
    log_baseline,
)
from geosynth.privacy.partitions import CLOCK, WEEKDAY, Intervals
from geosynth.records import Array

# A row's simulated total is taken to be off by about this share, beside the scatter of the simulation.
ROW_ERROR = 0.1
# The curvature need only be rough, so a row's derivatives come from at most so many simulated records.
MOST_FOR_SLOPES = 1000


class SimulatedRecords(NamedTuple):
    """Their sites, and their (records, variables) classes as far as those are drawn."""

    site: Array
    classes: Array


@dataclass(frozen=True)
class _Rows:
    """One table. `mean` is the (rows, simulated records) matrix of averages, and `total` each row's size."""

    table: NoisyTable
    mean: sparse.csr_array
    total: Array


class VariableModel(CountModel):
    """Its effects are the classes' own, those of the predictors that count, and those of the maps."""

    def __init__(
        self,
        measured: Measurements,
        position: int,
        domain: Domain,
        simulated: SimulatedRecords,
        kriged: Sequence[Array],
    ) -> None:
        variables, tables = measured.variables, measured.tables[position]
        known = has_value(variables, position, simulated.classes)
        site, classes = simulated.site[known], simulated.classes[known]
        self._scores = variables[position].scores.astype(np.float32)
        self._field_of_score = labels_of_scores(variables[position])
        self._baseline = log_baseline(variables, position, classes).astype(np.float32)
        own, self._own_blocks = own_effects(variables[position])
        self._own = own.astype(np.float32)
        design = design_of(variables, position, domain.sites.covariates[site], classes)
        self._priors = predictor_priors(measured, position, design)
        self._used = np.array([prior.sds.any() for prior in self._priors])
        zoned = [one for one in tables if one.parent == PLACE]
        zones = max((len(one.counts) for one in zoned), default=0)
        # A signed count tells only of the level, which is the first score.
        self._mapped = 0 if not zoned else 1 if zoned[0].is_signed else self._scores.shape[1]
        most = MOST_FIELD_EFFECTS // max(self._mapped, 1)
        eigenvectors = domain.mesh.eigenvectors[: min(EIGENVECTORS_PER_ZONE * zones, most)]
        self._kriged_maps = len(kriged) if zones else 0
        self._basis = np.vstack([*kriged[: self._kriged_maps], eigenvectors])
        self._predictors = np.hstack(design)[:, self._used].astype(np.float32)
        self._interpolation = sparse.csr_array(domain.interpolation[site], dtype=np.float32)
        self._at_simulated = self._interpolation @ self._basis.T
        each = measured.size / len(simulated.site)
        self._rows = [_rows_of(one, site, classes, each) for one in tables]
        self._means = sparse.csr_array(sparse.vstack([one.mean for one in self._rows]))
        self.counts = np.concatenate([one.counts.ravel() for one in tables])
        self.scale = np.concatenate([np.full(one.counts.size, one.scale) for one in tables])

    @property
    def blocks(self) -> list[Block]:
        blocks = [*self._own_blocks, *compress(self._priors, self._used)]
        for field in self._field_of_score[: self._mapped]:
            blocks.append(Block(np.full(self._kriged_maps, KRIGED_MAP_EFFECT_SD)))
            blocks += field_blocks(len(self._basis) - self._kriged_maps, MARK_FIELD_SD, field)
        return blocks

    def chances(self, effects: Array) -> Array:
        """(records, classes)."""
        own, slopes, field = self._split(effects)
        by_score = self._predictors @ slopes
        by_score[:, : self._mapped] += self._interpolation @ (self._basis.T @ field)
        # Clipping is several times as fast as taking off each row's largest.
        odds = np.exp((by_score @ self._scores.T + (self._baseline + own)).clip(IMPOSSIBLE, -IMPOSSIBLE))
        return odds / np.einsum("nc->n", odds)[:, None]

    def expected(self, effects: Array) -> Expected:
        chances = self.chances(effects)
        means = [one.total[:, None] * (one.mean @ chances @ one.table.contribution) for one in self._rows]

        def pull_back(gradient: Array) -> Array:
            parts = np.split(gradient, np.cumsum([mean.size for mean in means])[:-1])
            by_row = [
                one.total[:, None] * own.reshape(len(one.total), -1) @ one.table.contribution.T
                for one, own in zip(self._rows, parts, strict=True)
            ]
            by_chance = self._means.T @ np.vstack(by_row, dtype=np.float32)
            by_odds = chances * (by_chance - np.einsum("nc,nc->n", by_chance, chances)[:, None])
            by_score = by_odds @ self._scores
            by_node = self._interpolation.T @ by_score[:, : self._mapped]
            by_effect = (
                np.einsum("nc->c", by_odds) @ self._own,
                self._predictors.T @ by_score,
                (self._basis @ by_node).T,
            )
            return np.concatenate(by_effect, axis=None)

        return Expected(np.concatenate([mean.ravel() for mean in means]), pull_back)

    def linearised(self, effects: Array) -> tuple[Array, Array]:
        chances, slopes, variances = self.chances(effects), [], []
        for one in self._rows:
            contribution = one.table.contribution.astype(np.float32)
            for row, total in enumerate(one.total):
                members = one.mean.indices[one.mean.indptr[row] : one.mean.indptr[row + 1]]
                some = members[:: 1 + len(members) // MOST_FOR_SLOPES]
                slopes.append(total / max(len(some), 1) * self._slopes(chances[some], some, contribution))
            shares = one.mean @ chances
            spread = np.maximum(shares @ contribution**2 - (shares @ contribution) ** 2, 0)
            # All the tables repeat the margin's sampling noise. Their contrasts between rows are apart.
            repeats = len(self._rows) if one.table.parent == EVERYONE else 1
            variances.append(repeats * (one.total[:, None] * spread).ravel() + 1)
        return np.vstack(slopes), np.concatenate(variances)

    def as_field(self, draws: Array, convergence: Convergence) -> FieldDraws:
        effects = np.zeros((len(draws), len(self._used), len(self._scores)), np.float32)
        fields = []
        for draw, (own, slopes, field) in enumerate(map(self._split, draws)):
            effects[draw, self._used] = slopes @ self._scores.T
            effects[draw, 0] = own
            fields.append(self._basis.T @ field)
        return FieldDraws(effects, np.array(fields), self._scores.T[: self._mapped], 0.0, convergence)

    def _split(self, effects: Array) -> tuple[Array, Array, Array]:
        """The classes' own log odds, and by score the effects of the predictors and of the maps."""
        shape = self._predictors.shape[1], self._scores.shape[1]
        own, slopes, field = np.split(
            effects.astype(np.float32), self._own.shape[1] + np.array([0, np.prod(shape)])
        )
        return self._own @ own, slopes.reshape(shape), field.reshape(self._mapped, len(self._basis)).T

    def _slopes(self, chances: Array, members: Array, contribution: Array) -> Array:
        """(columns, effects): the derivatives of the sums that these `members` add to a row."""
        added = chances @ contribution
        by_class = contribution.T * chances.sum(axis=0) - added.T @ chances
        both = (contribution[:, :, None] * self._scores[:, None, :]).reshape(len(contribution), -1)
        shape = len(chances), contribution.shape[1], self._scores.shape[1]
        by_score = (chances @ both).reshape(shape) - added[:, :, None] * (chances @ self._scores)[:, None]
        by_slope = self._predictors[members].T @ by_score.transpose(1, 0, 2)
        by_field = by_score.transpose(1, 2, 0)[:, : self._mapped] @ self._at_simulated[members]
        return np.hstack(
            [own.reshape(contribution.shape[1], -1) for own in (by_class @ self._own, by_slope, by_field)]
        )


def _rows_of(table: NoisyTable, site: Array, classes: Array, each: float) -> _Rows:
    """`each` is the number of records that a simulated one stands for."""
    if isinstance(table, TermTable):
        row = np.broadcast_to(table.row_of[tuple(classes[:, table.parents].T)], len(site))
    else:
        parent = {EVERYONE: np.zeros(len(site), int), PLACE: site}.get(table.parent)
        row = table.row_of[classes[:, table.parent] if parent is None else parent]
    members = np.bincount(row, minlength=len(table.counts))
    mean = sparse.csr_array(
        ((1 / members[row]).astype(np.float32), (row, np.arange(len(row)))), (len(members), len(row))
    )
    total = each * members
    if np.allclose(table.contribution.sum(axis=1), 1):
        # The table's own sum is a second estimate of the row's records. For a margin it is the one that fits.
        own_variance = 2 * table.scale**2 * table.counts.shape[1]
        variance = each * (total + each) + (ROW_ERROR * total) ** 2
        trust = 1 if table.parent == EVERYONE else variance / (variance + own_variance)
        total = np.maximum(total + trust * (table.counts.sum(axis=1) - total), total / 4)
    return _Rows(table, mean, total)


# Which effects a variable has, and the first guesses of their sds.


def labels_of_scores(variable: Variable) -> list[int]:
    """For each score, its column among the groups'. Race may have a strong map where sex has none."""
    if isinstance(variable.classes, Intervals) or len(variable.classes.columns) < 2:
        return [0] * variable.scores.shape[1]
    levels = [len(np.unique(codes)) for codes in variable.classes.codes.T]
    return [column for column, count in enumerate(levels) if count > 1 for _ in range(count)]


def own_effects(variable: Variable) -> tuple[Array, list[Block]]:
    """The (classes, effects) matrix that gives the classes' own log odds, and the priors of its effects.

    Neighbouring bins are alike, by a random walk of the log density and another of its slope, both from the
    middle bin outwards. Labels, weekdays and missing values are not.
    """
    classes = variable.classes
    if not isinstance(classes, Intervals):
        return np.eye(len(classes)), [Block(np.full(len(classes), CLASS_SD), learned=False)]
    if classes.part == WEEKDAY:
        return np.eye(len(classes)), [Block(np.full(len(classes), BIN_STEP_SD / 2))]
    walk = np.tril(np.ones((len(classes.low), len(classes.low) - 1)), -1)
    walk -= walk[len(walk) // 2]
    bends = np.cumsum(walk, axis=0)
    own = np.hstack([walk, bends - bends[len(walk) // 2]])
    steps = BIN_STEP_SD * (1 + WIDER_STEP * np.abs(np.diff(np.log(classes.widths))))
    blocks = [Block(steps), Block(np.full(len(steps), BIN_BEND_SD / len(own) ** 1.5))]
    if not classes.missing:
        return own, blocks
    own = np.pad(own, (0, 1))
    own[-1, -1] = 1
    return own, [*blocks, Block(np.array([2 * CLASS_SD]), learned=False)]


def predictor_priors(measured: Measurements, position: int, design: list[Array]) -> list[Block]:
    """For each predictor of `design_of`, the sds of its effects on the scores: zero if no table tells of it.

    Each has its own, so that a strong effect is not shrunk for the weak ones' sake.
    """
    variable = measured.variables[position]
    rows = {table.parent: table.row_of for table in measured.tables[position]}
    sds: list[float | Array] = [0.0, MARK_COVARIATE_SD * measured.shapes_marks * (PLACE in rows)]
    for earlier, parent in enumerate(measured.variables[:position]):
        sds.append(PARENT_SD * _told_apart(parent.scores, rows[earlier]) if earlier in rows else 0.0)
    sds += [GROUP_SD * (0 in rows)] * (position > 0)
    each = np.concatenate([np.ones(block.shape[1]) * sd for block, sd in zip(design, sds, strict=False)])
    of_terms = np.full(variable.scores.shape[1], TERM_SD)
    if isinstance(variable.classes, Intervals) and variable.classes.part != CLOCK:
        of_terms[1:] = GROUP_SD  # A term's table may tell only of the level, and not of the spread.
    terms = [Block(of_terms, learned=False)] * sum(block.shape[1] for block in design[len(sds) :])
    return [*(Block(np.full(len(of_terms), sd)) for sd in each), *terms]


def _told_apart(scores: Array, row_of: Array) -> Array:
    """For each score, whether a table's rows hold over a quarter of its variance between the classes."""
    members = np.eye(row_of.max() + 1)[row_of]
    means = members @ (members.T @ scores / members.sum(axis=0)[:, None])
    return means.var(axis=0) > scores.var(axis=0) / 4
