"""Correcting each group's marks for the smoothing of its map.

A mark's model fits a group's values at the real places. But a smoothed map also puts the group a
little where it is rare, and there the model gives it its neighbours' values: luxury houses would come
out too cheap. So each group's odds get one fixed shift, the same for every posterior draw, under which
its mean, spread and skew at synthetic places equal those at the real ones.
"""

from dataclasses import replace

import numpy as np

from geosynth.model.classes import directions
from geosynth.model.groups import OWN_EFFECTS
from geosynth.model.placement import place
from geosynth.model.problem import Problem
from geosynth.model.region import Batch, Region
from geosynth.records import Array

SIMULATED_RECORDS = 300_000
SHAPES = 4


def calibrate(problem: Problem, region: Region, rng: np.random.Generator) -> Region:
    outline, groups, order = problem.outline, problem.groups, np.argsort(problem.group, kind="stable")
    real = Batch(problem.site[order], problem.xy[order], problem.group[order], problem.table[order])
    draws = range(
        min(int(np.clip(SIMULATED_RECORDS // len(order), 6, 40)), problem.specification.effort.draws)
    )
    sites, batches = problem.ground.sites, []
    for draw in draws if any(region.classes) else ():
        site, xy = place(sites, region.expected(draw), groups.counts, None, rng)
        batches.append(Batch(site, xy, real.group, real.table.copy()))
    for position, step in enumerate(outline.steps if batches else ()):
        if (fitted := region.classes[position]) is not None:
            smooth, apart, _ = directions(step.classes, step.classes.class_counts)
            target = np.mean([_chances(region.class_odds(outline, position, d, real)) for d in draws], axis=0)
            made = np.array([region.class_odds(outline, position, d, batches[d]) for d in draws])
            effects = fitted.effects.copy()
            shift = _effects(problem, np.vstack([smooth[:SHAPES], apart]), target, made)
            effects[:, : len(shift)] += shift
            classes = (
                *region.classes[:position],
                replace(fitted, effects=effects),
                *region.classes[position + 1 :],
            )
            region = replace(region, classes=classes)
        for draw in draws if position + 1 < len(outline.steps) else ():
            values = region.draw_step(
                outline, position, draw, step.coding.draw_shares(rng), batches[draw], rng
            )
            batches[draw].table[:, step.column] = values
    return region


def _chances(odds: Array) -> Array:
    return odds / (odds.sum(axis=-1, keepdims=True) + np.float32(1e-30))


def _effects(problem: Problem, loadings: Array, target: Array, made: Array) -> Array:
    """The groups' shifts, as changes to the intercept and the effects of levels and groups."""
    groups = problem.groups
    ends, own = np.cumsum(groups.counts), np.flatnonzero(groups.counts >= OWN_EFFECTS)
    shifts = np.zeros((len(own), target.shape[1]))
    for row, group in enumerate(own):
        rows = slice(ends[group] - groups.counts[group], ends[group])
        shifts[row] = _shift(loadings, target[rows].mean(axis=0), made[:, rows].reshape(-1, target.shape[1]))
    design = np.vstack([np.ones(len(groups)), *groups.level_members(), groups.own_members()])
    return (np.linalg.pinv(design.T[own]) @ shifts).astype(np.float32)


def _shift(loadings: Array, target: Array, odds: Array) -> Array:
    """Newton's method, with a weak pull to zero for directions in which the group has no spread."""
    amounts, ridge = np.zeros(len(loadings)), 1e-3
    for _ in range(3):
        chances = _chances(odds * np.exp(amounts @ loadings).astype(np.float32))
        mean = chances.mean(axis=0, dtype=float)
        covariance = loadings @ (np.diag(mean) - chances.T @ chances / len(chances)) @ loadings.T
        gap = loadings @ (target - mean) - ridge * amounts
        step = np.linalg.solve(covariance + ridge * np.eye(len(amounts)), gap)
        amounts += step / max(np.abs(step).max(initial=0), 1)
    return amounts @ loadings
