"""The paper's log-Gaussian Cox process (its equation 3), one predictive process per group.

The intensity is log lambda_k(s) = a_k + eta_k(s), with eta_k(s) = x(s)'beta_k + b(s)'z_k. Over sites s_j that
stand for the base measures q_j, group k's expected total is

    Lambda_k = exp(a_k) I_k,    I_k = sum_j q_j exp(eta_k(s_j)).

Its likelihood is a Poisson term in Lambda_k for its n_k records, times a multinomial term for where they lie.
The chain samples the second, which has no intercept; Lambda_k is then drawn exactly.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from geosynth.geo.support.base import PointSites, Sites
from geosynth.geo.support.domain import Domain, Quadrature
from geosynth.model.knots.basis import Basis, KnotSurfaces
from geosynth.model.knots.priors import JEFFREYS_SHAPE, KnotOptions, intensity_prior
from geosynth.model.knots.sampler import KnotChain, KnotModel, sample_knots
from geosynth.model.mcmc.chains import Convergence
from geosynth.parallel.executor import Delayed
from geosynth.records import Array


@dataclass(frozen=True)
class KnotIntensity:
    """An `Intensity`: draws of log lambda_k, the log of expected records per unit of base measure."""

    surfaces: KnotSurfaces
    convergence: Convergence

    def quadrature(self, domain: Domain) -> Quadrature:
        return domain.every_site

    def by_row(self, draw: int, domain: Domain) -> Array:
        sites = domain.sites
        intensity = np.exp(self.surfaces.of_all_groups(draw, sites.xy, sites.covariates))
        return (sites.weight[:, None] * intensity).astype(np.float32)

    def diagnostics(self) -> dict[str, Convergence]:
        return {"intensity": self.convergence}


@dataclass(frozen=True)
class Pattern:
    """A point pattern on integration sites.

    A record takes the field's value at its nearest site. At its own position the field could rise without
    the integral noticing, and under Psi's heavy tails that would make the posterior improper.

    Attributes
    ----------
    site, group : (records,) arrays
        Each record's row of `sites`, and its number under `groups`.
    covariates : (records, p) array
        The records' own: standardised, without an intercept.
    """

    site: Array
    group: Array
    covariates: Array
    groups: int
    sites: PointSites

    @classmethod
    def of(cls, xy: Array, group: Array, covariates: Array, groups: int, sites: Sites) -> Self:
        """From the records' positions. Sites without weight are left out."""
        used = sites.weight > 0
        points = PointSites(sites.xy[used], sites.weight[used], sites.covariates[used])
        return cls(KDTree(points.xy).query(xy)[1], group, covariates, groups, points)

    @cached_property
    def counts(self) -> Array:
        """n_k, (K,)."""
        return np.bincount(self.group, minlength=self.groups)

    @cached_property
    def sufficient_statistics(self) -> tuple[Array, Array]:
        """Each group's (K, sites) counts and (K, p) sums of covariates."""
        at_sites = np.zeros((self.groups, len(self.sites)))
        covariate_sums = np.zeros((self.groups, self.covariates.shape[1]))
        np.add.at(at_sites, (self.group, self.site), 1)
        np.add.at(covariate_sums, self.group, self.covariates)
        return at_sites, covariate_sums

    def model(self, knots: Array, options: KnotOptions) -> KnotModel:
        prior = intensity_prior(self.groups, self.covariates.shape[1], options.independent)
        return KnotModel(partial(PatternLikelihood, self), prior, knots, options, IntensityChain)


def fit_intensity(
    pattern: Pattern, knots: Array, options: KnotOptions, seed: np.random.SeedSequence
) -> Delayed[KnotIntensity]:
    """Sample the posterior of the intensity on (m, 2) knots."""
    job = sample_knots(pattern.model(knots, options), seed)
    return job.then(lambda draws: KnotIntensity(draws.surfaces, draws.convergence))


class PatternLikelihood:
    """The `KnotLikelihood` of where the records lie, given each group's total.

    With d = (x, b(s)) a row of the design, t_k its sum over group k's records, and w_k the group's weights,

        l_k = t_k' w_k - n_k log(I_k / sum_j q_j).

    The gradient is t_k - n_k E_k[d] and the negative Hessian n_k Cov_k[d], where site j has a probability in
    proportion to q_j exp(d_j' w_k). Neither's cost depends on the number of records.

    Attributes
    ----------
    centre : (p + m,) array
        The records' mean d, which is taken from every d. It cancels, and keeps exp within single precision.
    sums : (p + m, K) array
        The t_k.
    design : (sites, p + m + 2) array
        d_j, log(q_j / sum q) and 1. The last two let matrix products add the offset and sum over the sites.
    """

    def __init__(self, pattern: Pattern, basis: Basis) -> None:
        self.pattern = pattern
        at_sites, covariate_sums = pattern.sufficient_statistics
        values = basis(pattern.sites.xy)
        sums = np.c_[covariate_sums, at_sites @ values]
        self.centre = sums.sum(axis=0) / max(pattern.counts.sum(), 1)
        self.sums = (sums - np.outer(pattern.counts, self.centre)).T
        self.design = np.ones((len(values), len(self.centre) + 2), np.float32)
        self.design[:, :-2] = np.concatenate([pattern.sites.covariates, values], axis=1) - self.centre
        self.design[:, -2] = np.log(pattern.sites.weight / pattern.sites.weight.sum())

    def __call__(self, weights: Array) -> tuple[float, Array]:
        moments = (self.design.T @ self._summands(weights)).astype(float)
        totals = moments[-1]
        value = np.vdot(self.sums, weights) - self.pattern.counts @ np.log(totals)
        return float(value), self.sums - moments[:-2] * (self.pattern.counts / totals)

    def hessians(self, weights: Array) -> Array:
        # Double precision keeps them positive where covariates are collinear.
        summands = self._summands(weights).astype(float)
        design = self.design[:, :-2].astype(float)
        shares = (summands / summands.sum(axis=0)).T
        deviations = ((design - share @ design) * np.sqrt(share)[:, None] for share in shares)
        return self.pattern.counts[:, None, None] * np.array([each.T @ each for each in deviations])

    def by_group(self, weights: Array) -> Array:
        return (self.sums * weights).sum(axis=0) - self.pattern.counts * self._log_totals(weights)

    def pointwise(self, weights: Array) -> Array:
        count = self.pattern.covariates.shape[1]
        fields = self.design[:, count:-2] @ weights[count:] - self._log_totals(weights)
        covariates = self.pattern.covariates - self.centre[:count]
        effects = np.einsum("ij,ji->i", covariates, weights[:count, self.pattern.group])
        return fields[self.pattern.site, self.pattern.group] + effects

    def rebased(self, basis: Basis) -> "PatternLikelihood":
        return PatternLikelihood(self.pattern, basis)

    def log_integrals(self, weights: Array) -> Array:
        """log I_k, (K,)."""
        return self._log_totals(weights) + self.centre @ weights + np.log(self.pattern.sites.weight.sum())

    def _log_totals(self, weights: Array) -> Array:
        return np.log(self._summands(weights).sum(axis=0, dtype=float))

    def _summands(self, weights: Array) -> Array:
        """exp(d_j' w_k) q_j / sum q, with d_j centred, as (sites, K)."""
        padded = np.zeros((len(weights) + 2, weights.shape[1]), np.float32)
        padded[:-2] = weights
        padded[-2] = 1
        exponents = self.design @ padded
        return np.exp(exponents, out=exponents)


class IntensityChain(KnotChain):
    def draw(self) -> tuple[Any, ...]:
        """With the intercepts a_k = log Lambda_k - log I_k, where Lambda_k is Gamma(n_k + 1/2, 1)."""
        totals = self.rng.gamma(self.likelihood.pattern.counts + JEFFREYS_SHAPE)
        intercepts = np.log(totals) - self.likelihood.log_integrals(self.weights)
        return self.basis.spatial_range, np.vstack([intercepts, self.weights])


# Knots: half on a grid, half drawn from a first fit that ignores the groups (the paper's section 2.5).

# How far a drawn knot is moved from its site, and kept from other knots, in steps of the grid.
_DISPLACEMENT = 0.15
# If so many candidates for each knot do not yield enough, the intensity is too concentrated to hold them all,
# and the next ones are moved so many times farther.
_CANDIDATES_PER_KNOT, _WIDENING = 4, 1.5
# The grid's offset, in cells. It is random so that no knot falls on records that were rounded to a grid.
_OFFSET = (0.9, 1.1)
# So many spacings are tried, a few percent apart. The finest would put so many times the wanted cells along
# the diameter, which is enough even for sites on a line.
_SPACINGS_TRIED, _FINEST_SURPLUS = 120, 4
# The first fit only steers the knots, so its chain is short.
_FIRST_WARM_UP, _FIRST_DRAWS = 60, 40


def place_knots(pattern: Pattern, count: int, options: KnotOptions, seed: np.random.SeedSequence) -> Array:
    """Return (count, 2) knots, the grid's first.

    The records act only through the smooth first fit. Sites may be homes, so no knot is left on one.
    """
    rng = np.random.default_rng(seed)
    grid, spacing = _grid(pattern.sites.xy, count - count // 2, options.diameter, rng)
    share = _first_fit(pattern, grid, options, rng)
    knots = list(grid)
    displacement = least_gap = _DISPLACEMENT * spacing
    while len(knots) < count:
        sites = pattern.sites.xy[rng.choice(len(share), size=_CANDIDATES_PER_KNOT * count, p=share)]
        for candidate in sites + displacement * rng.standard_normal(sites.shape):
            if len(knots) < count and np.hypot(*(knots - candidate).T).min() >= least_gap:
                knots.append(candidate)
        displacement *= _WIDENING
    return np.array(knots)


def _grid(sites: Array, count: int, diameter: float, rng: np.random.Generator) -> tuple[Array, float]:
    """The centres of the `count` fullest cells of the coarsest grid with so many occupied, and its spacing.

    Occupied cells follow islands and corridors, where a grid over the bounding box would waste its knots.
    Too few (sites, 2) points give fewer centres.
    """
    middle = sites.mean(axis=0)
    offset = rng.uniform(*_OFFSET, size=2)
    for spacing in np.geomspace(diameter, diameter / (_FINEST_SURPLUS * count), _SPACINGS_TRIED):
        index = np.floor((sites - middle) / spacing + offset)
        # As complex numbers, pairs sort far faster than as rows.
        cells, sizes = np.unique(index[:, 0] + 1j * index[:, 1], return_counts=True)
        if len(cells) >= count:
            break
    fullest = cells[np.sort(np.argsort(-sizes, kind="stable")[:count])]
    return middle + (np.c_[fullest.real, fullest.imag] + 0.5 - offset) * spacing, float(spacing)


def _first_fit(pattern: Pattern, grid: Array, options: KnotOptions, rng: np.random.Generator) -> Array:
    """Each site's posterior mean share of the records, (sites,), with one group and a fixed range."""
    one_group = replace(pattern, group=np.zeros_like(pattern.group), groups=1)
    model = one_group.model(grid, replace(options, spatial_range=options.first_range))
    chain = model.start(options.first_range, rng)
    chain.warm_up(_FIRST_WARM_UP)
    design = np.c_[pattern.sites.covariates, chain.basis(pattern.sites.xy)]
    offset = np.log(pattern.sites.weight)
    share = sum(softmax(design @ chain.advance().weights[:, 0] + offset) for _ in range(_FIRST_DRAWS))
    return share / np.sum(share)
