"""The regression of one part of a time on the place and the other marks.

    log odds of class b = offset_b + a_b + sum_q f_q(b) (x'c_q + w_q(s))

It is the form of `class_regression.py`. Here the directions `f_q` are `waves.py`'s, over the whole calendar,
the year, the week or the day. The fields `w_q` so make the map move.
"""

from dataclasses import dataclass, replace

import numpy as np

from geosynth.methods.default import time_priors as priors
from geosynth.methods.default.class_regression import log_open
from geosynth.methods.default.default_priors import SPECTRUM, mean_eigenvectors, soft_budget
from geosynth.methods.default.waves import Waves
from geosynth.methods.fields.field_draws import FieldDraws
from geosynth.methods.fields.field_sampler import sample
from geosynth.methods.fields.likelihood import CountLikelihood, tally
from geosynth.methods.fields.terms import Term, effects, field
from geosynth.methods.shared.region_data import RegionData
from geosynth.protection.influence import Allowance
from geosynth.protection.small_groups import FEWEST_RECORDS
from geosynth.records import Array
from geosynth.support.mesh_basis import MeshBasis
from geosynth.tasks import NOTHING, Job

# A wave or a predictor is left out unless so much of its sd is its own, and not that of earlier ones.
LEAST_OWN_WAVE, LEAST_OWN_PREDICTOR = 0.125, 0.25
MOST_PREDICTORS = 60


@dataclass(frozen=True)
class TimePart:
    """What is regressed.

    Attributes
    ----------
    rows, classes : (rows,) int arrays
        The region's records that have the time, and their classes.
    design : (rows, predictors) array
        It starts with the intercept.
    baseline : (classes,) array
        The centre of the intercepts, whose sd and hyper sd are `intercepts`.
    shares : (classes, rows) array or None
        How much of each class is open to each record; None if all.
    """

    rows: Array
    classes: Array
    design: Array
    waves: Waves
    allowance: Allowance
    baseline: Array
    shares: Array | None = None
    intercepts: tuple[float, float] = priors.INTERCEPT_SD, 0.0


def regress_time(data: RegionData, part: TimePart, seed: np.random.SeedSequence) -> Job[FieldDraws | None]:
    rows, size = part.rows, len(part.baseline)
    if size == 1 or not len(rows):
        return NOTHING
    frequency = np.bincount(part.classes, minlength=size) / len(rows)
    loadings = np.array([wave - wave @ frequency for wave, _ in part.waves])
    used = _independent(loadings * np.sqrt(frequency), LEAST_OWN_WAVE)
    loadings, waves = loadings[used], [part.waves[one][1] for one in used]
    transform = _chosen_predictors(part.design)
    predictors, offset = transform @ part.design.T, part.baseline[:, None]
    if part.shares is not None and not np.allclose(part.shares, 1, atol=1e-4):
        offset = offset + log_open(part.shares, part.classes)
    basis = data.domain.mesh.basis.first(mean_eigenvectors(part.allowance.limit))
    likelihood = CountLikelihood(
        [
            effects(predictors[:1], np.eye(size), *part.intercepts),
            _effects(predictors[1:], loadings, waves),
            *_fields(basis, loadings, waves),
        ],
        data.domain.interpolation[data.site[rows]],
        tally(part.classes, np.arange(len(rows)), (size, len(rows)), data.group_weights[data.group[rows]]),
        offset.astype(np.float32),
    )
    job = sample(likelihood, part.baseline, soft_budget(part.allowance), data.specification.length, seed)
    return job.then(lambda draws: replace(draws, effects=(transform.T @ draws.effects).astype(np.float32)))


def _chosen_predictors(design: Array) -> Array:
    """The matrix T for which T @ design' is the intercept, and the centred predictors that add something."""
    mean, centred = design.mean(axis=0, dtype=float), design - design.mean(axis=0)
    sd = centred.std(axis=0)
    # A predictor that only a few records have would be theirs alone.
    common = np.flatnonzero(sd**2 * len(design) >= FEWEST_RECORDS)
    used = common[
        _independent((centred[:, common] / sd[common]).T / np.sqrt(len(design)), LEAST_OWN_PREDICTOR)
    ]
    used = np.sort(used[np.argsort(-sd[used], kind="stable")[:MOST_PREDICTORS]])
    transform = np.eye(design.shape[1])[[0, *used]]
    transform[1:, 0] = -mean[used]
    return transform


def _independent(rows: Array, least: float) -> Array:
    """The rows whose remainder, after the earlier ones that are taken, is longer than `least`."""
    gram, taken = (rows @ rows.T).astype(float), []
    for one in range(len(gram)):
        if gram[one, one] > least**2:
            taken.append(one)
            gram = gram - np.outer(gram[one], gram[one]) / gram[one, one]
    return np.array(taken, int)


def _effects(predictors: Array, loadings: Array, waves: list[priors.Wave]) -> Term:
    """`c`. Each predictor has a learned factor, so one label alone can have a sharp season."""
    term = effects(predictors, loadings, np.array([wave.effect_sd for wave in waves]), priors.EFFECT_HYPER_SD)
    each_own = priors.OWN_HYPER_SD * np.eye(len(predictors))
    own = np.broadcast_to(each_own, (len(loadings), *each_own.shape))
    floor = np.array([wave.effect_floor for wave in waves])[:, None]
    return replace(term, hyper_design=np.concatenate([term.hyper_design, own], axis=2), floor=floor)


def _fields(basis: MeshBasis, loadings: Array, waves: list[priors.Wave]) -> list[Term]:
    """`w`: a term for the waves that have the same prior."""
    stated, terms = [(wave.field_sd, wave.field_share) for wave in waves], []
    for sd, share in dict.fromkeys(stated):
        if sd:
            own = loadings[[one == (sd, share) for one in stated]]
            terms.append(field(basis.first(int(share * len(basis))), own, sd, SPECTRUM))
    return terms
