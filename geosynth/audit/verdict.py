"""Turn the audit's figures into breaches and notes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geosynth import randomness
from geosynth.audit.analyses.search import in_a_sentence
from geosynth.audit.analyses.survival import INVENTED, LOST, REAL_STATUSES, Survival
from geosynth.audit.context import CEILINGS
from geosynth.audit.findings import Breach, Findings
from geosynth.audit.groups import ALL
from geosynth.audit.pair_counts import CENTRES, EXACT_POINTS
from geosynth.audit.risk.closest import SAMPLE, TOO_OFTEN_NEARER, closest_records
from geosynth.audit.risk.exposure import with_fewer_replicates
from geosynth.audit.risk.membership import Membership
from geosynth.audit.risk.neighbours import ENOUGH
from geosynth.audit.risk.ratios import KINDS, allowed, over_ceiling
from geosynth.audit.subsets import some_records
from geosynth.audit.utility.ripley import MARGIN_POINTS, MOST_GROUPS
from geosynth.audit.utility.sources import DISTANCE_RECORDS, LABEL, MEAN
from geosynth.audit.utility.streets import (
    NETWORK_CENTRES,
    STREET_RECORDS,
    STREET_REPLICATES,
    StreetComparison,
)
from geosynth.errors import Note, counted
from geosynth.records import Records

# An intruder who wrongly names 1 outsider in 100, and catches 4 members in 100, multiplies their odds by four
# on naming someone: a one-in-five suspicion becomes an even bet. With normal scores, that is this AUC.
NOTABLE_CAUGHT, NOTABLE_AUC = 0.04, 0.65
# The share caught rests on few people, so it counts only if it is surely over this.
SURELY_CAUGHT = 0.02
# A mark leaks if it is surely guessed for this many more in a hundred members than outsiders.
NOTABLE_LEAK = 0.05
EVERYONE = "everyone"
NOTABLE_RISK = 0.5
NOTABLE_MATCHES = 0.05
# In a small file even a copy is within chance. Figures beyond these are then doubted, though not flagged:
# how often a synthetic record is the nearer one, and the share of uniques repeated over that of chance.
DOUBTED_NEARER, DOUBTED_REPEATS = TOO_OFTEN_NEARER, 0.5


def breaches(
    risk: pd.DataFrame, attack: Membership | None, ceilings: Mapping[str, float]
) -> Iterator[Breach]:
    for kind in KINDS:
        if kind in ceilings and (over := over_ceiling(risk, {kind: ceilings[kind]})).any():
            worst, count = float(risk[f"{kind}_pooled"][over].max()), int(over.sum())
            text = (
                f"{CEILINGS[kind]} risk is over its ceiling of {ceilings[kind]:g} for {count:,} of "
                f"{len(risk):,} records, and reaches {worst:.2f}."
            )
            yield Breach(kind, ceilings[kind], worst, count, text)
    if attack and "membership" in ceilings and attack.exceeds(ceiling := ceilings["membership"]):
        isolated = attack.isolated if attack.auc <= ceiling else None
        who, worst = (" for isolated records", isolated.auc) if isolated else ("", attack.auc)
        text = f"The membership test is over its ceiling of {ceiling:g}: its AUC is {worst:.3f}{who}."
        yield Breach("membership", ceiling, worst, None, text + with_fewer_replicates(attack))


def in_doubt(found: Findings, measure: str) -> bool:
    """Whether a risk as a whole is over its ceiling, although the evidence is too thin for a breach.

    One replicate gives each record so few neighbours that chance can excuse every one of them.
    """
    ceiling = found.ceilings.get(measure)
    if ceiling is None or any(breach.measure == measure for breach in found.breaches):
        return False
    if measure == "membership":
        return found.membership is not None and found.membership.auc > ceiling
    excess = found.risk[f"{measure}_pooled"] - allowed(found.risk, measure, ceiling)
    return bool(excess.mean() > 0)


def exposed(test: Membership) -> str | None:
    """What makes the membership risk high, as the end of a sentence; None if it is not."""
    overall = test.overall
    if overall.auc > NOTABLE_AUC and overall.low > 0.5:
        return f"an intruder tells a member from an outsider {overall.auc:.0%} of the time"
    if overall.caught > NOTABLE_CAUGHT and overall.caught_low > SURELY_CAUGHT:
        return f"an intruder who wrongly names 1% of outsiders names {overall.caught:.0%} of the members"
    for who, part in test.parts.items():
        if part.low > NOTABLE_AUC:
            return f"among {who}, an intruder tells a member from an outsider {part.auc:.0%} of the time"
    return None


def maybe_exposed(test: Membership) -> list[str]:
    """Those for whom the test's interval reaches the warning level."""
    return [who for who, part in {EVERYONE: test.overall, **test.parts}.items() if part.high > NOTABLE_AUC]


def says_little(found: Findings) -> bool:
    """Whether Type S and Type A are zero for most records, as they are with many marks, whatever the risk."""
    return len(found.guesses) > 0 and found.share_without_match > 0.5


def leaking(guesses: pd.DataFrame) -> pd.DataFrame:
    """The worse row of each mark that leaks."""
    over = guesses[guesses.least_leak > NOTABLE_LEAK]
    return over.sort_values("leak", ascending=False, kind="stable").drop_duplicates("mark")


def notes(found: Findings, l_error: float, pooled_sample: int | None) -> Iterator[Note]:
    yield from _membership(found)
    yield from _ceilings(found)
    if says_little(found):
        text = (
            f"For {found.share_without_match:.0%} of the records no synthetic record is both close and "
            "similar on every mark, so Type S and Type A say little. Go by the figures for each mark, or "
            "widen --similar."
        )
        yield Note(text, warning=bool(set(KINDS) & set(found.ceilings)))
    yield from (Note(text, warning=True) for text in _warnings(found))
    yield from (Note(text, warning=True) for text in _misleading(found.survival))
    yield from geography_notes(found)
    yield from (Note(text) for text in _shortcuts(found, l_error, pooled_sample))


def _membership(found: Findings) -> Iterator[Note]:
    attack, ceiling = found.membership, found.ceilings.get("membership")
    if attack is None:
        unchecked = "" if ceiling is None else " Its ceiling was therefore not checked."
        text = "Membership risk was not measured, as there was no hold-out: only copies were looked for."
        yield Note(text + unchecked, bool(unchecked))
        return
    if not attack.calibrated:
        yield Note(
            "The tool could not be run again, so the membership test is calibrated by the population only. "
            "An intruder who can run the tool does better than this figure."
        )
    if not any(breach.measure == "membership" for breach in found.breaches) and (how := exposed(attack)):
        yield Note(
            f"The release shows who was in the file: {how}. Release fewer replicates or marks, or set "
            "--max-membership.",
            warning=True,
        )
    if ceiling is not None and not attack.exceeds(ceiling) and attack.overall.high > ceiling:
        yield Note(
            f"The membership test does not show its ceiling of {ceiling:g} to be broken, but cannot rule "
            f"it out: its interval reaches {attack.overall.high:.3f}.",
            warning=in_doubt(found, "membership"),
        )


def _ceilings(found: Findings) -> Iterator[Note]:
    risk = found.risk
    for kind in KINDS:
        name, ceiling = CEILINGS[kind], found.ceilings.get(kind)
        if ceiling is None:
            if count := int(over_ceiling(risk, {kind: NOTABLE_RISK}).sum()):
                text = f"{name} risk is over {NOTABLE_RISK} for {count:,} of {len(risk):,} records"
                yield Note(f"{text}. Consider setting a ceiling.", warning=True)
            continue
        if in_doubt(found, kind):
            yield Note(
                f"{name} risk is over its limit for the average record, so the ceiling of {ceiling:g} is not "
                "shown to be met. No one record has enough synthetic neighbours to prove a breach.",
                warning=True,
            )
        pooled = risk[f"{kind}_pooled"].to_numpy()
        excused = (pooled > ceiling) & ~over_ceiling(risk, {kind: ceiling})
        common = int((excused & (pooled <= allowed(risk, kind, ceiling))).sum())
        lead = f"{name} risk is above {ceiling:g}, but is not a breach, for"
        if lucky := int(excused.sum()) - common:
            yield Note(f"{lead} {lucky:,} of {len(risk):,} records where the excess could be chance.")
        if common:
            yield Note(f"{lead} {common:,} of {len(risk):,} records whose baseline is itself high.")


def _warnings(found: Findings) -> Iterator[str]:
    for row in leaking(found.guesses).itertuples():
        yield (
            f"The release gives away '{row.mark}': from the {row.knows}, it is guessed for "
            f"{100 * row.leak:.0f} more in 100 members than outsiders."
        )
    if found.closest and found.closest.flagged:
        yield (
            f"Synthetic records lie nearer to real ones than {found.closest.reference} records do, so they "
            "may be copies or lightly moved copies."
        )
    if found.uniques.flagged:
        yield (
            f"A data set has {100 * found.uniques.reproduced:.0f} near copies for every 100 unique real "
            f"records, where a fresh real sample would have {100 * found.uniques.chance:.0f}."
        )
    if found.matches and found.matches.true_rate > NOTABLE_MATCHES:
        yield (
            f"Someone who knows a person's real place and marks finds that person's row for "
            f"{found.matches.true_rate:.0%} of the records. Keeping fewer columns real lowers this."
        )
    if found.supported_distance is None:
        yield "The synthetic points do not keep the real clustering, even at the longest distance checked."


def _misleading(survival: Survival) -> Iterator[str]:
    def analyses(rows: pd.DataFrame) -> str:
        return ", ".join(map(in_a_sentence, rows.analysis.unique()))

    if len(lost := survival.having(LOST)):
        real = counted(len(survival.having(*REAL_STATUSES)), "finding")
        yield (
            f"The release loses {len(lost):,} of the real records' {real}, in {analyses(lost)}. A "
            "recipient who looks for those will find little or nothing. If they are why the data are "
            "wanted, do not rely on this release."
        )
    if len(invented := survival.having(INVENTED)):
        yield (
            f"The release shows {counted(len(invented), 'finding')} that the real records do not, "
            f"in {analyses(invented)}. A recipient has no way to tell."
        )


def _shortcuts(found: Findings, l_error: float, pooled_sample: int | None) -> Iterator[str]:
    if l_error:
        yield (
            f"For patterns of over {EXACT_POINTS:,} points, K counts the neighbours of {CENTRES:,} sampled "
            f"points. At a typical radius the standard error of its root is at most {l_error:.1%}."
        )
    if found.wide:
        yield (
            f"The labels make {found.groups:,} combinations, so clustering and estimates are compared for "
            f"each label and for the commonest pairs of labels. K uses up to {MARGIN_POINTS:,} records "
            "of each."
        )
    elif len(found.patterns) > MOST_GROUPS and found.groups > MOST_GROUPS:
        yield f"The L function is given for the {MOST_GROUPS} largest of the {found.groups:,} groups."
    if sampled := int(found.risk.sampled.sum()):
        yield (
            f"For {sampled:,} records with hundreds of close or similar synthetic records, those counts were "
            f"estimated from a sample, with a standard error of at most {ENOUGH**-0.5:.0%} of the count in "
            "each replicate. All smaller counts are exact."
        )
    if found.survival.records < found.people:
        yield (
            f"Findings were sought in {found.survival.records:,} random records of each data set, so one "
            "that rests on few records may have been missed."
        )
    if left_out := found.survival.labels_left_out:
        yield f"Findings were not sought for {counted(left_out, 'rarer label')}."
    if pooled_sample:
        yield (
            f"Marks, closest records and uniques are compared on samples of {pooled_sample:,} or more "
            f"synthetic records; the standard error of a share is at most {0.5 / np.sqrt(pooled_sample):.2%}."
        )


# The warnings and notices about streets and about distances to sources.


def geography_notes(found: Findings) -> Iterator[Note]:
    if found.streets is not None:
        yield from (Note(text, warning=True) for text in _streets(found.streets))
    if found.by_distance is not None:
        yield from (Note(text, warning=True) for text in _sources(found.by_distance))
    yield from map(Note, _street_shortcuts(found))


def _streets(streets: StreetComparison) -> Iterator[str]:
    for to, rows in streets.gaps[streets.gaps.unlike].groupby("to", sort=False):
        # The whole file comes first, and then the groups by size.
        row, groups = rows.iloc[0], rows.group[1:]
        among = "" if row.group == ALL else f"in the group '{row.group}', "
        also = f" The same goes for {counted(len(groups), 'group' if row.group == ALL else 'other group')}."
        yield (
            f"The synthetic points do not sit on the streets as the real ones do: {among}"
            f"{row.synthetic:.0%} are within {row.within:,.0f} m of a {to}, against {row.real:.0%} of the "
            f"real ones.{also if len(groups) else ''}"
        )
    if streets.k.unlike:
        yield (
            "The synthetic points do not keep the real clustering along the streets, even at the longest "
            "distance checked."
        )


def _sources(table: pd.DataFrame) -> Iterator[str]:
    for source, rows in table[table.unlike].groupby("source", sort=False):
        row = rows.loc[rows.near.idxmin()]
        real, synthetic = figures_text(row)
        others = f" The report shows {counted(len(rows) - 1, 'more difference')}." * (len(rows) > 1)
        yield (
            f"The release does not keep the pattern by distance to '{source}': at {band_text(row)}, the "
            f"{quantity_text(row)} is {synthetic}, against {real} in the real records.{others}"
        )


def band_text(row: Any) -> str:
    """For a row of `compare_by_distance`, as are the next two."""
    if np.isinf(row.far):
        return f"over {row.near:,.0f} m" if row.near else "any distance"
    return f"{row.near:,.0f} to {row.far:,.0f} m"


def quantity_text(row: Any) -> str:
    return {MEAN: f"mean of '{row.subject}'", LABEL: f"share of '{row.subject}'"}.get(
        row.quantity, row.quantity
    )


def figures_text(row: Any) -> list[str]:
    form = "{:,.5g}" if row.quantity == MEAN else "{:.1%}"
    return [form.format(value) for value in (row.real, row.synthetic)]


def _street_shortcuts(found: Findings) -> Iterator[str]:
    if found.streets is not None and found.people > NETWORK_CENTRES:
        yield (
            f"Distances to streets are measured on up to {STREET_RECORDS:,} records of each data set, and K "
            f"along them counts the neighbours of {NETWORK_CENTRES:,} of those."
        )
    if found.streets is not None and found.replicates > STREET_REPLICATES:
        yield f"The measures on streets use the first {STREET_REPLICATES} replicates."
    if found.by_distance is not None and found.people > DISTANCE_RECORDS:
        yield (
            f"Distances to sources are measured on {DISTANCE_RECORDS:,} random records, so an effect that "
            "rests on few records may have been missed."
        )


# A check that an audited file is not a copy of the records, whatever model it is said to come from.

_NOT_THE_MODELS = Note(
    "The audited points lie nearer to real ones than the model's do, so they may be copies or lightly moved "
    "copies. If they were not drawn from the model, evaluate them without it: the figures for membership and "
    "for each mark may describe the model, and not this file.",
    warning=True,
)


def check_provenance(
    found: Findings, real: Records, replicates: Sequence[Records], size: float, seed: int
) -> Findings:
    """`found`, with the closest records of the `replicates` themselves if only those are flagged.

    Given a model, an audit measures nearness on its refit, which says nothing of a file from elsewhere.
    `size` is the side of the study area.
    """
    if found.closest and found.closest.flagged:
        return found
    rng, quota = randomness.generator(seed, "provenance"), SAMPLE // len(replicates) + 1
    made = Records.join([some_records(one, quota, rng) for one in replicates])
    own = closest_records(real.take(real.one_row_each(rng)), made, None, size, rng)
    if own is None or not own.flagged:
        return found
    return replace(found, closest=own, notes=(_NOT_THE_MODELS, *found.notes))
