"""The checks that `soundness.py` is made of. Each raises ValueError."""

import numpy as np

from geosynth.methods.fields.field_draws import FieldDraws
from geosynth.records import Array

ANY = -1


def check_draws(
    fitted: FieldDraws | None, draws: int, predictors: int, nodes: int, outcomes: int, needed: bool = True
) -> None:
    if fitted is None:
        return require(not needed)
    shape(fitted.effects, draws, predictors, outcomes)
    shape(fitted.loadings, ANY, outcomes)
    shape(fitted.fields, draws, nodes, len(fitted.loadings))


def shape(array: Array, *sizes: int, finite: bool = True) -> None:
    """The array has these sizes, and finite numbers."""
    require(all(size in (ANY, own) for size, own in zip(sizes, array.shape, strict=True)))
    require(not finite or bool(np.isfinite(array).all()))


def indices(array: Array, limit: float | Array, *sizes: int) -> None:
    """The array has these sizes, and whole numbers from zero to below `limit`."""
    shape(array, *sizes)
    require(array.dtype.kind in "iu" and bool(((array >= 0) & (array < limit)).all()))


def require(holds: bool) -> None:
    if not holds:
        raise ValueError("The parts of the model do not fit together.")
