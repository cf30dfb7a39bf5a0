"""Whether the parts of a private model fit together. Every check raises ValueError."""

import numpy as np

from geosynth.marks.schema import Marks
from geosynth.methods.default.mesh_intensity import MeshIntensity
from geosynth.methods.private import axes
from geosynth.methods.private.answers import MeasuredMarks, Variable
from geosynth.methods.private.axes import Intervals, LabelSets
from geosynth.methods.private.modelling.private_process import PrivateProcess
from geosynth.methods.private.modelling.variable_model import design_of
from geosynth.pipeline.storage.shapes import ANY, check_draws, indices, require, shape


def check_private(process: PrivateProcess, marks: Marks) -> None:
    """Beyond what it shares with any process: its marks, its groups and its domain."""
    (region,), variables, draws = process.regions, process.variables, process.specification.length.draws
    assert isinstance(marks, MeasuredMarks) and isinstance(region.intensity, MeshIntensity)
    guarantee, sites, nodes = process.guarantee, region.domain.sites, len(region.domain.mesh)
    require(
        guarantee.ledger[: len(marks.ledger)] == marks.ledger and len(marks.other) == len(marks.categorical)
    )
    require(
        sum(entry.epsilon for entry in guarantee.ledger) <= guarantee.epsilon == process.specification.epsilon
    )
    require(sum(entry.delta for entry in guarantee.ledger) <= guarantee.delta)
    require(isinstance(variables[0].classes, LabelSets) and len(variables[0].classes) == len(region.groups))
    drawn = set()
    for variable in variables:
        drawn |= _check_variable(variable, marks)
    require(drawn == set(range(len(marks.names))))
    predictors, groups = 1 + sites.covariates.shape[1], len(region.groups)
    check_draws(region.intensity.total, draws, predictors, nodes, 1)
    check_draws(region.intensity.split, draws, predictors, nodes, groups, needed=groups > 1)
    first = np.zeros((1, len(variables)), int)
    for position, fitted in zip(range(1, len(variables)), process.regressions, strict=True):
        predictors = np.hstack(design_of(variables[:position], sites.covariates[:1], first)).size
        check_draws(fitted, draws, predictors, nodes, len(variables[position].classes), needed=False)
    if process.detail is not None:
        indices(process.detail.cell_of, len(process.detail.shape), len(sites))
        require(bool((process.detail.shape > 0).all()))


def _check_variable(variable: Variable, marks: Marks) -> set[int]:
    """Returns the columns that it fills."""
    classes = variable.classes
    shape(variable.scores, len(classes), ANY)
    if isinstance(classes, Intervals):
        shape(classes.low, ANY)
        shape(classes.high, len(classes.low))
        edges = np.column_stack([classes.low, classes.high]).ravel()
        require(classes.part in axes.PARTS and classes.unit > 0 and bool((np.diff(edges) >= 0).all()))
        return {classes.column}
    indices(classes.columns, len(marks.categorical), ANY)
    levels = np.array([len(marks.categorical[column].levels) for column in classes.columns], int)
    indices(classes.codes, levels, ANY, len(levels))
    return set(classes.columns.tolist())
