"""The whole audit, in one pass over the replicates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit import verdict
from geosynth.audit.analyses.survival import ANALYSED_RECORDS, ANALYSED_REPLICATES, which_survive
from geosynth.audit.context import Context, Holdout, Thresholds
from geosynth.audit.findings import Findings
from geosynth.audit.groups import Margins, NamedGroups, grouping
from geosynth.audit.risk.closest import SAMPLE, Closest, closest_records, plain_distances, reproduced_uniques
from geosynth.audit.risk.exposure import exposure
from geosynth.audit.risk.guessing import guess_marks
from geosynth.audit.risk.matching import Attempt, Intruder
from geosynth.audit.risk.membership import membership
from geosynth.audit.risk.neighbours import Counts, Neighbours
from geosynth.audit.risk.ratios import Tally, over_ceiling
from geosynth.audit.subsets import replicate_tasks, some_records
from geosynth.audit.utility.counts import Areas
from geosynth.audit.utility.distributions import compare_marks, estimate_tables, group_estimates
from geosynth.audit.utility.propensity import propensity
from geosynth.audit.utility.ripley import Curves, Patterns, curve_errors, default_radii
from geosynth.audit.utility.sources import Distance, compare_by_distance
from geosynth.audit.utility.streets import compare_streets
from geosynth.errors import InputError
from geosynth.geo.streets.network import Network
from geosynth.parallel.executor import SERIAL, Executor
from geosynth.records import Array, Records

POOLED_SAMPLE = 400_000


@dataclass(frozen=True)
class _Digest:
    """The little that is kept of one data set once it has been read."""

    records: int
    curves: Curves
    cells: pd.Series
    zones: Array | None
    estimates: Array
    sample: Records
    attempt: Attempt | None = None
    analysed: Records | None = None


class _Measures:
    """The measures, each set up once on the real records. A copy goes to a worker with each task."""

    def __init__(self, real: Records, people: Records, context: Context, replicates: int, seed: int) -> None:
        self._pairing, self._seed, self._quota = context.pairing, seed, POOLED_SAMPLE // replicates + 1
        self._people_count, self._repeated = len(people), len(people) < len(real)
        self.thresholds = Thresholds.choose(people, context)
        combinations = NamedGroups(real.codes, context.categorical)
        self.combinations, self.groups = (
            len(combinations),
            grouping(combinations, real.codes, context.categorical),
        )
        self.patterns = Patterns(self.groups, context, default_radii(context.size, self.thresholds.close))
        self.areas = Areas(real.xy, context)
        self.neighbours = Neighbours(real, self.thresholds)
        self.intruder = None
        if context.pairing is not None:
            self.intruder = Intruder(
                real, self.neighbours.scale, context, randomness.generator(seed, "targets")
            )

    def digest(self, records: Records, rng: np.random.Generator) -> _Digest:
        rows = self.groups.members(records.codes)
        return _Digest(
            len(records),
            self.patterns.measure(records.xy, rows, rng),
            self.areas.cells(records.xy),
            self.areas.zones(records.xy),
            group_estimates(records.values, rows, self.groups),
            some_records(records, self._quota, rng),
        )

    def analysed(self, records: Records, number: int) -> Records:
        """What the recipients' analyses see of a data set. The real one is number 0."""
        # A release has a row for each real row, and the real records are analysed with one for each person.
        most = min(self._people_count if self._repeated else len(records), ANALYSED_RECORDS)
        return some_records(records, most, randomness.generator(self._seed, "analysed", number))

    def replicate(self, index: int, records: Records) -> tuple[_Digest, Counts]:
        if not len(records):
            raise InputError(f"Replicate {index + 1} holds no records; leave it out.")
        rng = randomness.generator(self._seed, "utility", index)
        digest = self.digest(records, rng)
        if index < ANALYSED_REPLICATES:
            digest = replace(digest, analysed=self.analysed(records, 1 + index))
        if self.intruder and self._pairing is not None:
            digest = replace(digest, attempt=self.intruder.attempt(records, self._pairing[index], rng))
        return digest, self.neighbours.count(records, randomness.generator(self._seed, "risk", index))


def assess(
    real: Records,
    replicates: Sequence[Records],
    context: Context,
    *,
    holdouts: Sequence[Holdout] = (),
    network: Network | None = None,
    sources: Mapping[str, Distance] | None = None,
    seed: int = 0,
    executor: Executor = SERIAL,
    progress: Callable[[int, int], None] | None = None,
) -> Findings:
    """Measure the utility and the disclosure risk of replicates that are released together.

    Parameters
    ----------
    real : Records
    replicates : sequence of Records
        They are read as they are needed, and never all held at once.
    context : Context
    holdouts : sequence of Holdout
        The one on which the membership test does best is reported. Without any, membership is not measured,
        and the other real records are the yardstick of nearness.
    network : Network, optional
    sources : mapping of callables, optional
        The streets, and the distance to each source by name. They are apart from `context`, which goes to
        every worker, because they can be large and only samples are measured against them.
    seed : int
        For the samples that keep large audits linear.
    executor : Executor
        Where the replicates are measured. It does not change the result.
    progress : callable, optional
        Called with the steps done and the steps in all.
    """
    if not (len(real) and len(replicates)):
        raise InputError("An audit needs at least one real record and one replicate.")
    steps = len(replicates) + 2
    report = progress or (lambda done, total: None)
    report(0, steps)
    people = (
        real if real.person is None else real.take(real.one_row_each(randomness.generator(seed, "people")))
    )
    measures = _Measures(real, people, context, len(replicates), seed)
    tally, rng, made = Tally(len(real), len(replicates)), randomness.generator(seed, "real"), []
    tests = [membership(holdout, context, seed) for holdout in holdouts]
    # One queue, so that a worker with no search left goes on to the replicates.
    reading = replicate_tasks(measures.replicate, replicates, len(real))
    results = executor.stream(chain(*(test.tasks for test in tests), reading))
    distances = [list(islice(results, len(test.tasks))) for test in tests]
    truth = measures.digest(real, rng)
    report(1, steps)
    for index, (digest, counts) in enumerate(chain.from_iterable(results)):
        tally.add(index, counts)
        made.append(digest)
        report(index + 2, steps)
    analysed = [each.analysed for each in made if each.analysed is not None]
    survival = executor.start(which_survive(measures.analysed(people, 0), analysed, context, seed))
    # The attacks are scored only now, while the workers have that job.
    attacks = [test.gather(own) for test, own in zip(tests, distances, strict=True)]
    tried = zip(holdouts, attacks, strict=True)
    holdout, attack = max(tried, key=lambda pair: pair[1].auc) if holdouts else (None, None)
    sides = [holdout.members, holdout.outsiders] if holdout else [real]
    tested = holdout.replicates if holdout else replicates
    guessing = guess_marks(sides, tested, context, measures.thresholds, randomness.generator(seed, "guesses"))
    guesses = executor.start(guessing)
    risk = tally.table()
    risk["over_ceiling"] = over_ceiling(risk, context.ceilings)
    risk = risk.join(exposure(real, holdout, attack, context, rng))
    groups, patterns, intruder = measures.groups, measures.patterns, measures.intruder
    l_function, cross_l = patterns.tables(truth.curves, [each.curves for each in made])
    samples, size = [each.sample for each in made], float(np.mean([each.records for each in made]))
    pooled, digests = Records.join(samples), [truth, *made]
    streets = by_distance = None
    if network is not None:
        streets = compare_streets(
            people, samples, network, groups, context.size, randomness.generator(seed, "streets")
        )
    if sources:
        by_distance = compare_by_distance(
            people, pooled, sources, context, randomness.generator(seed, "sources")
        )
    found = Findings(
        records=len(real),
        people=len(people),
        replicates=len(replicates),
        groups=measures.combinations,
        wide=isinstance(groups, Margins),
        thresholds=measures.thresholds,
        ceilings=dict(context.ceilings),
        l_function=l_function,
        cross_l=cross_l,
        patterns=curve_errors(l_function, [len(real), *groups.sizes[patterns.single]]),
        counts=measures.areas.summary([each.cells for each in digests], [each.zones for each in digests]),
        marks=compare_marks(real, samples, groups, context),
        propensity=propensity(real, samples, rng),
        estimates=estimate_tables(
            truth.estimates, [each.estimates for each in made], groups, context, size / len(real)
        ),
        risk=risk,
        membership=attack,
        closest=_closest(people, pooled, holdout, context.size, rng),
        distances=plain_distances(real, people, pooled, randomness.generator(seed, "distances")),
        on_trial=holdout is not None and len(holdout.members) < len(real),
        uniques=reproduced_uniques(people, pooled, size, measures.neighbours.scale, rng),
        matches=intruder.summary([each.attempt for each in made if each.attempt]) if intruder else None,
        streets=streets,
        by_distance=by_distance,
        breaches=tuple(verdict.breaches(risk, attack, context.ceilings)),
        guesses=guesses(),
        survival=survival(),
        notes=(),
    )
    l_error = max(each.curves.error for each in digests)
    sampled = SAMPLE if size * len(made) > SAMPLE else None
    report(steps, steps)
    return replace(found, notes=tuple(verdict.notes(found, l_error, sampled)))


def _closest(
    real: Records, pooled: Records, holdout: Holdout | None, size: float, rng: np.random.Generator
) -> Closest | None:
    if holdout is None:
        return closest_records(real, pooled, None, size, rng)
    read = min(len(holdout.replicates), SAMPLE // len(holdout.members) + 1)
    made = Records.join([some_records(holdout.replicates[index], SAMPLE, rng) for index in range(read)])
    members, outsiders = (side.take(side.one_row_each(rng)) for side in (holdout.members, holdout.outsiders))
    return closest_records(members, made, outsiders, size, rng)
