"""Other random numbers for the same seeds, to show that no test passes by the luck of its seed.

The tests and the package take every generator from `np.random.default_rng`, so replacing it moves the
simulated data and the fits alike. Equal seeds still give equal numbers, in the package's workers too.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest

from geosynth.parallel import executor

_default_rng, _perform = np.random.default_rng, executor._perform


@contextmanager
def reseeded(jumps: int) -> Iterator[None]:
    """Start every new generator so many jumps along its stream. A jump is far more than any test draws."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(np.random, "default_rng", partial(_jumped_rng, jumps))
        patch.setattr(executor, "_perform", partial(_perform_reseeded, jumps))
        yield


def _jumped_rng(jumps, seed=None):
    rng = _default_rng(seed)
    if not isinstance(seed, np.random.Generator | np.random.BitGenerator):  # those are already under way
        rng.bit_generator.state = rng.bit_generator.jumped(jumps).state
    return rng


def _perform_reseeded(jumps, *task):
    """Goes with each task, because a worker process starts with NumPy as it was."""
    with reseeded(jumps):
        return _perform(*task)
