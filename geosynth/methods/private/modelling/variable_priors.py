"""Which effects a variable has, and the first guesses of their sds."""

import numpy as np

from geosynth.methods.private.answers import PLACE, Measurements, Variable
from geosynth.methods.private.axes import WEEKDAY, Intervals
from geosynth.methods.private.modelling import noise_priors as priors
from geosynth.methods.private.modelling.noisy_posterior import Block
from geosynth.records import Array


def labels_of_scores(variable: Variable) -> list[int]:
    """For each score, its column among the groups'. Race may have a strong map where sex has none."""
    if isinstance(variable.classes, Intervals) or len(variable.classes.columns) < 2:
        return [0] * variable.scores.shape[1]
    levels = [len(np.unique(codes)) for codes in variable.classes.codes.T]
    return [column for column, count in enumerate(levels) if count > 1 for _ in range(count)]


def own_effects(variable: Variable) -> tuple[Array, list[Block]]:
    """The (classes, effects) matrix that gives the classes' own log odds, and the priors of its effects.

    Neighbouring bins are alike, by a random walk of the log density and another of its slope, both from the
    middle bin outwards. Labels, weekdays and missing values are not.
    """
    classes = variable.classes
    if not isinstance(classes, Intervals):
        return np.eye(len(classes)), [Block(np.full(len(classes), priors.CLASS_SD), learned=False)]
    if classes.part == WEEKDAY:
        return np.eye(len(classes)), [Block(np.full(len(classes), priors.BIN_STEP_SD / 2))]
    walk = np.tril(np.ones((len(classes.low), len(classes.low) - 1)), -1)
    walk -= walk[len(walk) // 2]
    bends = np.cumsum(walk, axis=0)
    own = np.hstack([walk, bends - bends[len(walk) // 2]])
    steps = priors.BIN_STEP_SD * (1 + priors.WIDER_STEP * np.abs(np.diff(np.log(classes.widths))))
    blocks = [Block(steps), Block(np.full(len(steps), priors.BIN_BEND_SD / len(own) ** 1.5))]
    if not classes.missing:
        return own, blocks
    own = np.pad(own, (0, 1))
    own[-1, -1] = 1
    return own, [*blocks, Block(np.array([2 * priors.CLASS_SD]), learned=False)]


def predictor_sds(measured: Measurements, position: int, design: list[Array]) -> list[Array]:
    """For each block of `design_of`: zero where no table tells of the predictor."""
    rows = {table.parent: table.row_of for table in measured.tables[position]}
    sds = [0.0, priors.MARK_COVARIATE_SD * measured.shapes_marks * (PLACE in rows)]
    for earlier, parent in enumerate(measured.variables[:position]):
        sds.append(priors.PARENT_SD * _told_apart(parent.scores, rows[earlier]) if earlier in rows else 0.0)
    sds += [priors.GROUP_SD * (0 in rows)] * (position > 0)
    return [np.full(block.shape[1], 1.0) * sd for block, sd in zip(design, sds, strict=True)]


def _told_apart(scores: Array, row_of: Array) -> Array:
    """For each score, whether a table's rows hold over a quarter of its variance between the classes."""
    members = np.eye(row_of.max() + 1)[row_of]
    means = members @ (members.T @ scores / members.sum(axis=0)[:, None])
    return means.var(axis=0) > scores.var(axis=0) / 4
