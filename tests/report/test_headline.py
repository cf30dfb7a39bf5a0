"""The report's first sentences never reassure about a release that a risk check flags or doubts."""

from dataclasses import replace

import numpy as np
import pytest

import geosynth
from geosynth.audit.assess import assess
from geosynth.audit.context import Holdout
from geosynth.guarantee import Guarantee
from geosynth.report import Report
from geosynth.report.summary import summarise
from tests.audit.simulated import context_for, population, with_context

pytestmark = pytest.mark.filterwarnings("ignore::geosynth.GeosynthWarning")
REASSURANCES = "ceilings are met", "No check raised", "differentially private"


def audit_of_a_copy(records, **options):
    deaths, county = geosynth.example("deaths")[:records], geosynth.example("county")
    return geosynth.evaluate(deaths, deaths, county, categorical=["race", "sex"], numeric=["age"], **options)


def assert_no_reassurance(summary):
    assert [words for words in REASSURANCES if words in summary.verdict] == []
    assert summary.tone in ("bad", "warn")


@pytest.mark.parametrize("ceilings", [{}, {"max_type_s": 0.01}, {"max_type_s": 0.9}], ids=str)
def test_a_copy_is_called_one_in_the_first_sentence(ceilings):
    audit = audit_of_a_copy(120, **ceilings)
    assert audit.metrics["breaches"] == []
    assert str(audit).startswith("These data are not shown to be safe: records may be copies of real ones.")
    assert 'class="verdict bad"' in audit._repr_html_()
    assert_no_reassurance(summarise(audit._report))


def test_a_ceiling_that_chance_excuses_for_all_records_is_not_called_met():
    summary = summarise(audit_of_a_copy(120, max_type_s=0.01, max_type_a=0.9)._report)
    statuses = {one.name: one.status for one in summary.checks}
    assert statuses["Type S"] == "Ceiling 0.01 not shown to be met"
    assert statuses["Type A"] == "Ceiling 0.9 met"
    assert sum("not shown to be met" in text for text in summary.warnings) == 1


def test_a_copy_too_small_to_be_flagged_is_doubted():
    report = audit_of_a_copy(12, max_type_a=0.9)._report
    assert not (report.audit.closest.flagged or report.audit.uniques.flagged)
    summary = summarise(report)
    assert summary.verdict.startswith(
        "There are too few records to rule out a risk: see Type S, Type A, Closest record and"
    )
    assert_no_reassurance(summary)


def test_a_model_does_not_vouch_for_a_mask_that_is_audited_with_it():
    deaths, county = geosynth.example("deaths")[:600], geosynth.example("county")
    model = geosynth.fit(deaths, county, numeric=["age"], draws=20, workers=1, seed=1)
    # Too far for a unique record to count as repeated, so only the closest records can tell.
    masked = deaths.set_geometry(deaths.translate(xoff=100))
    own, foreign = (
        geosynth.evaluate(deaths, file, model=model, close=200, workers=1, seed=1)._report
        for file in (model.sample(3, seed=1), masked)
    )
    assert not own.audit.closest.flagged and not foreign.audit.uniques.flagged
    summary = summarise(foreign)
    assert "copies of real ones" in summary.verdict and "evaluate them without it" in summary.warnings[0]
    assert_no_reassurance(summary)


@pytest.fixture(scope="module")
def sound():
    """Fresh samples of the population, under ceilings that they meet."""
    rng, levels = np.random.default_rng(0), (2,)
    real, members, outsiders, *made = (population(2000, rng, levels) for _ in range(6))
    context = context_for(levels, ceilings={"type_s": 0.5, "membership": 0.9})
    found = assess(real, made, context, holdouts=[Holdout(members, outsiders, made)])
    return Report(found, real, made[0])


def test_a_sound_release_is_told_that_its_ceilings_are_met(sound):
    assert summarise(sound).verdict.startswith("The risk ceilings are met.")


def test_a_high_membership_risk_under_a_loose_ceiling_leads(sound):
    test = sound.audit.membership
    high = replace(test, overall=replace(test.overall, auc=0.8, low=0.77, high=0.83))
    summary = summarise(replace(sound, audit=replace(sound.audit, membership=high)))
    assert "one can tell who was in the file" in summary.verdict
    assert_no_reassurance(summary)


def test_a_membership_risk_over_its_ceiling_but_within_chance_is_doubted(sound):
    test = sound.audit.membership
    over = replace(test, overall=replace(test.overall, auc=0.58, low=0.49, high=0.67))
    found = with_context(replace(sound.audit, membership=over), ceilings={"membership": 0.55})
    summary = summarise(replace(sound, audit=found))
    assert "see Membership" in summary.verdict
    assert_no_reassurance(summary)


def test_a_leaking_mark_leads(sound):
    leaky = replace(sound.audit, attribute_risk=sound.audit.attribute_risk.assign(leak=0.3, least_leak=0.2))
    summary = summarise(replace(sound, audit=leaky))
    assert "a mark is given away" in summary.verdict
    assert_no_reassurance(summary)


def test_a_private_model_does_not_vouch_for_copies(sound):
    """`evaluate --model` cannot know that the file came from the model."""
    copied = replace(sound.audit, uniques=replace(sound.audit.uniques, records=9, flagged=True))
    summary = summarise(replace(sound, audit=copied, guarantee=Guarantee(1.0, 0.0, 1, ())))
    assert "copies of real ones" in summary.verdict
    assert_no_reassurance(summary)
