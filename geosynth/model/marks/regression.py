"""The default model of a mark: a multinomial regression of its class on group, place and earlier marks.

    log odds of class b = a_b + sum_q f_q(b) (x'c_q + w_q(s))

The directions `f_q` are an ordered mark's shape functions, and contrasts of the classes *apart*: those that
lie off the ordered scale or stand out from it. `f_1` is the normal score and `f_2` its square. So `w_1` moves
the mark's mean over space and `w_2` its variance, while `a` gives it any distribution at all.
"""

from dataclasses import replace

import numpy as np

from geosynth.model import priors
from geosynth.model.fields.likelihood import CountLikelihood, tally
from geosynth.model.fields.sampler import sample
from geosynth.model.fields.terms import FieldDraws, Term, contrasts, effects, field, shape_functions
from geosynth.model.locations.scans import geography_term
from geosynth.model.marks.coding import Coding
from geosynth.model.marks.sequence import DETAILS, GEOGRAPHY, SCORES, SLOPES
from geosynth.model.region import RegionData
from geosynth.parallel.executor import NOTHING, Delayed
from geosynth.records import Array

# The offset of a class that the rules close for a record.
IMPOSSIBLE_LOG_ODDS = -100


def fit_classes(data: RegionData, position: int, seed: np.random.SeedSequence) -> Delayed[FieldDraws | None]:
    """The class regression of the step at `position`; none if the step has only one class."""
    sequence, step = data.sequence, data.sequence.steps[position]
    coding = step.classes
    if len(coding.class_counts) == 1:
        return NOTHING
    classes = coding.classes[coding.part_of(data.table[:, step.column])]
    counts = np.bincount(classes, minlength=len(coding.class_counts))
    # The region's own counts, and one record more that is shared out as in the whole file.
    baseline = np.log(counts + coding.class_counts / coding.counts.sum() + priors.EMPTY_CLASS_COUNT)
    offset, allowed = baseline[:, None], sequence.allowed(position, data.table)
    covariates = data.domain.covariates_at(data.site)
    blocks = sequence.predictors(position, data.groups, data.group, covariates, data.table).blocks()
    telling = np.ones(sum(map(len, blocks)), bool)
    if allowed is not None:
        openings = log_open(step.open_classes(allowed), classes)
        offset = offset + openings
        telling[1:] = _varies_in_a_class(np.vstack(blocks[1:]), openings > IMPOSSIBLE_LOG_ODDS / 2)
    blocks, transform = _decorrelated(blocks, telling)
    shapes, apart, information = directions(coding, counts)
    # One label may all but decide another, and that link must hold in a small group too.
    weight = 1.0 if coding.bins is None else data.group_weights[data.group]
    terms = _effect_terms(blocks, shapes, apart)
    terms[GEOGRAPHY] = geography_term(terms[GEOGRAPHY], data.domain.geography, covariates.geography, classes)
    likelihood = CountLikelihood(
        terms + _field_terms(data, shapes, apart, information),
        data.domain.interpolation[data.site],
        tally(classes, np.arange(len(classes)), (len(counts), len(classes)), weight),
        offset.astype(np.float32),
    )
    job = sample(
        likelihood, baseline, priors.soft_budget(data.mark_allowance), data.specification.length, seed
    )
    return job.then(lambda draws: replace(draws, effects=(transform.T @ draws.effects).astype(np.float32)))


def log_open(shares: Array, classes: Array) -> Array:
    """The offset for the (classes, records) shares that rules leave open. A record's own class always is."""
    shares, own = shares.astype(float), (classes, np.arange(len(classes)))
    shares[own] = np.where(shares[own] > 0, shares[own], 1)
    return np.log(shares + np.exp(IMPOSSIBLE_LOG_ODDS))


def directions(coding: Coding, counts: Array) -> tuple[Array, Array, Array]:
    """The (shapes, classes) shape functions, and what `contrasts` returns for the classes apart."""
    shapes = shape_functions(coding.class_means(coding.scores), coding.class_counts, priors.SHAPES)
    members = np.eye(len(counts))[coding.apart]
    # With two classes, the one shape function is already their contrast.
    return shapes, *contrasts(members, counts, beyond=shapes if len(shapes) == 1 else None)


def _varies_in_a_class(predictors: Array, is_open: Array) -> Array:
    """Which of the (predictors, records) vary among the records that some class is open to.

    Any other only repeats the rules, as a chapter does for the causes that are nested in it. The data could
    not tell its effects from the intercepts, and the chains would crawl along a funnel.
    """
    varies = np.zeros(len(predictors), bool)
    for records in is_open[is_open.any(axis=1)]:
        varies[~varies] = np.ptp(predictors[~varies][:, records], axis=1) > 0
    return varies


def _decorrelated(blocks: list[Array], telling: Array) -> tuple[list[Array], Array]:
    """The blocks with the details and the slopes made uncorrelated, and the matrix T for which new = T @ old.

    Each of the two is replaced by its residual from the intercept and the scores, rotated to its principal
    axes. Their variances are learned, and where one predictor could stand in for another, the chains would
    crawl along a funnel. Blocks are (predictors, records). Predictors that are not `telling` become zero.
    """
    ends, design = np.cumsum([0, *map(len, blocks)]), np.vstack(blocks) * telling[:, None]
    transform, base = np.eye(len(design)), np.append(0, np.arange(ends[SCORES], ends[SCORES + 1]))
    for own in (np.arange(ends[block], ends[block + 1]) for block in (DETAILS, SLOPES)):
        known, residual = design[base].astype(float), design[own].astype(float)
        regression = residual @ known.T @ np.linalg.pinv(known @ known.T, rcond=1e-9, hermitian=True)
        residual -= regression @ known
        rotation = np.linalg.eigh(residual @ residual.T).eigenvectors.T
        design[own] = rotation @ residual
        transform[np.ix_(own, own)], transform[np.ix_(own, base)] = rotation, -rotation @ regression
    return np.split(design, ends[1:-1]), transform * telling


def _effect_terms(blocks: list[Array], shapes: Array, apart: Array) -> list[Term]:
    """`a` and `c`: a term for each of `Predictors.blocks`."""

    def regress(design: Array, prior: priors.EffectPrior, others: Array) -> Term:
        used = shapes[: len(prior.shape_sds)]
        sds = np.append(prior.shape_sds[: len(used)], np.full(len(others), prior.apart_sd))
        return effects(design, np.vstack([used, others]), sds, prior.hyper_sd)

    def block(design: Array, prior: priors.EffectPrior) -> Term:
        term = regress(design, prior, apart)
        if prior.hyper_sd or not len(apart) or not len(design):
            return term
        # The sd of the classes apart is learned even where those of the shapes are fixed.
        is_apart = np.zeros(term.log_sd.shape)
        is_apart[-len(apart) :] = 1
        floor = priors.APART_FLOOR * prior.apart_sd * is_apart
        return replace(term, hyper_design=priors.APART_HYPER_SD * is_apart[..., None], floor=floor)

    ones, levels, groups, scores, details, small, geography, slopes = blocks
    return [
        regress(ones, priors.INTERCEPT_EFFECTS, others=np.eye(shapes.shape[1])),
        block(levels, priors.LEVEL_EFFECTS),
        block(groups, priors.GROUP_EFFECTS),
        block(scores, priors.SCORE_EFFECTS),
        block(details, priors.DETAIL_EFFECTS),
        replace(block(small, priors.SMALL_EFFECTS), budgeted=True),
        regress(geography, priors.GEOGRAPHY_EFFECTS, apart),
        block(slopes, priors.SLOPE_EFFECTS),
    ]


def _field_terms(data: RegionData, shapes: Array, apart: Array, information: Array) -> list[Term]:
    """`w`: the fields of the mean, of the variance, of the next two shapes and of the classes apart."""

    def term(loadings: Array, sd: float, eigenvectors: int) -> Term:
        return field(data.domain.mesh.basis.first(eigenvectors), loadings, sd, priors.SPECTRUM)

    budget = data.mark_allowance.limit
    size = priors.mean_eigenvectors(budget)
    mean = term(shapes[:1], priors.MEAN_FIELD_SD, size)
    return [
        replace(mean, floor=priors.broad_floor(len(mean.design), len(data.site), budget)),
        term(shapes[1:2], priors.VARIANCE_FIELD_SD, size // priors.VARIANCE_EIGENVECTOR_DIVISOR),
        term(shapes[2:4], priors.SHAPE_FIELD_SD, size // priors.SHAPE_EIGENVECTOR_DIVISOR),
        term(apart, priors.APART_FIELD_SD, priors.apart_eigenvectors(budget, information)),
    ]
