"""Correcting the marks for the smoothing of the groups' maps.

A mark's model fits the values at the real places. But a smoothed map also puts a group a little where
it is rare, and there the model gives it its neighbours' values: luxury houses would come out too cheap,
and their district too. So the log odds get fixed shifts, the same for every posterior draw. They aim to make
simulated records match the real ones in the broad map of the mark's mean, and in each group's first few
shape functions and classes apart. Both sides are the model's class probabilities: at the real records'
places, which is the *target*, and at simulated ones.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from geosynth.geo.support.placement import place
from geosynth.model.fields.terms import FieldDraws
from geosynth.model.marks.drawing import blank_table
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.regression import directions
from geosynth.model.priors import broad_eigenvectors
from geosynth.model.region import Batch, Region, RegionData
from geosynth.protection.thresholds import OWN_EFFECTS
from geosynth.records import Array

# The file is simulated until there are about so many records, but within this range of times.
SIMULATED_RECORDS, SIMULATIONS = 60_000, (6, 40)
# The shape functions along which each group is shifted: its mean, its variance and the next two.
MATCHED_SHAPES = 4
# Where records are few the map's shift is mostly noise, so it is shrunk and bounded.
MAP_RIDGE, MOST_MAP_SHIFT = 0.01, 0.5
# This keeps a group's shift at zero along directions in which the group does not vary.
GROUP_RIDGE = 1e-3
# Newton's method stops after so many steps, or once a step is shorter than SHORTEST_NEWTON_STEP.
NEWTON_STEPS, LONGEST_NEWTON_STEP, SHORTEST_NEWTON_STEP = 10, 1, 0.003


def correct_bias(data: RegionData, region: Region, rng: np.random.Generator) -> Region:
    """Correct the marks in turn, each given simulated values of the corrected earlier ones."""
    if not any(region.classes):
        return region
    sequence, order = data.sequence, np.argsort(data.group, kind="stable")
    real = data.batch.take(order)
    batches = []
    for number in range(np.clip(SIMULATED_RECORDS // len(order), *SIMULATIONS)):
        draw = number % data.specification.length.draws
        site, xy = place(region.expected(draw), data.groups.counts, None, rng)
        batches.append((draw, Batch(site, xy, real.group, real.table.copy())))
    classes = list(region.classes)
    for position, step in enumerate(sequence.steps):
        odds = [region.class_odds(sequence, position, draw, batch) for draw, batch in batches]
        if (fitted := classes[position]) is not None:
            classes[position], odds = _corrected(data, region, position, fitted, real, batches, odds)
        if position + 1 < len(sequence.steps):
            for (draw, batch), own in zip(batches, odds, strict=True):
                shares = step.classes.draw_shares(rng)
                batch.table[:, step.column] = region.draw_step(
                    sequence, position, draw, shares, batch, rng, own
                )
    return replace(region, classes=tuple(classes))


def _corrected(
    data: RegionData,
    region: Region,
    position: int,
    fitted: FieldDraws,
    real: Batch,
    batches: list[tuple[int, Batch]],
    odds: list[Array],
) -> tuple[FieldDraws, list[Array]]:
    """One mark's shifted draws and `odds`. `batches` are draws with their files, by group like `real`."""
    domain, sequence, groups = data.domain, data.sequence, data.groups
    coding = sequence.steps[position].classes
    shapes, apart, _ = directions(coding, coding.class_counts)
    # The same draws serve both sides, so that their own noise cancels.
    at_real_places = region.odds_by_draw(sequence, position, [draw for draw, _ in batches], real)
    target, simulated = np.mean([*map(_normalised, at_real_places)], axis=0), _normalised(np.vstack(odds))
    fields, effects = fitted.fields.copy(), fitted.effects.copy()
    if len(shapes) and len(fitted.loadings):  # the first field is then the mean's
        site, score = np.concatenate([batch.site for _, batch in batches]), fitted.loadings[0]
        broad = domain.mesh.basis.first(int(broad_eigenvectors(len(real.site), data.mark_allowance.limit)))
        at_nodes = _map_shift(
            broad.by_node().T, domain.interpolation, score, real.site, target, site, simulated
        )
        fields[:, :, 0] += at_nodes
        simulated *= np.exp((domain.interpolation @ at_nodes)[site, None] * score)
    rows, by_group = _predictors_of_groups(data, region, position)
    shifts = _group_shifts(groups, by_group, np.vstack([shapes[:MATCHED_SHAPES], apart]), target, simulated)
    effects[:, rows] += shifts
    simulated *= np.exp(by_group.T @ shifts)[np.resize(real.group, len(simulated))]
    return replace(fitted, effects=effects, fields=fields), np.split(simulated, len(batches))


def _predictors_of_groups(data: RegionData, region: Region, position: int) -> tuple[Array, Array]:
    """Which of a step's predictors depend on nothing but the group, and their (predictors, groups) values."""
    group, design = np.arange(len(data.groups)), region.designs[position]
    assert design is not None
    site, table = np.zeros_like(group), blank_table(data.specification, data.sequence, group)
    predictors = region.predictors(
        data.sequence, position, Batch(site, data.domain.sites.xy[site], group, table)
    )
    rows = np.append(0, len(predictors) - len(design.products) + design.within(data.groups.columns))
    return rows, predictors[rows]


def _normalised(odds: Array) -> Array:
    return odds / (odds.sum(axis=-1, keepdims=True) + np.float32(1e-30))


def _map_shift(
    eigenvectors: Array,
    interpolation: sparse.csr_array,
    score: Array,
    real_site: Array,
    target: Array,
    site: Array,
    simulated: Array,
) -> Array:
    """(nodes,): one Newton step of the mean's field, towards equal local means of the (classes,) `score`.

        shift = B' (mean_i(v_i b_i b_i') + MAP_RIDGE I)^-1 mean_i(b_i (m(s_i) - e_i))

    B is a constant and the `eigenvectors`, and b_i its value at simulated record i. There the score has
    the mean e_i and the variance v_i. m is the ridge regression on B of the real records' mean scores.
    `target` is (records, classes), and `simulated` (simulated records, classes).
    """
    basis, records = np.vstack([np.ones(interpolation.shape[1]), eigenvectors]), len(real_site)

    def ridge_step(site: Array, weight: Array, residual: Array) -> Array:
        weights = np.bincount(site, weight, interpolation.shape[0]) * records / len(site)
        residuals = np.bincount(site, residual, interpolation.shape[0]) * records / len(site)
        matrix = basis @ (interpolation.T @ interpolation.multiply(weights[:, None]) @ basis.T)
        matrix += MAP_RIDGE * records * np.eye(len(basis))
        return np.linalg.solve(matrix, basis @ (interpolation.T @ residuals)) @ basis

    local_mean = interpolation @ ridge_step(real_site, np.ones(records), target @ score)
    mean = simulated @ score
    shift = ridge_step(site, simulated @ score**2 - mean**2, local_mean[site] - mean)
    return shift.clip(-MOST_MAP_SHIFT, MOST_MAP_SHIFT).astype(np.float32)


def _group_shifts(groups: Groups, design: Array, loadings: Array, target: Array, odds: Array) -> Array:
    """(predictors, classes): the least change to the effects that shifts each group.

    Only groups with effects of their own have a shift to meet. `design` is (predictors, groups), `target`
    (records, classes), and `odds` (simulated records, classes): whole files in turn, each sorted by group.
    """
    group = np.repeat(np.arange(len(groups)), groups.counts)
    simulated_group, own = np.resize(group, len(odds)), np.flatnonzero(groups.counts >= OWN_EFFECTS)
    shifts = np.zeros((len(own), target.shape[1]))
    for row, k in enumerate(own):
        shifts[row] = _matching_shift(loadings, target[group == k].mean(axis=0), odds[simulated_group == k])
    return (np.linalg.pinv(design.T[own].astype(float)) @ shifts).astype(np.float32)


def _matching_shift(loadings: Array, target: Array, odds: Array) -> Array:
    """(classes,): the shift F'a of the log odds, along the (directions, classes) `loadings` F, that solves

        F (target - mean_i p_i) = GROUP_RIDGE * a,    p_i proportional to odds_i * exp(F'a)

    by damped steps of Newton's method. `target` is (classes,) and `odds` (records, classes).
    """
    amounts = np.zeros(len(loadings))
    for _ in range(NEWTON_STEPS):
        chances = _normalised(odds * np.exp(amounts @ loadings).astype(np.float32))
        mean = chances.mean(axis=0, dtype=float)
        covariance = loadings @ (np.diag(mean) - chances.T @ chances / len(chances)) @ loadings.T
        gradient = loadings @ (target - mean) - GROUP_RIDGE * amounts
        step = np.linalg.solve(covariance + GROUP_RIDGE * np.eye(len(amounts)), gradient)
        length = np.abs(step).max(initial=0)
        amounts += step / max(length / LONGEST_NEWTON_STEP, 1)
        if length < SHORTEST_NEWTON_STEP:
            break
    return amounts @ loadings
