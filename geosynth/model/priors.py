"""The priors of the default method, and how many eigenvectors each field gets.

`docs/statistics/method.md` has the model, and `street-model.md` its streets.

Every coefficient is normal with mean zero, on the scale of log intensity or log odds. Continuous covariates
are standardised. An sd that is *learned* is multiplied by exp(hyper_sd * h), with h standard normal.

A reason here says why a prior is wide, narrow or learned. The numbers themselves are tuned choices: none
follows from theory. The budgets are in `protection/influence.py`. The two Dirichlet priors have no number to
choose, and are in `marks/groups.py` and `marks/coding.py`.
"""

from typing import NamedTuple

import numpy as np

from geosynth.model.fields.posterior import Budget
from geosynth.model.fields.terms import Spectrum
from geosynth.protection.influence import Allowance
from geosynth.records import Array

# ---- Every field

SPECTRUM = Spectrum(
    # With these two, a field's root mean square is near its stated sd when the hyperparameters are zero:
    # 0.87 of it on 30 eigenvectors, and 1.13 on 2,600.
    scale=0.6,
    decay=0.6,
    # The data choose a field's variance, its roughness and its range. Two hyperprior sds are a factor of 7
    # in the field's sd, and any decay from 0.2 to 1.
    height_sd=1.0,
    slope_sd=0.2,
    bend_sd=0.04,
    # The fields of one term share all that, and differ by a factor of up to about two.
    own_sd=0.35,
    # Slope and bend turn about the eigenvector that is about a seventh of the way along.
    pivot=1.0,
)
# The budget's penalty is half a unit of log density at this excess: a number, plus a share of the budget.
SOFTNESS, SOFTNESS_SHARE = 1.0, 0.02
# No term has more eigenvectors than the records behind its best-informed contrast could inform.
RECORDS_PER_EIGENVECTOR = 2
# Where eigenvectors follow the budget, these come on top, so that a small file still has a map.
BASE_EIGENVECTORS = 30

# ---- The intensity of all groups together. Its field has every eigenvector of the mesh.

# Wide, around the log of the mean rate.
TOTAL_INTERCEPT_SD = 5.0
TOTAL_COVARIATE_SD = 1.5
TOTAL_FIELD_SD = 1.5
# A step of a distance's curve, or a position on the streets.
TOTAL_GEOGRAPHY_SD = 0.5

# ---- Its split among the groups

# Around the log of each group's share of the records.
SPLIT_INTERCEPT_SD = 1.5
# Learned: the data say how far the groups differ in their response to the covariates.
SPLIT_COVARIATE_SD, SPLIT_COVARIATE_HYPER_SD = 0.4, 0.7
# Likewise to streets and sources. One label alone may gather at one distance, so each direction and each
# column also has a learned factor of its own, here and in the marks.
SPLIT_GEOGRAPHY_SD, SPLIT_GEOGRAPHY_HYPER_SD, GEOGRAPHY_OWN_HYPER_SD = 0.25, 0.7, 0.7
# Wide, since a scan has already shown that the step is there.
SURE_STEP_SD = 2.0
# The fields of a leading mark's levels. They have more eigenvectors than their share of the budget, since a
# shrunken coefficient counts as less than one parameter. The cap bounds the cost.
LEVEL_FIELD_SD = 0.4
LEVEL_EIGENVECTORS_PER_PARAMETER, MOST_LEVEL_EIGENVECTORS = 4, 1200
# A group's own field is weaker and smoother, so that a rare group's map is mostly that of its levels.
GROUP_FIELD_SD, GROUP_EIGENVECTOR_DIVISOR = 0.15, 6
# Wide, since a scan statistic has already shown that a hot spot is there.
HOT_SPOT_SD = 2.0
# With --independent-groups, these fields replace both kinds.
INDEPENDENT_FIELD_SD, MOST_INDEPENDENT_EIGENVECTORS = 0.5, 600

# ---- A mark's class regression: effects


class EffectPrior(NamedTuple):
    """The sds of a block of predictors' effects on a mark.

    `shape_sds` are along the first shape functions: the mean, the variance, then finer shapes. There is no
    effect along later ones. `apart_sd` is along the contrasts of the classes apart (see `Coding`).
    With a `hyper_sd`, all are learned together.
    """

    shape_sds: tuple[float, ...]
    apart_sd: float
    hyper_sd: float = 0.0


# The most shape functions of an ordered mark.
SHAPES = 10
# The intercepts are centred on the log counts of the classes. This keeps an empty class's finite.
EMPTY_CLASS_COUNT = 0.001
# Wide along the mean and the variance. Here every class is apart, so the mark can have any distribution.
INTERCEPT_EFFECTS = EffectPrior((5.0, 5.0), apart_sd=1.5)
# Of each earlier mark and each covariate. Wide and fixed along the mean, so that shrinkage biases no
# regression: for normal marks with the correlation r, that effect is r / (1 - r^2), or 4.7 at 0.9.
MAIN_EFFECTS = EffectPrior((3.0, 0.5), apart_sd=1.0)
# Of each group, and of each product of two main predictors.
PAIR_EFFECTS = EffectPrior((0.7, 0.3), apart_sd=0.4)
# For both, `apart_sd` is learned, since one label may all but decide another. Where such effects are few, a
# floor, as a share of `apart_sd`, keeps it from shrinking away.
APART_HYPER_SD, APART_FLOOR = 1.0, 0.7
# Of the groups and their levels along the finer shapes, for a single mark. Several marks share its variance.
SHAPE_SD = 0.15
# Learned, and within the budget, since few records stand behind each small class or step of a curve.
SMALL_EFFECTS = EffectPrior((0.7, 0.2), apart_sd=0.7, hyper_sd=1.0)
GEOGRAPHY_EFFECTS = EffectPrior((0.25, 0.05), apart_sd=0.25, hyper_sd=0.7)
# Wide, since a search has shown that the pattern is there, or the steward has asked to keep it.
PATTERN_SD = 2.0
# The search itself expects less, which favours patterns that many records share over sharp ones of few.
SEARCH_SD = 1.0

# ---- A mark's class regression: fields

# The field of the mark's mean. Its eigenvectors follow the budget, as the levels' do.
MEAN_FIELD_SD = 0.5
MEAN_EIGENVECTORS_PER_PARAMETER, MOST_MEAN_EIGENVECTORS = 2.2, 1500
# Those of its variance and of the next two shapes are weaker and smoother, which leaves the mean most of the
# budget. The divisors apply to the mean's number of eigenvectors.
VARIANCE_FIELD_SD, VARIANCE_EIGENVECTOR_DIVISOR = 0.12, 5
SHAPE_FIELD_SD, SHAPE_EIGENVECTOR_DIVISOR = 0.06, 12
# The fields of the classes apart divide that number among them, and at least by the divisor.
APART_FIELD_SD, APART_EIGENVECTOR_DIVISOR = 0.5, 2
# A learned variance would shrink a district's mean towards its neighbours', and intervals for it would miss.
# So the mean's *broad* eigenvectors, which span many records, have a floor of some standard errors.
RECORDS_PER_BROAD_EIGENVECTOR, BROAD_BUDGET_SHARE, BROAD_FLOOR = 140, 0.25, 4

# ---- Microscale variation

# The spacings of its lattices, in units of the finest scale: from under the size at which the total's field
# stops, to that at which a small group's does.
MICROSCALE_SPACINGS = 0.5, 1.0, 2.0, 4.0, 8.0, 16.0
# The sds of the variances: of the shared ones and the groups' average around zero, and of a group's own
# around that average, on which small groups so lean.
MICROSCALE_SD, MICROSCALE_GROUP_SD = 1.0, 0.5
# Variances cannot be negative, so noise alone would add clumps to an even pattern. They leave their prior
# mean only if that lowers the chi-square by more than this. A group's own may also fall, so it needs less.
MICROSCALE_LEAST_GAIN, MICROSCALE_GROUP_GAIN = 2, 1
# The cap on the sum of the shared variances, and on that of each group's own.
MICROSCALE_MOST_VARIANCE = 2.0

# ---- The pull of a street's features, each of which lies between zero and one

# All effects share one of these sds: the one with the most evidence, less the price of its parameters.
PULL_SDS = 0.04, 0.1, 0.2, 0.3, 0.45, 0.75
# Wide, around the log of the position's mean rate.
POSITION_SD = 3.0
# A position that no record has is given so many, which keeps its rate finite.
EMPTY_POSITION_COUNT = 0.1
# A junction takes this part of the effect of each of its two streets, and so varies as much as a block.
JUNCTION_PART = 0.7
# Features are compared within districts of about so many records, whose levels are Gamma(shape, shape).
DISTRICT_RECORDS, DISTRICT_SHAPE = 40, 2.0

# ---- The offset from the centre line

# The records' worth of an even spread in the prior of all groups together, and of that in each group's.
EVEN_OFFSET_RECORDS, SHARED_OFFSET_RECORDS = 0.5, 10.0


def soft_budget(allowance: Allowance) -> Budget:
    price, cheap, limit = allowance
    return Budget(limit, SOFTNESS + SOFTNESS_SHARE * limit, price, cheap)


def informed_eigenvectors(information: Array, most: float) -> int:
    """For a term whose contrasts have this (contrasts,) information, in records."""
    return int(min(information.max(initial=0) / RECORDS_PER_EIGENVECTOR, most))


def level_eigenvectors(budget: float, levels: Array) -> int:
    """The most for the field of a level, given how many `levels` each leading mark has."""
    fields = max((levels - 1).sum(), 1)
    wanted = int(LEVEL_EIGENVECTORS_PER_PARAMETER * budget / fields) + BASE_EIGENVECTORS
    return min(wanted, MOST_LEVEL_EIGENVECTORS)


def mean_eigenvectors(budget: float) -> int:
    """For the field of a mark's mean."""
    return min(int(MEAN_EIGENVECTORS_PER_PARAMETER * budget) + BASE_EIGENVECTORS, MOST_MEAN_EIGENVECTORS)


def apart_eigenvectors(budget: float, information: Array) -> int:
    """For the fields of a mark's classes apart, whose contrasts have this information."""
    share = mean_eigenvectors(budget) / max(len(information), APART_EIGENVECTOR_DIVISOR)
    return informed_eigenvectors(information, BASE_EIGENVECTORS + share)


def broad_eigenvectors(records: int, budget: float) -> float:
    """How many eigenvectors make up the broad map of a mark's mean. It need not be a whole number."""
    return min(records / RECORDS_PER_BROAD_EIGENVECTOR, BROAD_BUDGET_SHARE * budget)


def broad_floor(eigenvectors: int, records: int, budget: float) -> Array:
    """(eigenvectors,): BROAD_FLOOR * sqrt((1 + 1/r) / records) / (1 + r^2).

    r is an eigenvector's rank over the number of broad ones, so the floor fades beyond those. A coefficient's
    standard error is about 1 / sqrt(records).
    """
    relative = np.arange(1, eigenvectors + 1) / broad_eigenvectors(records, budget)
    return BROAD_FLOOR * np.sqrt((1 + 1 / relative) / records) / (1 + relative**2)
