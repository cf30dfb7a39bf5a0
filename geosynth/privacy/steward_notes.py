"""What the privacy costs, told from the real records. These notes stay confidential, and change nothing."""

import numpy as np

from geosynth.errors import Note, counted
from geosynth.marks.schema import Categorical
from geosynth.model.marks.groups import forbidden
from geosynth.model.specification import Specification
from geosynth.privacy.measurements import MeasuredMarks
from geosynth.privacy.partitions import DAY, NUMBER
from geosynth.records import Records

# Over this, the guarantee says little.
WEAK_EPSILON = 10
# Delta is to stay under this over the number of people.
SMALL_DELTA = 0.01
# With epsilon times the people under this, the noise outweighs all but the broadest patterns.
LITTLE_SIGNAL = 1000
# It draws a warning if more than this share of the records loses its label, or lies beyond a range.
LARGE_LOSS = 0.05


def steward_notes(
    marks: MeasuredMarks, records: Records, specification: Specification, cap: int
) -> list[Note]:
    rows, table = np.bincount(records.person_number), records.table
    notes = _of_the_budget(specification, len(rows), np.minimum(rows, cap).sum() / cap)
    if spare := int(np.maximum(rows - cap, 0).sum()):
        text = (
            f"--person-cap {cap} leaves {counted(spare, 'row')} uncounted, so a replicate is smaller. "
            "A higher cap counts more of them, with as many times more noise."
        )
        notes.append(Note(text, warning=spare > LARGE_LOSS * len(records)))
    for bins in (one.bins for one in marks.histograms if one.bins.part in (NUMBER, DAY)):
        units, name = bins.units(table), marks.names[bins.column]
        if beyond := int(((units < bins.low[0]) | (units > bins.high[-1])).sum()):
            text = f"{counted(beyond, 'value')} of '{name}' beyond the released range count as at its ends."
            notes.append(Note(text, warning=beyond > LARGE_LOSS * len(records)))
    for mark, values in zip(marks.numeric, records.values.T, strict=True):
        if not mark.missing and (gaps := int(np.isnan(values).sum())):
            text = (
                f"The noise hides {counted(gaps, 'missing value')} of '{mark.name}', so the release has none."
            )
            notes.append(Note(text, warning=gaps > LARGE_LOSS * len(records)))
    if broken := int(
        (forbidden(records.codes, specification.impossible) | specification.rules.broken(table)).sum()
    ):
        text = (
            f"--rule or --impossible is broken by {counted(broken, 'real record')}, and by no synthetic one."
        )
        notes.append(Note(text, warning=True))
    return notes


def lost_labels(mark: Categorical, other: int, lost: int, records: int) -> list[Note]:
    text = (
        f"In '{mark.name}', {counted(lost, 'record')} with no label that is released count as "
        f"{mark.labels[other]}. Labels from a public codebook cost nothing: give --labels."
    )
    return [Note(text, warning=lost > LARGE_LOSS * records)] if lost else []


def _of_the_budget(specification: Specification, people: int, worth: float) -> list[Note]:
    """`worth` is the rows that are counted, over the most that one person has."""
    epsilon, delta = specification.epsilon, specification.delta
    doubts = {
        f"An epsilon of {epsilon:g} proves very little. Agencies mostly choose from 0.1 to 5.": epsilon
        > WEAK_EPSILON,
        "Delta is not far below one over the number of people. Lower --delta.": delta * people > SMALL_DELTA,
        "For so few records at this epsilon, the release is mostly noise. Release fewer marks, state "
        "--labels and --bounds, or add records.": epsilon * worth < LITTLE_SIGNAL,
    }
    return [Note(text, warning=True) for text, holds in doubts.items() if holds]
