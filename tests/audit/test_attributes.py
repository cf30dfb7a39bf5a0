"""The guesses of each mark, in towns where the chance of a right one is known."""

from dataclasses import replace

import numpy as np
import pytest

from geosynth.audit.assess import assess
from geosynth.audit.risk.attributes import KNOWS_MORE, KNOWS_PLACE
from geosynth.records import Records
from geosynth.report import Report
from geosynth.report.risk import leaking
from geosynth.report.summary import summary_text
from tests.audit.simulated import SIDE, context_for, held_out, jittered, population

# Five standard errors of a share among 3,000 people.
TOLERANCE = 0.045


def segregated(n, rng, extra=0):
    """The first label is that of the town's side for 80%. The second says whether the age is over 50."""
    xy, age = rng.uniform(0, SIDE, (n, 2)), rng.uniform(0, 100, n)
    side = (xy[:, 0] > SIDE / 2) ^ (rng.random(n) < 0.2)
    codes = np.column_stack([side, age > 50, rng.integers(6, size=(n, extra))])
    return Records(xy, codes, age[:, None])


def audited(synthesise, extra=0):
    holdout = held_out(synthesise, 0, n=3000, people=lambda n, rng: segregated(n, rng, extra))
    context = context_for((2, 2, *[6] * extra), similar={"age": 5})
    found = assess(holdout.members, holdout.replicates, context, holdouts=[holdout])
    words = " ".join(summary_text(Report(found, holdout.members, holdout.replicates[0])).split())
    return found, found.attribute_risk.set_index(["mark", "knows"]), words


@pytest.mark.slow
@pytest.mark.parametrize("extra", [0, 6], ids=["three marks", "nine marks"])
def test_a_true_map_helps_to_guess_anyone_and_is_no_leak(extra):
    found, guesses, words = audited(lambda real, rng: segregated(len(real), rng, extra), extra)
    known = {
        ("c0", KNOWS_PLACE): (0.8, 0.5),
        ("c1", KNOWS_PLACE): (0.5, 0.5),
        ("age", KNOWS_PLACE): (0.1, 0.1),
    }
    for row, (chance, overall) in known.items():
        figures = guesses.loc[row, ["members", "outsiders", "baseline"]].tolist()
        assert figures == pytest.approx([chance, chance, overall], abs=TOLERANCE)
    assert guesses.outsiders["c1", KNOWS_MORE] > 0.7
    assert leaking(found.attribute_risk).empty
    assert "Each mark [Not flagged]: From the place, 'c0' is guessed for" in words


@pytest.mark.slow
@pytest.mark.parametrize("extra", [0, 6], ids=["three marks", "nine marks"])
def test_a_mask_gives_each_mark_away_however_many_there_are(extra):
    found, guesses, words = audited(lambda real, rng: jittered(real, 20, rng), extra)
    assert (guesses.members > 0.9).all()
    assert guesses.outsiders["c1", KNOWS_PLACE] == pytest.approx(0.5, abs=TOLERANCE)
    assert set(leaking(found.attribute_risk).mark) == set(found.attribute_risk.mark)
    assert "Each mark [Flagged]" in words and "gives away 'age'" in words


def test_without_a_hold_out_the_leak_is_not_passed():
    real, context = segregated(500, np.random.default_rng(1)), context_for((2, 2))
    found = assess(real, [real], context)
    assert (found.attribute_risk.members == 1).all() and found.attribute_risk.leak.isna().all()
    assert "Each mark [Leak not measured]" in " ".join(summary_text(Report(found, real, real)).split())


def test_a_missing_number_is_guessed_only_as_missing():
    real = population(400, np.random.default_rng(2), levels=(), missing=0.3)
    blank = replace(real, values=np.full_like(real.values, np.nan))
    (row,) = assess(real, [blank], context_for(())).attribute_risk.itertuples()
    assert row.members == row.baseline == np.isnan(real.values).mean()


@pytest.mark.parametrize("ceilings", [{}, {"type_s": 0.2}])
def test_nothing_is_said_to_be_guessed_where_there_are_no_marks(ceilings):
    real, made = (population(300, np.random.default_rng(seed), (), 0) for seed in (3, 4))
    context = context_for((), 0, ceilings=ceilings)
    words = summary_text(Report(assess(real, [made], context), real, made))
    assert "100%" not in words.partition("\nRisk\n")[2] and "\nRisk\n" in words


@pytest.mark.slow
def test_a_small_file_is_neither_cleared_nor_promised_a_remedy():
    def town(n, rng):
        return segregated(n, rng, extra=6)

    holdout = held_out(lambda real, rng: town(len(real), rng), 0, n=40, replicates=3, people=town)
    context = context_for((2, 2, *[6] * 6), similar={"age": 5})
    found = assess(holdout.members, holdout.replicates, context, holdouts=[holdout])
    words = " ".join(summary_text(Report(found, holdout.members, holdout.replicates[0])).split())
    assert "Each mark [Too few people to be sure]" in words and "may be partly chance" in words
    assert "Fewer replicates would give" not in words
    assert "Fewer replicates would give" in audited(lambda real, rng: segregated(len(real), rng))[2]
