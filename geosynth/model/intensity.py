"""The default intensity: one fine surface that all groups share, split among them by group fields.

    intensity_k(s) = base(s) exp(x(s)'b + u(s)) exp(x(s)'b_k + w_k(s)) / sum_j exp(x(s)'b_j + w_j(s))

Written so, the total is a log-Gaussian Cox process and the split a multinomial regression, and the
two fit independently. `w_k` is a sum of one field per level of the group and a smoother one of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geosynth.model.contrasts import contrasts
from geosynth.model.fields.likelihood import Likelihood
from geosynth.model.fields.sampler import Draws, sample
from geosynth.model.fields.terms import Term, effects, field
from geosynth.model.groups import SOME_EFFECTS, Groups
from geosynth.model.jobs import Job
from geosynth.model.problem import Problem
from geosynth.model.specification import Ground
from geosynth.records import Array


@dataclass(frozen=True)
class MeshIntensity:
    total: Draws
    split: Draws | None

    def expected(self, draw: int, ground: Ground) -> Array:
        """The (rows, groups) expected numbers of records."""
        design = _with_intercept(ground.rows.covariates)
        log_rate = self.total.predictor(draw, design, ground.row_interpolation)[:, 0]
        total = (ground.rows.weight * np.exp(log_rate, dtype=float)).astype(np.float32)
        if self.split is None:
            return total[:, None]
        odds = self.split.odds(draw, design, ground.row_interpolation)
        odds *= (total / odds.sum(axis=1))[:, None]
        return odds


def fit_total(problem: Problem, budget: float, seed: np.random.SeedSequence) -> Job[Draws]:
    rows, one = problem.ground.rows, np.ones((1, 1))
    design, rate = _with_intercept(rows.covariates).T, np.log(max(len(problem.site), 1) / rows.weight.sum())
    likelihood = Likelihood(
        [
            effects(design[:1], one, 5.0),
            effects(design[1:], one, 1.5),
            field(problem.ground.nodes.waves, one, 1.5),
        ],
        problem.ground.row_interpolation,
        _tally(np.zeros_like(problem.site), rows.row[problem.site], (1, len(rows.weight))),
        (np.log(rows.weight[None]) + rate).astype(np.float32),
        poisson=True,
    )
    return sample(likelihood, np.array([rate]), budget, problem.specification.effort, seed)


def fit_split(problem: Problem, budget: float, seed: np.random.SeedSequence) -> Job[Draws]:
    rows, groups = problem.ground.rows, problem.groups
    used, row = np.unique(rows.row[problem.site], return_inverse=True)
    design = _with_intercept(rows.covariates[used]).T
    fields = _group_fields(groups, problem.ground.nodes.waves, problem.specification.independent, budget)
    directions = np.vstack([term.loadings for term in fields])
    start = np.log(groups.mean_shares())
    likelihood = Likelihood(
        [effects(design[:1], np.eye(len(groups)), 1.5), effects(design[1:], directions, 0.4, 0.7), *fields],
        problem.ground.row_interpolation[used],
        _tally(problem.group, row, (len(groups), len(used))),
        start[:, None].astype(np.float32),
    )
    return sample(likelihood, start, budget, problem.specification.effort, seed)


def _group_fields(groups: Groups, waves: Array, independent: bool, budget: float) -> list[Term]:
    # No field gets more waves than its records could ever inform.
    def term(loadings: Array, information: Array, sd: float, most: int) -> Term:
        return field(waves[: int(min(information.max(initial=0) / 2, most))], loadings, sd)

    counts = groups.counts
    if independent:
        return [term(*contrasts(np.eye(len(groups)), counts), 0.5, 600)]
    most = min(1200, int(4 * budget / max((groups.levels - 1).sum(), 1)) + 30)
    shared = [term(*contrasts(members, counts), 0.4, most) for members in groups.level_members(SOME_EFFECTS)]
    known = np.vstack([field.loadings for field in shared]).astype(float)
    own = term(*contrasts(groups.own_members().astype(float), counts, known), 0.15, most // 6)
    return [*shared, own]


def _with_intercept(covariates: Array) -> Array:
    return np.column_stack([np.ones(len(covariates), np.float32), covariates.astype(np.float32)])


def _tally(outcome: Array, row: Array, shape: tuple[int, int]) -> sparse.coo_array:
    return sparse.coo_array((np.ones(len(row)), (outcome, row)), shape)
