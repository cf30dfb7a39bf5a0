"""The guarantee against an intruder who sees every noisy answer, and knows all records but one."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
from opendp.mod import OpenDPException
from scipy.stats import beta, binom

from geosynth import options, randomness
from geosynth.pipeline.reading.study import read_inputs
from geosynth.privacy.curator import Curator
from geosynth.privacy.method import PrivateMethod
from geosynth.privacy.partitions import NOT_COUNTED, Everyone
from geosynth.privacy.queries import Answer
from geosynth.records import Records
from tests import town
from tests.chance import FALSE_ALARM
from tests.privacy.curators import curated_by

EPSILON = 1.0
# The intruder says "in the file" above one of these quantiles of the scores without the record.
CUTS = 0.5, 0.7, 0.8, 0.9, 0.95, 0.98


def with_less_noise(factor):
    """The planted bug. OpenDP is handed counts so many times too large, so its account still adds up."""

    class Planted(Curator):
        def _noisy(self, query, epsilon, shape, tally):
            counts, scale = super()._noisy(query, epsilon, shape, lambda rows: factor * tally(rows))
            return Answer(counts / factor, scale)

    return Planted


def lower_bound(score, trials):
    """Of epsilon, with confidence 1 - FALSE_ALARM. `score(member)` is high if the record seems there."""
    cuts = np.quantile([score(False) for _ in range(trials // 5)], CUTS)
    caught, blamed = (
        (np.array([score(member) for _ in range(trials)])[:, None] > cuts).sum(axis=0)
        for member in (True, False)
    )
    chance = FALSE_ALARM / (2 * len(CUTS))
    least = np.nan_to_num(beta.ppf(chance, caught, trials - caught + 1), nan=1e-9)
    return np.log(least / beta.isf(chance, blamed + 1, trials - blamed)).max()


def one_count(kind, member):
    curator = kind(np.zeros((10 + member, 2)), np.zeros((10 + member, 0)), None, cap=1, epsilon=EPSILON)
    return curator.counts("size", EPSILON, Everyone()).counts[0]


def test_one_count_keeps_its_epsilon_and_halved_noise_is_caught():
    sound, planted = (lower_bound(partial(one_count, kind), 1000) for kind in (Curator, with_less_noise(2)))
    assert 0.3 < sound < EPSILON < planted


class Intruder:
    """Runs every query of a release on a file, with or without a last record that is extreme in all ways."""

    def __init__(self, kind, marks):
        points = town.town(300)
        points.loc[len(points)] = ["female", "castle", 9000, town.ISLAND.centroid]
        given = {"area": town.AREA, "candidates": "grid", "grid": 12, "epsilon": EPSILON, **marks}
        self.kind, self.settings = kind, options.resolve(given, options.FIT)
        self.files = {
            member: read_inputs(points[: 300 + member].set_crs(town.CRS), self.settings)
            for member in (False, True)
        }

    def score(self, member):
        """The log likelihood ratio of all the counts."""
        inputs, columns = self.files[member]
        method, ratios, intruder = PrivateMethod(), [], self

        class Watched(self.kind):
            def counts(self, query, epsilon, *partitions, sign=None):
                answer = super().counts(query, epsilon, *partitions, sign=sign)
                without = self._tally(np.arange(300), partitions, sign)
                added = intruder.added(partitions, sign)
                noise = answer.counts.ravel() - without
                ratios.append((np.abs(noise) - np.abs(noise - added)).sum() / answer.scale)
                return answer

        with curated_by(Watched), mock.patch("geosynth.privacy.method.fit_measurements"):
            self.row = np.zeros((1, 2)), np.array([[0, 9000.0]])
            learned = method.learn_marks(columns, self.settings)
            self.row = self.files[True][0].xy[-1:], np.array([[*learned.marks.other, 9000.0]])
            records = Records(inputs.xy, learned.codes, learned.values)
            specification, _ = method.specify(learned.marks, records, inputs.support, self.settings)
            method.fit(learned.marks, records, specification, inputs.support, None, randomness.fresh())
        return sum(ratios)

    def added(self, partitions, sign):
        """What the extreme record adds to each cell."""
        added = np.zeros([len(partition) for partition in partitions])
        cell, side = (
            tuple(partition.of(*self.row)[0] for partition in partitions),
            1 if sign is None else sign.of(*self.row)[0],
        )
        if NOT_COUNTED not in (*cell, side):
            added[cell] = 1 if side else -1
        return added.ravel()


@pytest.mark.parametrize(
    ("marks", "factor", "trials"),
    [
        # The planted bound is 2.0 with a standard deviation of 0.2.
        pytest.param({}, 4, 400, id="few trials", marks=pytest.mark.slow),
        pytest.param({}, 2, 1500, id="places", marks=pytest.mark.study),
        # The loss is spread over a dozen queries that seldom all point one way, so the bound is low.
        pytest.param(
            {"numeric": ["age"], "categorical": ["tenure"]}, 4, 1500, id="marks", marks=pytest.mark.study
        ),
    ],
)
def test_a_whole_release_keeps_its_epsilon_and_too_little_noise_is_caught(marks, factor, trials):
    sound, planted = (
        lower_bound(Intruder(kind, marks).score, trials) for kind in (Curator, with_less_noise(factor))
    )
    print(f"epsilon is at least {sound:.2f}, and {planted:.2f} with the noise divided by {factor}")
    assert sound < EPSILON < planted


@pytest.mark.parametrize("cap", [1, 2])
def test_a_label_that_one_person_has_is_released_no_more_often_than_delta(cap):
    """Many lone labels in one query stand for as many trials."""
    people, delta = 60_000, 0.02
    person = np.repeat(np.arange(people), cap)
    curator = Curator(
        np.zeros((len(person), 2)),
        person[:, None].astype(float),
        person,
        cap=cap,
        epsilon=1,
        delta=delta,
        texts={0: tuple(map(str, range(people)))},
    )
    released = len(curator.labels("labels", 1, delta, {0: []})[0])
    assert curator.ledger[0].delta <= delta
    assert people * delta / 20 < released <= binom.isf(FALSE_ALARM, people, curator.ledger[0].delta)


def test_a_query_beyond_the_budget_is_refused():
    curator = Curator(np.zeros((9, 2)), np.zeros((9, 0)), None, cap=1, epsilon=1)
    curator.counts("first", 0.6, Everyone())
    with pytest.raises(OpenDPException, match=r"(?i)budget|exceed"):
        curator.counts("second", 0.6, Everyone())
