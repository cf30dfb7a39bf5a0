"""The hold-outs that the membership test needs: a refit on half of the people, or outsiders from a file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geosynth import randomness
from geosynth.audit.context import EarlierTrial, Holdout
from geosynth.audit.risk.membership import reference_size
from geosynth.audit.risk.nearness import REPLICATES_AT_ONCE
from geosynth.errors import InputError, Note, counted
from geosynth.geo import regions
from geosynth.options import Settings
from geosynth.pipeline.fitted import Fitted
from geosynth.pipeline.history import History
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.reading.readers import reader_for
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.reading.study import Study
from geosynth.pipeline.replicates import Replicates
from geosynth.pipeline.trials import fit_again, shuffled_people, trial_of
from geosynth.records import Array, Records

# The membership test looks at fewer people than this, so a bigger file is refitted in part.
HOLDOUT_RECORDS = 100_000
# In standard errors.
SURELY = 4


@dataclass(frozen=True)
class Refit:
    """A hold-out that still lacks its reference. `part` is its area, if that is not the whole study's."""

    holdout: Holdout
    part: shapely.Geometry | None

    def calibrated(
        self,
        fitted: Fitted,
        released: Sequence[Records],
        seed: int,
        store: Callable[[Sequence[Records]], Sequence[Records]] = list,
    ) -> Holdout:
        """With the fit to everyone as its reference. An intruder can draw more than a small release holds.

        `store` keeps the replicates that are cut to the `part`, which every search reads.
        """
        count = _reference_count(fitted)
        if self.part is not None:
            released = store(_within(released, self.part))
        elif len(released) < count:
            released = list(Replicates(fitted.process, fitted.kept, count, seed))
        return replace(self.holdout, reference=released)


def replicates_to_draw(plan: Plan, fitted: Fitted) -> int:
    """Those of the release, and any more that `Refit.calibrated` would otherwise draw."""
    needs_reference = plan.settings.membership and not _refitted_in_part(plan.study)
    return max(plan.settings.replicates, _reference_count(fitted) if needs_reference else 0)


def _reference_count(fitted: Fitted) -> int:
    return min(reference_size(fitted.process.size), fitted.process.specification.length.draws)


def _refitted_in_part(study: Study) -> bool:
    return len(study.records) > 2 * HOLDOUT_RECORDS


def _within(replicates: Sequence[Records], part: shapely.Geometry) -> list[Records]:
    """As many as are searched at once, each with only its records in the `part`."""
    return [one.take(regions.within(part, one.xy)) for one in islice(replicates, REPLICATES_AT_ONCE)]


def split_in_half(records: Records, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The members and the outsiders among the people of `rows`, by a lot that ignores the input's order."""
    people = shuffled_people(records, rows, rng)
    member = np.isin(records.person_number[rows], people[: len(people) // 2])
    return np.sort(rows[member]), np.sort(rows[~member])


def refit_half(
    plan: Plan,
    count: int,
    smoothed: Records | None = None,
    store: Callable[[Sequence[Records], int], Sequence[Records]] = lambda drawn, number: list(drawn),
) -> tuple[Refit | None, list[Note]]:
    """Fit the same model to a random half of the people, so that the other half can stand for outsiders.

    The audit reads the `count` replicates many times, so they are drawn once, and `store` keeps them under
    a number: 0, and from 1 those of the earlier releases.
    """
    study, rng, notes = plan.study, randomness.generator(plan.seed, "holdout"), list[Note]()
    rows, part = np.arange(len(study.records)), None
    if _refitted_in_part(study):
        part, rows, notes = _some_regions(plan, rng)
        study = replace(study, support=study.support.within(part))
    members, outsiders = split_in_half(study.records, rows, rng)
    plan, rows = replace(plan, study=study), np.append(members, outsiders)
    is_new = plan.history.is_new(study.records)
    try:
        replicates = fit_again(plan, members[is_new[members]], count, smoothed, "holdout")
    except InputError as error:
        if not reader_for(plan.settings).waived:
            raise
        # This look at the records is not in the ledger, so it must not decide whether there is a release.
        return None, [Note(f"The hold-out refit failed. {error}", warning=True)]
    if replicates is None:
        return None, [Note("There are too few records or values for a hold-out refit.", warning=True)]
    trials = []
    for number, earlier in enumerate(plan.history.releases):
        trial, said = trial_of(earlier, number, plan, members, rows)
        notes += said
        if trial is not None:
            reference = trial.reference if part is None else _within(trial.reference, part)
            trials.append(replace(trial, replicates=store(trial.replicates, number + 1), reference=reference))
    sides = study.records.take(members), study.records.take(outsiders)
    covers = None if plan.history.base is None else is_new[rows]
    return Refit(Holdout(*sides, store(replicates, 0), rows, covers=covers, earlier=trials), part), notes


def read_outsiders(source: Any, study: Study, settings: Settings) -> tuple[Records | None, list[Note]]:
    """The held-out records, if there are any and membership is to be tested."""
    if source is None or not settings.membership:
        return None, []
    parts, notes = align(source, study, settings, "the hold-out records", real=True)
    outsiders = Records.join(parts)
    inside = np.zeros(len(outsiders), bool)
    if outsiders.person is not None and study.records.person is not None:
        inside = np.isin(outsiders.person, study.records.person)
    if inside.all():
        raise InputError("All people in the hold-out are in the real records too. Give people who are not.")
    inside[~inside] = repeats = _repeats(outsiders.take(~inside), study.records)
    if repeats.mean() > 1 / 2:
        raise InputError(
            "Most rows of the hold-out are in the real records too: they have the same place and marks. "
            "Give records that were set aside before the release was made."
        )
    text = f"Left out of the hold-out: {counted(int(inside.sum()), 'row')} of people who are in the file."
    return outsiders.take(~inside), [*notes, *[Note(text, warning=True)] * bool(inside.any())]


def _repeats(outsiders: Records, real: Records) -> Array:
    """Which have a real record's place and marks, if surely more do than real records repeat each other's."""
    own, theirs = (
        pd.util.hash_pandas_object(pd.DataFrame(np.c_[side.xy.round(), side.table] + 0.0), index=False)
        for side in (outsiders, real)
    )
    found, by_chance = (
        own.isin(theirs).to_numpy(),
        (theirs.duplicated(keep=False).sum() + 1) / (len(real) + 2),
    )
    # The real records' rate is itself uncertain, and each of their twins counts twice in it.
    error = np.sqrt(by_chance * (1 - by_chance) * (1 / len(outsiders) + 2 / len(real)))
    return found & (found.mean() > by_chance + SURELY * error)


def file_holdouts(
    study: Study, outsiders: Records | None, replicates: Sequence[Records], history: History | None = None
) -> list[Holdout]:
    """The hold-out that tests the released `replicates` themselves, if a file gave `outsiders`."""
    if outsiders is None:
        return []
    everyone, history = Records.join([study.records, outsiders]), history or History()
    earlier = [EarlierTrial(history.could_hold(one, everyone), one.replicates) for one in history.releases]
    return [Holdout(study.records, outsiders, replicates, np.arange(len(study.records)), earlier=earlier)]


def _some_regions(plan: Plan, rng: np.random.Generator) -> tuple[shapely.Geometry, Array, list[Note]]:
    """Whole regions, since thinning the records would change what a fit can learn of each."""
    study, xy = plan.study, plan.study.records.xy
    most = min(study.region_size(plan.settings), HOLDOUT_RECORDS)
    tiles = regions.tile(study.area, xy, None, most, plan.specification.finest)
    chosen, inside = [], np.zeros(len(xy), bool)
    for number in rng.permutation(len(tiles)):
        if inside.sum() < HOLDOUT_RECORDS:
            chosen.append(tiles[number].core)
            inside[regions.within(chosen[-1], xy)] = True
    text = (
        f"The hold-out refit covers {len(chosen)} of {len(tiles)} regions, chosen at random, with "
        f"{inside.sum():,} records. The membership test's interval is for those regions."
    )
    return shapely.union_all(chosen), np.flatnonzero(inside), [Note(text)]
