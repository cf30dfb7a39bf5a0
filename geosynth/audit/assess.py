"""The whole audit, in one pass over the replicates.

A new measure gets a call in `assess`, and in `result.py` a field of `AuditResult` and a key of its `metrics`.
If it is random, it also needs a stream of its own in `geosynth.randomness`.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from operator import itemgetter

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit.context import CEILINGS, Context, Holdout, Thresholds
from geosynth.audit.findings.compare import ANALYSED_RECORDS, ANALYSED_REPLICATES, compare_findings
from geosynth.audit.groups import Margins, NamedGroups, grouping
from geosynth.audit.result import AuditResult, Breach
from geosynth.audit.risk.attributes import attribute_test, widest_leaks
from geosynth.audit.risk.exposure import membership_by_record
from geosynth.audit.risk.identity import (
    CLOSEST_SAMPLE,
    Attempt,
    ClosestRecords,
    Intruder,
    closest_records,
    plain_distances,
    reproduced_uniques,
)
from geosynth.audit.risk.membership import Membership, membership_test
from geosynth.audit.risk.neighbours import Neighbours
from geosynth.audit.risk.type_s_a import TYPE_S_A, Counts, RiskTally, over_ceiling, worse_of
from geosynth.audit.statistics import one_per_person, some_people, some_records
from geosynth.audit.units import telling_rows, unit_sizes
from geosynth.audit.utility.classifier import MOST_ROWS, classify, classify_units
from geosynth.audit.utility.counts import AreaCounter
from geosynth.audit.utility.geography import Distance, compare_by_distance, compare_streets
from geosynth.audit.utility.marks import compare_marks, estimate_tables, group_estimates
from geosynth.audit.utility.ripley import Curves, Patterns, curve_errors, default_radii
from geosynth.audit.utility.totals import Totals, beside_earlier
from geosynth.audit.utility.units import UnitComparison, compare_units
from geosynth.errors import InputError
from geosynth.geo.streets.network import Network
from geosynth.parallel.executor import SERIAL, Delayed, Executor
from geosynth.records import Array, Records


def assess(
    real: Records,
    replicates: Sequence[Records],
    context: Context,
    *,
    holdouts: Sequence[Holdout] = (),
    earlier: Mapping[str, Sequence[Records]] | None = None,
    network: Network | None = None,
    sources: Mapping[str, Distance] | None = None,
    seed: int = 0,
    executor: Executor = SERIAL,
    progress: Callable[[int, int], None] | None = None,
) -> AuditResult:
    """Measure the utility and the disclosure risk of replicates that are released together.

    Parameters
    ----------
    real : Records
    replicates : sequence of Records
        They are read as they are needed, and never all held at once.
    context : Context
    holdouts : sequence of Holdout
        The one with the gravest result of the membership test is reported. Without any, membership is not
        measured, and the other real records are the yardstick of nearness.
    earlier : mapping, optional
        The replicates of each earlier release, by name. Type S and Type A count them too.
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
    stream = partial(randomness.generator, seed)
    # Several measures draw from `rng` in turn, so their order is part of the result.
    rng, people = stream("real"), one_per_person(real, stream("people"))
    measures = _Measures(real, people, context, len(replicates), seed)
    groups, patterns, intruder = measures.groups, measures.patterns, measures.intruder

    # Read every data set. There is one queue, so that a worker with no search left goes on to the replicates.
    tests = [membership_test(holdout, context, seed) for holdout in holdouts]
    published = [one for release in (earlier or {}).values() for one in release]
    recounts = (partial(measures.recount, index, one) for index, one in enumerate(published))
    results = executor.stream(chain(*(test.tasks for test in tests), recounts, measures.tasks(replicates)))
    distances = [list(islice(results, len(test.tasks))) for test in tests]
    truth, made, tally = measures.digest(real, rng, people), [], RiskTally(len(real), len(replicates))
    together = RiskTally(len(real), len(replicates) + len(published)) if published else None
    for index, counts in enumerate(islice(results, len(published)), len(replicates)):
        assert together is not None
        together.add(index, counts)
    before = {name: list(map(measures.totals.count, own)) for name, own in (earlier or {}).items()}
    report(1, steps)
    for index, (digest, counts) in enumerate(chain.from_iterable(results)):
        for own in filter(None, (tally, together)):
            own.add(index, counts)
        made.append(digest)
        report(index + 2, steps)

    # Start the recipients' analyses, and score the membership tests while the workers have that job.
    analysed = [each.analysed for each in made if each.analysed is not None]
    findings = executor.start(compare_findings(measures.analysed(people, 0), analysed, context, seed))
    rng_of_trees = stream("classifier")
    rows = some_records(real, MOST_ROWS, rng_of_trees), replicates[0] if context.linked else analysed[0]
    classifier = executor.start(Delayed([partial(classify, *rows, context, rng_of_trees)], itemgetter(0)))
    whole = partial(_units, real, [each.sample for each in made], rows[1], context, stream("classifier", 1))
    units = executor.start(Delayed([whole], itemgetter(0))) if context.linked else lambda: None
    attacks = [test.gather(own) for test, own in zip(tests, distances, strict=True)]
    tried = zip(holdouts, attacks, strict=True)
    holdout, attack = max(tried, key=lambda pair: _gravity(pair[1], context), default=(None, None))
    guesses = [
        executor.start(attribute_test(sides, tested, context, measures.thresholds, stream("guesses")))
        for sides, tested in _to_guess_from(real, replicates, published, holdout)
    ]

    # The other measures are quick, and need only the digests.
    risk = worse_of(tally.table(), together.table(), context.ceilings) if together else tally.table()
    risk["over_ceiling"] = over_ceiling(risk, context.ceilings)
    risk = risk.join(membership_by_record(real, holdout, attack, context, rng))
    l_function, cross_l = patterns.tables(truth.curves, [each.curves for each in made])
    samples, size = [each.sample for each in made], float(np.mean([each.records for each in made]))
    # Where a real person counts once, so does a synthetic unit.
    singles, count = [each.singles for each in made], float(np.mean([each.people for each in made]))
    pooled, digests = Records.join(singles), [truth, *made]
    originals, copies = people, pooled
    if context.linked:
        originals, copies = telling_rows(real), Records.join([telling_rows(one) for one in samples])
    streets = by_distance = None
    if network is not None:
        streets = compare_streets(people, singles, network, groups, context.size, stream("streets"))
    if sources:
        by_distance = compare_by_distance(people, pooled, sources, context, stream("sources"))
    totals = measures.totals.table(truth.totals, [each.totals for each in made])
    audit = AuditResult(
        context=replace(context, pairing=None),  # It is as large as the replicates, and of no more use.
        records=len(real),
        people=len(people),
        replicates=len(replicates),
        groups=measures.combinations,
        wide=isinstance(groups, Margins),
        thresholds=measures.thresholds,
        l_function=l_function,
        cross_l=cross_l,
        patterns=curve_errors(l_function, [truth.people, *truth.sizes[patterns.single]]),
        counts=measures.areas.summary(
            [each.cells for each in digests],
            [each.zones for each in digests],
            [each.variances for each in digests if each.variances],
        ),
        totals=totals,
        earlier=beside_earlier(totals, before) if before else None,
        marks=compare_marks(real, samples, groups, context),
        estimates=estimate_tables(
            truth.estimates, [each.estimates for each in made], groups, context, count / truth.people
        ),
        risk=risk,
        membership=attack,
        closest=_closest(originals, copies, holdout, context, rng),
        distances=plain_distances(real, people, pooled, stream("distances")),
        on_trial=holdout is not None and len(holdout.members) < len(real),
        uniques=reproduced_uniques(originals, copies, count, measures.neighbours.scale, rng),
        matches=intruder.summary([each.attempt for each in made if each.attempt]) if intruder else None,
        streets=streets,
        by_distance=by_distance,
        breaches=tuple(breaches(risk, attack, context.ceilings)),
        k_sampling_error=max(each.curves.error for each in digests),
        pooled_sample=CLOSEST_SAMPLE if size * len(made) > CLOSEST_SAMPLE else None,
        attribute_risk=widest_leaks([table() for table in guesses]),
        findings=findings(),
        classifier=classifier(),
        units=units(),
    )
    report(steps, steps)
    return audit


def _gravity(test: Membership, context: Context) -> tuple[bool, bool, float]:
    """A small hold-out's lucky figure must not displace a larger one's proof."""
    return test.exceeds(context.ceilings.get("membership", 1)), test.exposed is not None, test.auc


def breaches(
    risk: pd.DataFrame, attack: Membership | None, ceilings: Mapping[str, float]
) -> Iterator[Breach]:
    for kind in TYPE_S_A:
        if kind in ceilings and (over := over_ceiling(risk, {kind: ceilings[kind]})).any():
            worst, count = float(risk[f"{kind}_pooled"][over].max()), int(over.sum())
            text = (
                f"{CEILINGS[kind]} risk is over its ceiling of {ceilings[kind]:g} for {count:,} of "
                f"{len(risk):,} records, and reaches {worst:.2f}."
            )
            yield Breach(kind, ceilings[kind], worst, count, text)
    if attack and "membership" in ceilings and (found := attack.over(ceiling := ceilings["membership"])):
        who, worst = found[0] and f" for {found[0]}", found[1].auc
        text = f"The membership test is over its ceiling of {ceiling:g}: its AUC is {worst:.3f}{who}."
        hopeless = " The earlier releases are over it by themselves, so no smoothing of this one can help."
        ending = hopeless if attack.was_over(ceiling) else attack.with_fewer_replicates()
        yield Breach("membership", ceiling, worst, None, text + ending)


def _to_guess_from(
    real: Records, replicates: Sequence[Records], published: Sequence[Records], holdout: Holdout | None
) -> Iterator[tuple[list[Records], Sequence[Records]]]:
    """The people whose marks are guessed, and from what: the release, and then all the releases together."""
    sides = [real]
    if holdout is not None:
        sides, replicates = [holdout.members, holdout.outsiders], holdout.replicates
        published = [one for trial in holdout.earlier for one in trial.replicates]
    yield holdout.covered() if holdout else sides, replicates
    if published:
        yield sides, [*replicates, *published]


def _units(
    real: Records, samples: Sequence[Records], first: Records, context: Context, rng: np.random.Generator
) -> UnitComparison:
    """`first` is the first replicate."""
    made = Records.join(samples)
    largest = (int(unit_sizes(side).max()) for side in (real, made))
    return UnitComparison(
        compare_units(real, made, context),
        next(largest),
        next(largest),
        classify_units(real, first, context, rng),
    )


def _closest(
    real: Records, pooled: Records, holdout: Holdout | None, context: Context, rng: np.random.Generator
) -> ClosestRecords | None:
    """With a hold-out, its outsiders show how near strangers come to its members."""
    if holdout is None:
        return closest_records(real, pooled, None, context.size, rng)
    read = range(min(len(holdout.replicates), CLOSEST_SAMPLE // len(holdout.members) + 1))
    made = Records.join(
        [_maybe_copies(holdout.replicates[index], CLOSEST_SAMPLE, context, rng) for index in read]
    )
    members, outsiders = (_originals(side, context, rng) for side in holdout.covered())
    return closest_records(members, made, outsiders, context.size, rng)


def _originals(real: Records, context: Context, rng: np.random.Generator) -> Records:
    """The rows of which copies are looked for, one of each person."""
    return telling_rows(real) if context.linked else one_per_person(real, rng)


def _maybe_copies(made: Records, most: int, context: Context, rng: np.random.Generator) -> Records:
    return some_records(telling_rows(made) if context.linked else made, most, rng)


def check_provenance(
    audit: AuditResult, real: Records, replicates: Sequence[Records], seed: int
) -> AuditResult:
    """Look for copies in the `replicates` themselves, whatever model they are said to come from.

    Given a model, an audit measures nearness on its refit, which says nothing of a file from elsewhere. If
    only the file's own closest records are flagged, they replace the refit's, and `unlike_its_model` is set.
    """
    if audit.closest and audit.closest.flagged:
        return audit
    rng, quota = randomness.generator(seed, "provenance"), CLOSEST_SAMPLE // len(replicates) + 1
    made = Records.join([_maybe_copies(one, quota, audit.context, rng) for one in replicates])
    own = closest_records(_originals(real, audit.context, rng), made, None, audit.context.size, rng)
    return replace(audit, closest=own, unlike_its_model=True) if own and own.flagged else audit


# What is measured on each data set as it is read.

# So many records of all replicates together are kept, for the measures that need no more than a sample.
POOLED_SAMPLE = 400_000
# Small replicates share a task, so that it has about so many records.
RECORDS_PER_TASK = 30_000


@dataclass(frozen=True)
class _Digest:
    """The little that is kept of one data set once it has been read.

    With `--linked`, `people` and the groups' `sizes` count units, `sample` holds whole ones, and `singles`
    has one row of each. Without it they all go by rows.
    """

    records: int
    people: int
    sizes: Array
    curves: Curves
    cells: pd.Series
    zones: list[Array]
    totals: Array
    estimates: Array
    sample: Records
    singles: Records
    variances: tuple[pd.Series, list[Array]] | None
    attempt: Attempt | None = None
    analysed: Records | None = None


class _Measures:
    """The measures, each set up once on the real records. A copy goes to a worker with each task."""

    def __init__(self, real: Records, people: Records, context: Context, replicates: int, seed: int) -> None:
        self._pairing, self._seed, self._quota = context.pairing, seed, POOLED_SAMPLE // replicates + 1
        self._at_once = math.ceil(RECORDS_PER_TASK / len(real))
        self._people_count, self._repeated = len(people), len(people) < len(real)
        self._linked = bool(context.linked)
        self.thresholds = Thresholds.choose(people, context)
        combinations = NamedGroups(real.codes, context.categorical)
        self.combinations = len(combinations)
        self.groups = grouping(combinations, real.codes, context.categorical)
        self.patterns = Patterns(self.groups, context, default_radii(context.size, self.thresholds.close))
        self.areas, self.totals = AreaCounter(real, context), Totals(real, context)
        self.neighbours = Neighbours(real, self.thresholds)
        self.intruder = None
        if context.pairing is not None:
            rng = randomness.generator(seed, "targets")
            self.intruder = Intruder(real, self.neighbours.scale, context, rng)

    def digest(self, records: Records, rng: np.random.Generator, people: Records) -> _Digest:
        """`people` has one row of each person or unit."""
        rows, unit = self.groups.members(records.codes), records.person_number if self._linked else None
        # The pairs within units would swamp K, and so hide a map that is lost.
        points, members = (people, self.groups.members(people.codes)) if self._linked else (records, rows)
        curves = self.patterns.measure(points.xy, members, rng)
        singles = some_records(points, self._quota, rng)
        return _Digest(
            len(records),
            len(points),
            np.array([len(own) for own in members]),
            curves,
            self.areas.cells(records.xy),
            self.areas.zones(records),
            self.totals.count(records),
            group_estimates(records.values, rows, self.groups, unit),
            records.take(some_people(records, self._quota, rng)) if self._linked else singles,
            singles,
            (self.areas.cells(records.xy, unit), self.areas.zones(records, unit)) if self._linked else None,
        )

    def analysed(self, records: Records, number: int) -> Records:
        """What the recipients' analyses see of a data set. The real one is number 0."""
        # An unlinked release has a row for each real row, but here the real ones have one for each person.
        most = min(
            self._people_count if self._repeated and not self._linked else len(records), ANALYSED_RECORDS
        )
        return some_records(records, most, randomness.generator(self._seed, "analysed", number))

    def tasks(self, replicates: Sequence[Records]) -> Iterator[Callable[[], list[tuple[_Digest, Counts]]]]:
        """Each reads a few replicates. They are made as they are wanted, so not all are in memory."""
        for first in range(0, len(replicates), self._at_once):
            yield partial(self._replicates, first, replicates[first : first + self._at_once])

    def recount(self, index: int, records: Records) -> Counts:
        """For a replicate of an earlier release."""
        rng = randomness.generator(self._seed, "earlier risk", index)
        return self.neighbours.count(records, rng, self._linked)

    def _replicates(self, first: int, batch: Sequence[Records]) -> list[tuple[_Digest, Counts]]:
        return [self._replicate(index, records) for index, records in enumerate(batch, first)]

    def _replicate(self, index: int, records: Records) -> tuple[_Digest, Counts]:
        if not len(records):
            raise InputError(f"Replicate {index + 1} holds no records; leave it out.")
        rng = randomness.generator(self._seed, "utility", index)
        people = one_per_person(records, rng) if self._linked else records
        digest = self.digest(records, rng, people)
        if index < ANALYSED_REPLICATES:
            digest = replace(digest, analysed=self.analysed(people, 1 + index))
        if self.intruder and self._pairing is not None:
            digest = replace(digest, attempt=self.intruder.attempt(records, self._pairing[index], rng))
        return digest, self.neighbours.count(
            records, randomness.generator(self._seed, "risk", index), self._linked
        )
