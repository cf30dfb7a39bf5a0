"""Fitting one region. Its parts are independent a posteriori, so all their chains can run at once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from geosynth.model.classes import fit_classes
from geosynth.model.groups import Groups
from geosynth.model.intensity import MeshIntensity, fit_split, fit_total
from geosynth.model.jobs import Job, Runner, complete, serial
from geosynth.model.placement import place, place_once_each
from geosynth.model.region import Region
from geosynth.model.specification import Ground, Specification
from geosynth.model.steps import Outline
from geosynth.model.texture import Texture, fit_texture
from geosynth.records import Array

# The fields' effective parameters per record, at most: for the shared surface, the group fields,
# and all other marks together. Their sum bounds the advantage of a membership test.
SURFACE_BUDGET = 0.12
GROUP_BUDGET = 0.08
MARK_BUDGET = 0.09

NOTHING: Job[None] = Job((), lambda _: None)


@dataclass(frozen=True)
class Problem:
    """The records of one region, with the site of each, and what is to be fitted to them."""

    specification: Specification
    outline: Outline
    ground: Ground
    xy: Array
    site: Array
    table: Array

    @cached_property
    def group(self) -> Array:
        return self.outline.group_of(self.table)

    @cached_property
    def groups(self) -> Groups:
        shared = self.outline.groups
        return replace(shared, counts=np.bincount(self.group, minlength=len(shared)))

    @cached_property
    def waves(self) -> Array:
        return self.ground.nodes.waves()

    @property
    def cell(self) -> Array:
        return self.ground.cell[self.site]

    @property
    def covariates(self) -> Array:
        return self.ground.sites.covariates[self.site]

    def budget(self, share: float) -> float:
        return share * self.specification.detail * len(self.xy)


def fit_region(problem: Problem, seed: np.random.SeedSequence, run: Runner = serial) -> Region:
    specification, steps = problem.specification, range(len(problem.outline.steps))
    first, second, third, *seeds = seed.spawn(3 + 2 * len(steps))
    parametric: list[Job[Any]] = [NOTHING for _ in steps]
    if specification.paper or any(step.family != "auto" for step in problem.outline.steps):
        from geosynth.model.paper import PaperParts

        paper = PaperParts.of(problem, third)
        parametric = [paper.mark(position, seeds.pop()) for position in steps]
    locations = [paper.intensity(first), NOTHING] if specification.paper else _mesh_jobs(problem, first, second)
    classes = [_class_job(problem, position, seeds.pop()) for position in steps]
    total, split, *marks = complete([*locations, *classes, *parametric], run)
    region = Region(
        problem.ground,
        problem.groups,
        total if specification.paper else MeshIntensity(total, split),
        tuple(marks[: len(steps)]),
        tuple(marks[len(steps) :]),
    )
    if specification.paper or specification.location_kept:
        return region
    return replace(region, texture=_texture(problem, region, np.random.default_rng(third)))


def _mesh_jobs(problem: Problem, first: np.random.SeedSequence, second: np.random.SeedSequence) -> list[Job[Any]]:
    ground, effort = problem.ground, problem.specification.effort
    total = fit_total(ground.sites, ground.cell, problem.site, problem.waves, problem.budget(SURFACE_BUDGET), effort, first)
    if len(problem.groups) == 1:
        return [total, NOTHING]
    split = fit_split(
        problem.groups,
        problem.group,
        problem.cell,
        problem.covariates,
        problem.waves,
        problem.specification.independent,
        problem.budget(GROUP_BUDGET),
        effort,
        second,
    )
    return [total, split]


def _class_job(problem: Problem, position: int, seed: np.random.SeedSequence) -> Job[Any]:
    outline, step = problem.outline, problem.outline.steps[position]
    if len(step.classes.class_counts) == 1:
        return NOTHING
    allowed = outline.allowed(position, problem.table)
    return fit_classes(
        step.classes,
        problem.table[:, step.column],
        outline.predictors(position, problem.groups, problem.group, problem.covariates, problem.table),
        problem.cell,
        problem.waves,
        None if allowed is None else step.classes.any_in_class(allowed),
        problem.budget(MARK_BUDGET / len(outline.steps)),
        problem.specification.effort,
        seed,
    )


def _texture(problem: Problem, region: Region, rng: np.random.Generator) -> Texture:
    specification, sites, order = problem.specification, problem.ground.sites, np.argsort(problem.group, kind="stable")
    draw_places = place if specification.replace or len(order) > len(sites) else place_once_each

    def simulate(draw: int, texture: Texture | None) -> Array:
        noise = None if texture is None else texture.noise(draw, sites.xy[0], rng)
        return draw_places(sites, region.expected(draw), problem.groups.counts, noise, rng)[1]

    groups, draws = len(problem.groups), specification.effort.draws
    return fit_texture(problem.xy[order], problem.group[order], groups, specification.finest, simulate, draws, rng)
