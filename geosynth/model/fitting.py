"""Fitting one region. Its parts are independent a posteriori, so they can all run at once."""

from dataclasses import replace
from typing import Any

import numpy as np

from geosynth.model import budget
from geosynth.model.calibration import calibrate
from geosynth.model.classes import fit_classes
from geosynth.model.intensity import MeshIntensity, fit_split, fit_total
from geosynth.model.jobs import NOTHING, Job, Runner, complete, serial
from geosynth.model.paper import KnotParts
from geosynth.model.placement import place, place_once_each
from geosynth.model.problem import Problem
from geosynth.model.region import Region
from geosynth.model.texture import Texture, fit_texture


def fit_region(problem: Problem, seed: np.random.SeedSequence, run: Runner = serial) -> Region:
    specification, steps = problem.specification, problem.outline.steps
    for_knots, for_total, for_split, for_texture, *seeds = seed.spawn(4 + 2 * len(steps))
    parametric: list[Job[Any]] = [NOTHING for _ in steps]
    if specification.paper or any(step.family != "auto" for step in steps):
        knots = KnotParts.of(problem, for_knots)
        parametric = [knots.mark(position, seeds.pop()) for position in range(len(steps))]
    classes = [_classes(problem, position, seeds.pop()) for position in range(len(steps))]
    if specification.paper:
        locations = [NOTHING, knots.intensity(for_total)]
    else:
        several = len(problem.groups) > 1
        locations = [
            fit_split(problem, budget.budget(problem, budget.GROUPS), for_split) if several else NOTHING,
            fit_total(problem, budget.budget(problem, budget.SURFACE), for_total),
        ]
    *marks, split, total = complete([*classes, *parametric, *locations], run)
    region = Region(
        problem.ground,
        problem.groups,
        total if specification.paper else MeshIntensity(total, split),
        tuple(marks[: len(steps)]),
        tuple(marks[len(steps) :]),
    )
    if specification.paper or specification.location_kept:
        return region
    rng = np.random.default_rng(for_texture)
    if not specification.partial:
        region = calibrate(problem, region, rng)
    return replace(region, texture=_texture(problem, region, rng))


def _classes(problem: Problem, position: int, seed: np.random.SeedSequence) -> Job[Any]:
    outline, step = problem.outline, problem.outline.steps[position]
    if len(step.classes.class_counts) == 1:
        return NOTHING
    allowed = outline.allowed(position, problem.table)
    return fit_classes(
        step.classes,
        problem.table[:, step.column],
        outline.predictors(position, problem.groups, problem.group, problem.covariates, problem.table),
        problem.ground.interpolation[problem.site],
        problem.ground.nodes.waves,
        None if allowed is None else step.classes.any_in_class(allowed),
        budget.mark_budget(problem),
        problem.specification.effort,
        seed,
    )


def _texture(problem: Problem, region: Region, rng: np.random.Generator) -> Texture:
    specification, sites = problem.specification, problem.ground.sites
    order = np.argsort(problem.group, kind="stable")
    draw_places = place if specification.replace or len(order) > len(sites) else place_once_each

    def simulate(number: int, texture: Texture) -> np.ndarray:
        expected = region.expected(number % specification.effort.draws)
        return draw_places(expected, problem.groups.counts, texture.noise(sites.xy[0], rng), rng)[1]

    records = problem.xy[order], problem.group[order], len(problem.groups)
    return fit_texture(*records, specification.finest, simulate, rng)
