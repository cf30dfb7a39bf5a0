"""A check that an audited file is not a copy of the records, whatever model it is said to come from."""

from collections.abc import Sequence
from dataclasses import replace

from geosynth import seeds
from geosynth.audit.findings import Findings
from geosynth.audit.risk.closest import SAMPLE, closest_records
from geosynth.audit.subsets import some_records
from geosynth.errors import Note
from geosynth.records import Records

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
    rng, quota = seeds.generator(seed, "provenance"), SAMPLE // len(replicates) + 1
    made = Records.join([some_records(one, quota, rng) for one in replicates])
    own = closest_records(real.take(real.one_row_each(rng)), made, None, size, rng)
    if own is None or not own.flagged:
        return found
    return replace(found, closest=own, notes=(_NOT_THE_MODELS, *found.notes))
