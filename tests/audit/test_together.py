"""The audit of several releases together, on stand-ins whose leaks are known."""

from dataclasses import replace

import numpy as np
import pytest

from geosynth.audit.assess import assess
from geosynth.audit.context import EarlierTrial, Holdout
from geosynth.audit.risk.membership import membership_test
from geosynth.parallel.executor import SERIAL
from geosynth.records import Records
from tests.audit.simulated import context_for, population, with_care_home

LEVELS, PEOPLE = (2,), 3000
CONTEXT = context_for(LEVELS)


def leaky(members, share, rng):
    """Fresh records, and near copies of a share of the members."""
    copied = members.take(rng.random(len(members)) < share)
    copied = replace(copied, xy=copied.xy + rng.normal(0, 2, copied.xy.shape))
    return Records.join([copied, population(len(members) - len(copied), rng, LEVELS)])


def attack(present, *earlier, covered=1.0, seed=0):
    """Each release is given by the share that it copies. The earlier ones are of a share of the people."""
    rng = np.random.default_rng(seed)
    members, outsiders = (population(PEOPLE, rng, LEVELS) for _ in range(2))
    covers = rng.random(2 * PEOPLE) < covered
    trials = [EarlierTrial(covers, [leaky(members.take(covers[:PEOPLE]), own, rng)] * 3) for own in earlier]
    holdout = Holdout(members, outsiders, [leaky(members, present, rng)], earlier=trials)
    return SERIAL.start(membership_test(holdout, CONTEXT))()


def test_two_leaks_add_up_for_those_who_are_in_both():
    """A share s of copies gives an AUC of 0.5 + s / 2, and two such releases have 1 - (1 - s)²."""
    test = attack(0.3, 0.3, covered=0.6)
    assert test.earlier_alone.auc == pytest.approx(0.65, abs=0.04)
    assert test.newcomers.auc == pytest.approx(0.65, abs=0.05)
    assert test.published.auc == pytest.approx(0.755, abs=0.04)


def test_releases_that_leak_nothing_neither_add_a_risk_nor_hide_one():
    assert attack(0, 0, 0, covered=0.5).auc == pytest.approx(0.5, abs=0.04)
    assert attack(0.5, 0, 0, 0).auc == pytest.approx(0.75, abs=0.04)
    assert attack(0, 0, 0.5, 0).auc == pytest.approx(0.75, abs=0.04)


def test_newcomers_do_not_dilute_those_who_were_published():
    test = attack(0, 0.5, covered=0.2)
    assert test.auc < 0.62 and test.over(0.65)[0] == "people in an earlier release" and test.was_over(0.65)
    assert not attack(0.5, 0).was_over(0.65)


def test_those_who_were_published_do_not_dilute_newcomers_who_are_appended():
    rng = np.random.default_rng(0)
    members, outsiders = (population(PEOPLE, rng, LEVELS) for _ in range(2))
    new = rng.random(2 * PEOPLE) < 0.2
    old = EarlierTrial(~new, [leaky(members, 0, rng)])
    holdout = Holdout(
        members, outsiders, [leaky(members.take(new[:PEOPLE]), 0.5, rng)], covers=new, earlier=[old]
    )
    test = SERIAL.start(membership_test(holdout, CONTEXT))()
    assert test.auc < 0.62 and test.newcomers.auc == pytest.approx(0.75, abs=0.07)
    assert test.over(test.newcomers.auc - 0.001)[0] == "newcomers"


@pytest.mark.parametrize("exposed", ["earlier", "present"])
def test_a_record_is_over_its_ceiling_whichever_release_exposes_it(exposed):
    rng = np.random.default_rng(0)
    real = with_care_home(population(2000, rng, LEVELS), rng)
    context = context_for(LEVELS, ceilings={"type_s": 0.3})
    showing = [with_care_home(population(2000, rng, LEVELS), rng) for _ in range(2)]
    # Others at the same place, who dilute what is shown of it.
    hiding = [replace(one, codes=1 - one.codes) for one in showing] * 4
    plain = [population(2000, rng, LEVELS) for _ in range(2)]
    present, earlier = (plain, showing) if exposed == "earlier" else (showing, hiding)
    alone = assess(real, plain if exposed == "earlier" else showing + hiding, context)
    assert not alone.breaches
    assert assess(real, present, context, earlier={"last year": earlier}).breaches[0].records >= 50
