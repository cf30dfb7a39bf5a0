"""Each of many codes has too few people to show a rule, which their chapter shows clearly."""

import numpy as np
import pytest

from tests import town


def patients(chance_for_men, size=900):
    """Half of the women have one of the 48 codes of chapter O."""
    rng = np.random.default_rng(0)
    sex = rng.choice(["f", "m"], size)
    chapter = np.where(rng.random(size) < np.where(sex == "f", 0.5, chance_for_men), "O", "K")
    parts = zip(chapter, rng.integers(10, 22, size), rng.integers(4, size=size), strict=True)
    return town.frame(town.places(rng, size), sex=sex, cause=["{}{}.{}".format(*one) for one in parts])


@pytest.mark.slow
@pytest.mark.parametrize("marks", ["sex,cause", "cause,sex"])
def test_no_man_gets_a_code_of_a_chapter_that_only_women_have(marks):
    made = town.fit(patients(0), categorical=marks, draws=4, finest_scale=3000).sample(4, seed=1)
    shares = made.cause.str.startswith("O").groupby(made.sex).mean()
    assert shares["m"] == 0 and shares["f"] == pytest.approx(0.5, abs=0.12)


@pytest.mark.slow
def test_a_chapter_that_some_men_have_stays_open():
    model = town.fit(patients(0.15), categorical="sex,cause", draws=4, finest_scale=3000)
    assert "never go together" not in repr(model)
