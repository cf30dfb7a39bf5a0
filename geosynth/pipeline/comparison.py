"""Candidates under one audit: smoothing settings, private releases, and files from other tools."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import gettempdir
from typing import Any

import numpy as np
import pandas as pd

from geosynth import options, randomness
from geosynth.audit.context import Holdout
from geosynth.audit.result import AuditResult
from geosynth.errors import InputError
from geosynth.io.write.disk import explained, scratch_in
from geosynth.options import Settings
from geosynth.pipeline.auditing import measure
from geosynth.pipeline.holdout import file_holdouts, read_outsiders, split_in_half
from geosynth.pipeline.methods import METHODS
from geosynth.pipeline.plan import Plan
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.reading.study import prepare
from geosynth.pipeline.rounds import attempt
from geosynth.progress import log, tell
from geosynth.records import Records

# The scales that are compared by default, as multiples of the automatic one.
SCALE_FACTORS = (1, 4, 16)


def compare_candidates(
    points: Any, settings: Settings, scales: Any, epsilons: Any, others: Mapping[str, Any], holdout: Any
) -> pd.DataFrame:
    """A row of headline figures for each candidate. The arguments are those of `geosynth.compare`."""
    plan, private = _usual_and_private(points, settings, epsilons)
    plans = _plans(plan, "auto" if private and scales is None else scales) | private
    if clash := set(plans) & set(others):
        raise InputError(f"Two candidates are called '{min(clash)}'. Rename one.")
    outsiders, notes = read_outsiders(holdout, plan.study, plan.settings)
    tell(notes)
    # The files go first, so that a bad one is refused before any fit.
    found = {name: _other(plan, name, other, outsiders) for name, other in others.items()}
    for name, own in plans.items():
        # A private candidate has labels of its own.
        held_out = read_outsiders(holdout, own.study, own.settings)[0] if name in private else outsiders
        found[name] = _own(own, name, held_out)
    found = {name: found[name] for name in [*plans, *others]}
    if not found:
        raise InputError("There is nothing to compare. Give --scales or --others.")
    table = pd.DataFrame([one.headline() for one in found.values()], pd.Index(list(found), name="candidate"))
    calibrated = [bool(one.membership and one.membership.calibrated) for one in found.values()]
    if private:
        table["epsilon"] = pd.Series({name: own.settings.epsilon for name, own in private.items()})
    return table.assign(calibrated=calibrated)


def _usual_and_private(points: Any, settings: Settings, epsilons: Any) -> tuple[Plan, dict[str, Plan]]:
    """The plan without privacy, and by name one for each of `epsilons` and for the option `epsilon`."""
    asked = [*_listed(epsilons), *_listed(settings.epsilon)]
    each = [options.resolve({"epsilon": epsilon}, ["epsilon"], settings) for epsilon in asked]
    usual = replace(settings, epsilon=None)
    if not each:
        options.resolve({}, [], usual)  # It refuses the options that only a private release uses.
    studies = [(prepare(points, one), one) for one in each]
    private = {f"geosynth epsilon {one.epsilon:g}": Plan.of(study, one).seeded() for study, one in studies}
    return Plan.announced(points, usual).seeded(), private


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)


def _plans(plan: Plan, scales: Any) -> dict[str, Plan]:
    finest, plans = plan.specification.finest, {}
    if scales is None:
        scales = [factor * finest for factor in SCALE_FACTORS]
    for scale in _listed(scales):
        base = replace(plan.settings, finest_scale=None)
        changes = {"method": "default", "finest_scale": finest if scale == "auto" else scale}
        # Another method's name stands for that method, as the other options set it.
        named = isinstance(scale, str) and scale in METHODS and scale != "default"
        try:
            settings = options.resolve({"method": scale} if named else changes, options.COMPARE, base)
        except InputError:
            raise InputError(
                "--scales takes numbers of metres, auto and paper, as in auto,500,paper."
            ) from None
        name = f"geosynth {scale}" if named else f"geosynth {settings.finest_scale:g} m"
        plans[name] = Plan.of(plan.study, settings)
    return plans


def _own(plan: Plan, name: str, outsiders: Records | None) -> AuditResult:
    log.info("Scoring %s.", name)
    temporary = Path(gettempdir())
    with explained(temporary, "point TMPDIR to another folder"), scratch_in(temporary) as scratch:
        return attempt(plan, scratch, outsiders=outsiders).audit


def _other(plan: Plan, name: str, other: Any, outsiders: Records | None) -> AuditResult:
    log.info("Scoring %s.", name)
    study, settings, what = plan.study, plan.settings, f"the points of {name}"
    replicates, notes = align(other(study.frame) if callable(other) else other, study, settings, what)
    tell(notes)
    holdouts, real = file_holdouts(study, outsiders, replicates), study.records
    if callable(other) and settings.membership:
        members, rest = split_in_half(real, np.arange(len(real)), randomness.generator(plan.seed, "holdout"))
        made, _ = align(other(study.frame.iloc[members].copy()), study, settings, what)
        holdouts.append(Holdout(real.take(members), real.take(rest), made, reference=replicates))
    return measure(study, replicates, replace(plan.context, kept=None), holdouts, settings)
