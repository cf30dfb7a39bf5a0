"""With --epsilon, the steward's zones are counted with noise, if they are large enough to show through it."""

import numpy as np
import pytest

from tests import town
from tests.townships import AREA, EMPTY, TINY, ZONES, count, deaths, squares


def zone_queries(model):
    return [entry for entry in model._fitted.process.guarantee.ledger if "stated zones" in entry.query]


@pytest.mark.slow
def test_zones_are_paid_for_and_a_town_no_longer_spills_into_them():
    real = deaths()
    smooth, zoned = (town.fit(real, AREA, epsilon=4, zones=zones) for zones in (None, ZONES))
    (entry,) = zone_queries(zoned)
    assert not zone_queries(smooth) and entry.cells == np.count_nonzero(ZONES.area) + 1
    before, after = (
        (count(model.sample(20, seed=1)).mean(axis=0) - count(real)[0])[[TINY, EMPTY]]
        for model in (smooth, zoned)
    )
    # The noise is over ten scales once in 20,000 times.
    assert np.abs(after).max() < 10 * entry.scale + 3 < before.min()


def test_nothing_is_spent_on_zones_that_the_noise_would_hide():
    layers = {"township": (squares(2), "name"), "block": (squares(40), "name")}
    model = town.fit(
        deaths(counts=np.sign(ZONES.area).astype(int) * 15), AREA, epsilon=1, by_place=layers, draws=4
    )
    assert [entry.cells for entry in zone_queries(model)] == [4]
