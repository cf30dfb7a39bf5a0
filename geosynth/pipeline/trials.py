"""Trials: the present release, or an earlier one, made again from the members of a hold-out alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geosynth import randomness
from geosynth.audit.context import EarlierTrial
from geosynth.errors import InputError, Note
from geosynth.model.mcmc.chains import ChainLength
from geosynth.model.partial import keep
from geosynth.options import OPTIONS
from geosynth.pipeline.fitting import fit_process
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.reading.earlier import Earlier
from geosynth.pipeline.replicates import Replicates
from geosynth.protection.thresholds import FEWEST_RECORDS
from geosynth.records import LOCATION, Array, Records
from geosynth.report.lineage import NOT_TOGETHER

FEWEST_REFIT_DRAWS = 20


def fit_again(
    plan: Plan, members: Array, count: int, smoothed: Records | None, *use: Any
) -> Sequence[Records] | None:
    """So many replicates of a short fit to these rows, or None if they are too few. `use` names its seed."""
    study = plan.study
    real = study.records.take(members)
    if (
        not len(real)
        or min([len(np.unique(real.person_number)), *real.people_with_values()]) < FEWEST_RECORDS
    ):
        return None
    short = ChainLength(draws=max(count, FEWEST_REFIT_DRAWS), thin=1, patience=1)
    # Rules of the whole file would tell as much of the outsiders as of the members, and so go unseen.
    specification = plan.method.with_rules_of(
        plan.specification, study.marks, real, study.support, plan.settings
    )
    # Half the records in regions of half the size, so that the regions are the same.
    seed, region_size = randomness.derived(plan.seed, *use), study.region_size(plan.settings) // 2
    settings = replace(plan.settings, seed=seed, region_size=region_size)
    half = replace(plan, settings=settings, specification=replace(specification, length=short))
    process = fit_process(half, (smoothed or study.records).take(members), "Refitting on half")
    return Replicates(process, keep(process, real), count, seed)


# An earlier release was fitted to members and outsiders alike. So its trial is a refit too, on the same half.


def trial_of(
    earlier: Earlier, number: int, plan: Plan, members: Array, rows: Array
) -> tuple[EarlierTrial | None, list[Note]]:
    """`rows` are those of the `members`, and then of the outsiders."""
    records = plan.study.records
    covers = plan.history.could_hold(earlier, records)
    if earlier is not plan.history.base and covers.sum() > len(earlier.replicates[0]):
        # Nothing says which of these it lacked, so people drawn by lot stand for them.
        order = shuffled_people(
            records, np.flatnonzero(covers), randomness.generator(plan.seed, "earlier", number)
        )
        size = np.bincount(records.person_number[covers])[order]
        covers &= np.isin(records.person_number, order[size.cumsum() - size < len(earlier.replicates[0])])
    try:
        own, notes = _plan_of(earlier, plan, records.take(covers))
        made = fit_again(own, members[covers[members]], len(earlier.replicates), None, "earlier", number, 1)
    except InputError:
        made = None
    if made is None:
        text = (
            f"{NOT_TOGETHER} '{earlier.name}' could not be made again from this file for the membership test."
        )
        return None, [Note(text, warning=True)]
    return EarlierTrial(covers[rows], made, earlier.replicates), notes


def _plan_of(earlier: Earlier, plan: Plan, records: Records) -> tuple[Plan, list[Note]]:
    """How it was made, as far as can be told. What cannot is filled in so as to overstate its risk."""
    study, known, lead = plan.study, earlier.specification, f"In the membership test, '{earlier.name}' is"
    if earlier.spent.epsilon and plan.settings.is_private:
        epsilon = max(earlier.spent.epsilon, plan.specification.epsilon)
        return replace(plan, specification=replace(plan.specification, epsilon=epsilon)), []
    method = (
        known.method if known and known.method in OPTIONS["method"].choices else OPTIONS["method"].default
    )
    drawn = [name for name in (LOCATION, *study.marks.names) if name not in earlier.kept]
    settings = replace(
        plan.settings, method=method, epsilon=None, finest_scale=None, synthesize=drawn * bool(earlier.kept)
    )
    specification = METHODS[settings.method_name].specify(study.marks, records, study.support, settings)[0]
    specification = replace(specification, interactions=plan.specification.interactions)
    if known is None or earlier.spent.epsilon:
        why = "a private model needs --epsilon" if earlier.spent.epsilon else "its model is not at hand"
        notes = [Note(f"{lead} made again by the default method, with no extra smoothing, since {why}.")]
        return replace(plan, settings=settings, specification=specification), notes
    same = "finest", "detail", "knots", "spatial_range", "smoothness", "independent"
    specification = replace(specification, **{name: getattr(known, name) for name in same})
    return replace(plan, settings=settings, specification=specification), []


def shuffled_people(records: Records, rows: Array, rng: np.random.Generator) -> Array:
    """Rows that are people are told apart by their content, and others by their id."""
    if records.person is not None:
        return rng.permutation(np.unique(records.person_number[rows]))
    return rng.permutation(rows[np.lexsort([*records.table[rows].T, *records.xy[rows].T])])
