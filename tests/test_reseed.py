"""`--reseed` changes the random numbers, and keeps what equal seeds promise."""

from functools import partial

import pytest

from geosynth import randomness
from geosynth.parallel import executor
from tests.reseed import reseeded
from tests.town import town

A_FITS_NUMBER = partial(randomness.derived, 1, "fit")


@pytest.mark.parametrize("number", [A_FITS_NUMBER, lambda: town(20).geometry.x[0]], ids=["fit", "data"])
def test_each_reseeding_gives_its_own_numbers_every_time(number):
    found = []
    for jumps in 0, 1, 2, 1:
        with reseeded(jumps):
            found.append(number())
    assert len(set(found)) == 3 and found[1] == found[3]


def test_workers_draw_what_this_process_does():
    for jumps in 1, 0:
        with reseeded(jumps):
            assert list(executor.Executor(2).stream([A_FITS_NUMBER] * 2)) == [A_FITS_NUMBER()] * 2
