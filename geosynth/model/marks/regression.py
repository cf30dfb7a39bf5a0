"""The default model of a mark: a multinomial regression of its class on the place and the earlier marks.

    log odds of class b = a_b + sum_q f_q(b) (x'c_q + w_q(s)) + sum_t d_t g_t(b) y_t

The directions `f_q` are an ordered mark's shape functions, and contrasts of the classes *apart*: those that
lie off the ordered scale or stand out from it. `f_1` is the normal score and `f_2` its square. So `w_1` moves
the mark's mean over space and `w_2` its variance, while `a` gives it any distribution at all. The predictors
`x` are the usual ones of a regression. The last sum holds the patterns that `search.py` finds beyond them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations, groupby
from operator import attrgetter, itemgetter
from typing import NamedTuple, Self

import numpy as np

from geosynth.model import priors
from geosynth.model.fields.laplace import Mode
from geosynth.model.fields.likelihood import CountLikelihood, effects_and_fields, tally
from geosynth.model.fields.normal import draw_normal
from geosynth.model.fields.posterior import Budget
from geosynth.model.fields.terms import FieldDraws, Term, contrasts, effects, field, shape_functions
from geosynth.model.locations.scans import geography_term
from geosynth.model.marks.coding import Coding
from geosynth.model.marks.design import Design, Product
from geosynth.model.marks.factors import CLASS, Candidates
from geosynth.model.marks.search import Search
from geosynth.model.mcmc.chains import Convergence
from geosynth.model.region import RegionData
from geosynth.parallel.executor import Delayed
from geosynth.protection.influence import unless_singled_out
from geosynth.records import Array

# The offset of a class that the rules close for a record.
IMPOSSIBLE_LOG_ODDS = -100
# Interactions of main effects are looked for along so many directions: the mean, and the chief contrasts.
CHIEF_DIRECTIONS = 3

ClassModel = tuple[Design | None, FieldDraws | None]
NO_MODEL: Delayed[ClassModel] = Delayed((), lambda _: (None, None))


def fit_classes(
    data: RegionData, position: int, seed: np.random.SeedSequence, allowed: Array | None = None
) -> Delayed[ClassModel]:
    """The class regression of the step at `position`; none if the step has only one class.

    `allowed` takes the place of `MarkSequence.allowed`.
    """
    sequence, step = data.sequence, data.sequence.steps[position]
    coding = step.classes
    if len(coding.class_counts) == 1:
        return NO_MODEL
    classes = coding.classes[coding.part_of(data.table[:, step.column])]
    counts = np.bincount(classes, minlength=len(coding.class_counts))
    # The region's own counts, and one record more that is shared out as in the whole file.
    baseline = np.log(counts + coding.class_counts / coding.counts.sum() + priors.EMPTY_CLASS_COUNT)
    offset = baseline[:, None]
    allowed = sequence.allowed(position, data.table) if allowed is None else allowed
    if allowed is not None:
        offset = offset + log_open(step.open_classes(allowed), classes)
    records = sequence.sources(position, data.domain, data.site, data.table)
    candidates = Candidates.before(sequence, position, data.specification, records, data.place_factors)
    candidates = replace(candidates, unit=data.unit)
    shapes, apart, information = directions(coding, counts)
    usual = _Usual.of(data, step.column, candidates, len(shapes[:1]) + len(apart))
    # One label may all but decide another, and that link must hold in a small group too.
    # So must a group's number of rows, which rests on its units' sizes.
    weights = 1.0 if coding.bins is None or data.is_size(step.column) else data.group_weights[data.group]
    given, added = candidates.at([(), *usual.main, *usual.groups]), candidates.at(usual.pairs + usual.kept)
    weights = (weights * unless_singled_out(given, added, data.unit)).astype(np.float32)
    products, terms = _effect_terms(data, position, candidates, usual, classes, shapes, apart)
    likelihood = CountLikelihood(
        terms + _field_terms(data, shapes, apart, information),
        records.interpolation,
        tally(classes, np.arange(len(classes)), (len(counts), len(classes)), weights),
        offset.astype(np.float32),
    )
    allowance, detail = data.mark_allowance, data.specification.detail
    search = Search.of(
        candidates, classes, weights, *_search_directions(shapes, apart), detail, int(allowance.limit)
    )
    # A unit's rows are drawn from each other, so the noise of posterior draws would pile up along them.
    draw = partial(
        draw_normal, draws=data.specification.length.draws, vary=data.specification.linking is None
    )
    task = partial(_fit, likelihood, baseline, priors.soft_budget(allowance), products, search, draw, seed)
    return Delayed([task], itemgetter(0))


def _fit(
    likelihood: CountLikelihood,
    baseline: Array,
    budget: Budget,
    products: list[Product],
    search: Search,
    draw: Callable[..., tuple[Array, Convergence]],
    seed: np.random.SeedSequence,
) -> ClassModel:
    """Find the mode, search for the patterns that it misses, and draw from the posterior with those."""
    rng, mode = np.random.default_rng(seed), Mode.of(likelihood.without_empty_terms(), budget)
    expected = mode.information.likelihood.expected(mode.information.coefficients)
    found, terms = search.patterns(np.log(expected + 1e-30), rng), []
    for direction, own in groupby(sorted(found, key=attrgetter("direction")), attrgetter("direction")):
        new = [pattern.product for pattern in own]
        terms.append(effects(search.candidates.at(new), search.loadings[[direction]], priors.PATTERN_SD))
        products = products + new
    mode = mode.with_terms(terms) if terms else mode
    coefficients, convergence = draw(mode, rng=rng)
    arrays = effects_and_fields(
        replace(likelihood, terms=[*likelihood.terms, *terms]), baseline, coefficients
    )
    fitted = FieldDraws(*arrays, mode.posterior.parameters(mode.hyper), convergence)
    return Design.of(search.candidates.factors, products), fitted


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


class _Usual(NamedTuple):
    """The products that need no evidence. `levels` are the leading marks' among the `main` ones."""

    main: list[Product]
    levels: list[Product]
    groups: list[Product]
    pairs: list[Product]
    kept: list[Product]

    @classmethod
    def of(cls, data: RegionData, column: int, candidates: Candidates, directions: int) -> Self:
        leading = data.groups.columns.tolist()
        return cls(
            [(factor,) for source in candidates.marks for factor in candidates.main(source)],
            [(factor,) for source in leading for factor in candidates.main(source)],
            candidates.crossed(map(candidates.main, leading)) if len(leading) > 1 else [],
            _pairs(candidates, leading, data.mark_allowance.cheap / max(directions, 1)),
            candidates.kept(data.specification, {column}),
        )


def _effect_terms(
    data: RegionData,
    position: int,
    candidates: Candidates,
    usual: _Usual,
    classes: Array,
    shapes: Array,
    apart: Array,
) -> tuple[list[Product], list[Term]]:
    """`a` and `c`, for the predictors that need no evidence: the plain ones, and then those products."""
    allowance, step = data.mark_allowance, data.sequence.steps[position]

    def regress(design: Array, prior: priors.EffectPrior, others: Array = apart) -> Term:
        used = shapes[: len(prior.shape_sds)]
        sds = np.append(prior.shape_sds[: len(used)], np.full(len(others), prior.apart_sd))
        return effects(design, np.vstack([used, others]), sds, prior.hyper_sd)

    def learning_apart(design: Array, prior: priors.EffectPrior, source: Array | int = 0) -> Term:
        """The sd of the classes apart is learned, for the predictors of each `source` on their own.

        One label of many levels that have no effect would otherwise shrink the effects of all the others.
        """
        term = regress(design, prior)
        if not len(apart) or not len(design):
            return term
        is_apart = np.zeros(term.log_sd.shape)
        is_apart[-len(apart) :] = 1
        # The sources with the fewest predictors get a floor, as far as the limit goes.
        sizes = np.bincount(source := np.resize(source, len(design)))[source]
        few = np.searchsorted(np.sort(sizes), sizes, "right") * len(apart) <= allowance.limit
        floor = priors.APART_FLOOR * prior.apart_sd * is_apart * few
        hyper_design = priors.APART_HYPER_SD * is_apart[..., None] * np.equal.outer(source, np.unique(source))
        return replace(term, hyper_design=hyper_design, floor=floor)

    covariates = data.domain.covariates_at(data.site)
    people = slice(None) if data.unit is None else np.unique(data.unit, return_index=True)[1]
    ones, layers, geography = data.sequence.plain_predictors(position, covariates, data.table)
    (main, levels, groups, pairs, kept), small = usual, candidates.small()
    value = step.classes.class_means(step.coding.standard_values)[None][: len(shapes)]
    curves, shape_sd = (
        regress(geography, priors.GEOGRAPHY_EFFECTS),
        priors.SHAPE_SD / data.marks_drawn**0.5,
    )
    return [*main, *groups, *pairs, *levels, *groups, *small, *kept], [
        regress(ones, priors.INTERCEPT_EFFECTS, others=np.eye(shapes.shape[1])),
        learning_apart(layers, priors.MAIN_EFFECTS),
        geography_term(curves, data.domain.geography, covariates.geography[people], classes[people]),
        learning_apart(candidates.at(main), priors.MAIN_EFFECTS, candidates.source[[one for (one,) in main]]),
        learning_apart(candidates.at(groups + pairs), priors.PAIR_EFFECTS),
        effects(candidates.at(levels + groups), shapes[2:], shape_sd),
        replace(regress(candidates.at(small), priors.SMALL_EFFECTS), budgeted=True),
        effects(candidates.at(kept), np.vstack([shapes[:2], value, apart]), priors.PATTERN_SD),
    ]


def _pairs(candidates: Candidates, leading: list[int], affordable: float) -> list[Product]:
    """The products of all pairs of main factors that the groups lack, if there are only so many."""
    free = {source: candidates.main(source) for source in candidates.predicting}
    for own in free.values():
        if (candidates.kind[own] == CLASS).all():
            del own[:1]  # a label's commonest class, which the others imply
    pairs = [
        (free[one], free[other]) for one, other in combinations(free, 2) if not {one, other} <= {*leading}
    ]
    if sum(len(one) * len(other) for one, other in pairs) > affordable:
        return []
    return [one for pair in pairs for one in candidates.crossed(pair)]


def _search_directions(shapes: Array, apart: Array) -> tuple[Array, Array]:
    """The chief ones, and the further ones: finer shapes, and all classes up to a threshold."""
    chief = np.vstack([shapes[:1], apart[::-1][:2], shapes[1:2]])[:CHIEF_DIRECTIONS]
    thresholds = np.tri(shapes.shape[1])[1 : -2 if len(shapes) else 1]
    return chief, np.vstack([shapes[1:4], thresholds])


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
