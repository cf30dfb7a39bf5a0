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
from geosynth.model.fields.sampler import Draws, Effort, sample
from geosynth.model.fields.terms import Term, effects, field
from geosynth.model.groups import Groups
from geosynth.model.jobs import Job
from geosynth.model.sites import Sites
from geosynth.records import Array


@dataclass(frozen=True)
class MeshIntensity:
    total: Draws
    split: Draws | None

    def expected(self, draw: int, sites: Sites, cell: Array, interpolation: sparse.csr_array) -> Array:
        """The (sites, groups) expected numbers of records. `cell` is the mesh cell of each site."""
        design = _with_intercept(sites.covariates)
        base = sites.weight * np.exp(design @ self.total.effects[draw, :, 0].astype(float))
        level = np.exp(self.total.fields[draw].astype(float).sum(axis=1))
        # Each cell's records are spread as a tent over it and its neighbours, so no cell edge shows.
        per_cell = level * np.bincount(cell, base, len(level))
        total = base * (interpolation @ (per_cell / np.maximum(interpolation.T @ base, 1e-300)))
        if self.split is None:
            return total[:, None].astype(np.float32)
        odds = self.split.odds(draw, design, interpolation)
        odds *= (total / odds.sum(axis=1)).astype(np.float32)[:, None]
        return odds


def fit_total(
    sites: Sites, cell: Array, site: Array, waves: Array, budget: float, effort: Effort, seed: np.random.SeedSequence
) -> Job[Draws]:
    """`cell` is the cell of each site, and `site` the site of each record."""
    first, row = _distinct_rows(cell, sites.covariates)
    one, design = np.ones((1, 1)), _with_intercept(sites.covariates[first]).T
    terms = [effects(design[:1], one, 5.0), effects(design[1:], one, 1.5), field(waves, one, 1.5)]
    rate = np.log(max(len(site), 1) / sites.weight.sum())
    likelihood = Likelihood(
        terms,
        cell[first],
        waves.shape[1],
        _tally(np.zeros_like(site), row[site], (1, len(first))),
        (np.log(np.bincount(row, sites.weight)) + rate).astype(np.float32),
        poisson=True,
    )
    return sample(likelihood, np.array([rate]), budget, effort, seed)


def fit_split(
    groups: Groups,
    group: Array,
    cell: Array,
    covariates: Array,
    waves: Array,
    independent: bool,
    budget: float,
    effort: Effort,
    seed: np.random.SeedSequence,
) -> Job[Draws]:
    """`group`, `cell` and `covariates` describe the records."""
    first, row = _distinct_rows(cell, covariates)
    counts, design = np.bincount(group, minlength=len(groups)), _with_intercept(covariates[first]).T
    fields = _group_fields(groups, counts, waves, independent)
    terms = [effects(design[:1], np.eye(len(groups)), 1.5)]
    if covariates.shape[1]:
        terms.append(effects(design[1:], np.vstack([np.zeros(len(groups)), *(f.loadings for f in fields)]), 0.4, 0.7))
    # A rare group's odds in a region lean on its share overall.
    start = np.log(counts + groups.mean_shares())
    likelihood = Likelihood(
        terms + fields,
        cell[first],
        waves.shape[1],
        _tally(group, row, (len(groups), len(first))),
        start[:, None].astype(np.float32),
    )
    return sample(likelihood, start, budget, effort, seed)


def _group_fields(groups: Groups, counts: Array, waves: Array, independent: bool) -> list[Term]:
    # No field gets more waves than its records could ever inform.
    def term(loadings: Array, information: Array, sd: float, most: int) -> Term:
        return field(waves[: int(min(information.max(initial=0) / 2, most))], loadings, sd)

    if independent:
        return [term(*contrasts(np.eye(len(groups)), counts), 0.7, 600)]
    shared = [term(*contrasts(members, counts), 0.7, 1200) for members in groups.level_members()]
    known = np.vstack([field.loadings for field in shared]).astype(float)
    own = term(*contrasts(groups.own_members().astype(float), counts, known), 0.3, 200)
    return [*shared, own]


def _with_intercept(covariates: Array) -> Array:
    return np.column_stack([np.ones(len(covariates), np.float32), covariates.astype(np.float32)])


def _distinct_rows(cell: Array, covariates: Array) -> tuple[Array, Array]:
    """Rows that the likelihood cannot tell apart are merged: the first of each kind, and each row's kind."""
    if covariates.shape[1]:
        return np.unique(np.column_stack([cell, covariates]), axis=0, return_index=True, return_inverse=True)[1:]
    return np.unique(cell, return_index=True, return_inverse=True)[1:]


def _tally(outcome: Array, row: Array, shape: tuple[int, int]) -> sparse.coo_array:
    return sparse.coo_array((np.ones(len(row)), (outcome, row)), shape)
