"""The search for a mark's interactions and thresholds.

A *pattern* is a predictor with one direction in which it moves the mark's log odds: "among young women, the
top three classes are likelier". The search starts from the fit without any, and grows patterns a factor at a
time, as a tree grows. It keeps those that the records put beyond doubt.

Record i adds u_i to the slope of the log likelihood along a pattern, and the model expects u_i^2 to be v_i.

    evidence = (sum u_i)^2 / (sum v_i + sum u_i^2)

That is close to the gain in log likelihood. But it is never more than the number of records that show the
pattern, however odd they are, or that were expected where there are none. So none is about a few people.
Where records come in units, u_i is the sum over a unit, and the evidence never more than the number of those.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import compress, islice, pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from geosynth.model.fields.terms import LEAST_LOG_ODDS
from geosynth.model.marks.design import Product
from geosynth.model.marks.factors import Candidates
from geosynth.model.priors import SEARCH_SD
from geosynth.protection.influence import PATTERN_PRICE
from geosynth.protection.thresholds import OWN_EFFECTS
from geosynth.randomness import some_rows
from geosynth.records import Array

MOST_FACTORS = 3
# The search looks at no more records than this.
MOST_RECORDS = 20_000
# In each round, so many patterns are shortlisted by their rough evidence, and then weighed against the rest.
ROUNDS, SHORTLIST = 6, 100
# The steps of Newton's method after each round, and how often one may be halved.
NEWTON_STEPS, HALVINGS = 2, 6
_PRIOR_PRECISION = SEARCH_SD**-2


class Pattern(NamedTuple):
    """`direction` is a row of the search's loadings."""

    product: Product
    direction: int


@dataclass(frozen=True)
class Search:
    """
    Attributes
    ----------
    classes, weights : (records,) arrays
    loadings : (directions, classes) array
    known : list of Pattern
        Those that the model has already. They are adjusted along with the new ones, which grow from them.
    price, most : float, int
        A new pattern has more evidence than the price, given those before it. There are at most so many.
    """

    candidates: Candidates
    classes: Array
    weights: Array
    loadings: Array
    known: list[Pattern]
    price: float
    most: int

    @classmethod
    def of(
        cls,
        candidates: Candidates,
        classes: Array,
        weights: Array,
        chief: Array,
        further: Array,
        detail: float,
        most: int,
    ) -> Self:
        """The model has an intercept for each class, and main effects along the `chief` directions.

        A pattern can take those directions, the `further` ones, or that of a single class.
        """
        each = np.eye(chief.shape[1])
        loadings = np.vstack([chief, each, further])
        loadings -= (loadings @ np.bincount(classes, minlength=len(each)))[:, None] / max(len(classes), 1)
        main = [factor for source in candidates.predicting for factor in candidates.main(source)]
        known = [Pattern((), len(chief) + one) for one in range(len(each))]
        known += [Pattern((factor,), direction) for factor in main for direction in range(len(chief))]
        return cls(
            candidates, classes, weights, loadings.astype(np.float32), known, PATTERN_PRICE / detail, most
        )

    def patterns(self, log_odds: Array, rng: np.random.Generator) -> list[Pattern]:
        """`log_odds` is (classes, records), from a fit without them. It need not have the known ones."""
        if not len(self.candidates.kind) or len(self.classes) < OWN_EFFECTS:
            return []
        rows, found = some_rows(len(self.classes), MOST_RECORDS, rng), list[Pattern]()
        fit = _Fit(
            self.candidates.on(rows), self.classes[rows], self.weights[rows], self.loadings, log_odds[:, rows]
        )
        fit.add(self.known, fit.candidates.at([one.product for one in self.known]))
        fit.grow([], self.price, 0)
        roots = [*self.known, *(Pattern((), direction) for direction in range(len(self.loadings)))]
        for _ in range(ROUNDS):
            evidence = _grown(fit, _parents(roots, found)) | _turned(fit, found)
            shortlist = sorted(evidence.keys() - set(fit.patterns), key=lambda one: (-evidence[one], one))
            if not (new := fit.grow(shortlist[:SHORTLIST], self.price, self.most - len(found))):
                break
            found += new
        return found


def _parents(roots: list[Pattern], found: list[Pattern]) -> list[Pattern]:
    """What a new pattern can be without its last factor: a root, or a found one, whole or less a factor."""
    whole = [one for one in found if len(one.product) < MOST_FACTORS]
    cut = [one._replace(product=_sorted(set(one.product) - {gone})) for one in found for gone in one.product]
    return list(dict.fromkeys([*roots, *whole, *cut]))


def _sorted(factors: Iterable[int]) -> Product:
    return tuple(sorted(factors))


def _grown(fit: "_Fit", parents: list[Pattern]) -> dict[Pattern, float]:
    """The best parents with a further factor, and their evidence given the parent alone."""
    candidates, direction = fit.candidates, [one.direction for one in parents]
    predictors = candidates.at([one.product for one in parents])
    slope, spread = predictors * fit.slope[direction], predictors**2 * fit.spread[direction]
    (own_slope,), (shared, own_spread) = candidates.sums(slope, (1,)), candidates.sums(spread, (1, 2))
    share = shared / (spread.sum(axis=1) + _PRIOR_PRECISION)
    own_slope -= share * slope.sum(axis=1)
    evidence = own_slope**2 / (2 * (np.abs(own_spread - share * shared) + _PRIOR_PRECISION))
    # Neighbouring thresholds say much the same, so each source offers only its best factor.
    sources = pairwise(np.unique(np.cumsum([0, *map(len, candidates.factors)])))
    factor = np.concatenate([start + evidence[start:stop].argmax(axis=0) for start, stop in sources])
    parent = np.resize(np.arange(len(parents)), len(factor))
    best = np.argsort(evidence[factor, parent], kind="stable")[-2 * SHORTLIST :]
    return {
        parents[old]._replace(product=_sorted({*parents[old].product, new})): evidence[new, old]
        for new, old in zip(factor[best].tolist(), parent[best].tolist(), strict=True)
    }


def _turned(fit: "_Fit", found: list[Pattern]) -> dict[Pattern, float]:
    """Each predictor that was found, in the direction that now has most evidence."""
    products = list(dict.fromkeys(one.product for one in found))
    predictors = fit.candidates.at(products)
    evidence = (predictors @ fit.slope.T) ** 2 / (2 * (predictors**2 @ fit.spread.T + _PRIOR_PRECISION))
    return {
        Pattern(product, int(own.argmax())): own.max()
        for product, own in zip(products, evidence, strict=True)
    }


class _Fit:
    """The posterior mode of some patterns' effects, which are added to fixed log odds.

    `slope` and `spread` are (directions, records): u_i and (v_i + u_i^2) / 2, for a predictor of one.
    """

    def __init__(
        self, candidates: Candidates, classes: Array, weights: Array, loadings: Array, log_odds: Array
    ) -> None:
        self.candidates, self._classes, self._weights = candidates, classes, weights
        self._loadings, self._offset = loadings, log_odds
        self.patterns, self._predictors = list[Pattern](), np.empty((0, len(classes)), np.float32)
        self._effects: Array = np.empty(0)
        self._move_to(self._effects)

    def add(self, patterns: list[Pattern], predictors: Array) -> None:
        self.patterns = self.patterns + patterns
        self._predictors = np.vstack([self._predictors, predictors])
        self._effects = np.append(self._effects, np.zeros(len(patterns)))

    def grow(self, shortlist: list[Pattern], price: float, most: int) -> list[Pattern]:
        """Add the best of the shortlist, then the best given that one, and so on, and fit again."""
        predictors = self.candidates.at([one.product for one in shortlist])
        supported = np.count_nonzero(predictors, axis=1) >= OWN_EFFECTS
        shortlist, predictors = list(compress(shortlist, supported)), predictors[supported]
        size, every = len(self.patterns), np.vstack([self._predictors, predictors])
        direction = [one.direction for one in self.patterns + shortlist]
        slopes = every * self.slope[direction]
        gradient = slopes.sum(axis=1, dtype=float)
        gradient[:size] -= _PRIOR_PRECISION * self._effects
        slopes /= np.sqrt(self._weights)
        # The sums of u's products are quick to find. Scaled to the right diagonal, they stand for the spread.
        squares = (slopes @ slopes.T).astype(float) + _PRIOR_PRECISION * np.eye(len(every))
        spread = np.einsum("pr,pr,pr->p", every, every, self.spread[direction]) + _PRIOR_PRECISION
        scale = np.sqrt(spread / np.diag(squares))

        def pays(mix: Array) -> bool:
            """Whether the sum of so much of each pattern has the evidence."""
            own = self._spread_of((self._loadings[direction].T * mix.astype(np.float32)) @ every)
            return bool((mix @ gradient) ** 2 > 2 * price * (own + _PRIOR_PRECISION * mix @ mix))

        chosen = list(islice(_forward(gradient, squares, 2 * price * scale**2, size, pays), most))
        self.add([shortlist[one] for one in chosen], predictors[chosen])
        kept = [*range(size), *(size + one for one in chosen)]
        self._refit((squares * scale * scale[:, None])[np.ix_(kept, kept)])
        return self.patterns[size:]

    def _spread_of(self, move: Array) -> float:
        """The sum of (v_i + u_i^2) / 2 for a (classes, records) move of the log odds."""
        centred = move - np.einsum("br,br->r", self._chances, move)
        own = centred[self._classes, np.arange(len(self._classes))] * np.sqrt(self._weights)
        if self.candidates.unit is not None:
            own = np.bincount(self.candidates.unit, own)
        return float((np.einsum("br,br->r", self._chances, centred**2) @ self._weights + own @ own) / 2)

    def _refit(self, precision: Array) -> None:
        factor, direction = linalg.lu_factor(precision), [one.direction for one in self.patterns]
        for _ in range(NEWTON_STEPS):
            start, before = self._effects, self._log_posterior
            gradient = (self._predictors @ self.slope.T)[np.arange(len(start)), direction]
            step = linalg.lu_solve(factor, gradient - _PRIOR_PRECISION * start)
            for halved in range(HALVINGS):
                self._move_to(start + step / 2**halved)
                if self._log_posterior >= before:
                    break

    def _move_to(self, effects: Array) -> None:
        loadings, classes, self._effects = self._loadings, self._classes, effects
        by_class = loadings[[one.direction for one in self.patterns]].T * effects.astype(np.float32)
        log_odds = self._offset + by_class @ self._predictors
        log_odds -= log_odds.max(axis=0)
        odds = np.exp(np.maximum(log_odds, LEAST_LOG_ODDS))
        total = odds.sum(axis=0)
        own = log_odds[classes, np.arange(len(classes))] - np.log(total, dtype=float)
        self._log_posterior = own @ self._weights - _PRIOR_PRECISION * effects @ effects / 2
        self._chances = odds / total
        mean = loadings @ self._chances
        excess = loadings[:, classes] - mean
        self.slope = excess * self._weights
        self.spread = (loadings**2 @ self._chances - mean**2 + excess**2) * (self._weights / 2)


def _forward(
    gradient: Array, squares: Array, bar: Array, given: int, pays: Callable[[Array], bool]
) -> Iterator[int]:
    """Forward selection among all patterns but the first `given`. Each choice is regressed out of the others.

    `gradient` holds the patterns' sums of u, and `squares` the sums of its products. What is left of one is
    a mix of them all. That is tried if its gradient^2 / square is over its `bar`, and chosen if it `pays`.
    """
    explained = np.linalg.solve(squares[:given, :given], squares[:given, given:]).T
    mixes, bar = np.hstack([-explained, np.eye(len(explained))]), bar[given:].copy()
    gradient, squares = mixes @ gradient, mixes @ squares[:, given:]
    for _ in range(len(mixes)):
        merit = gradient**2 / (np.maximum(np.diag(squares), _PRIOR_PRECISION) * bar)
        if merit[best := int(merit.argmax())] <= 1:
            return
        bar[best] = np.inf
        if pays(mixes[best]):
            yield best
            share = squares[best] / squares[best, best]
            gradient, mixes = gradient - share * gradient[best], mixes - np.outer(share, mixes[best])
            squares = squares - np.outer(share, squares[best])
