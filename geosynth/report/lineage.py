"""What a release owes to earlier ones, and what all of them have spent. Recipients and the board read it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from geosynth.errors import counted
from geosynth.guarantee import Guarantee

# How a warning starts if the audit could not cover an earlier release. The board's page looks for it.
NOT_TOGETHER = "Not audited together:"


@dataclass(frozen=True)
class Spent:
    """One earlier release.

    Attributes
    ----------
    epsilon, delta : float
        Zero if it is not differentially private.
    per_person : bool
        Whether its guarantee is for all the rows of a person, and not for one record.
    included : bool
        Whether its rows are in the later release too, as they were.
    """

    epsilon: float = 0.0
    delta: float = 0.0
    per_person: bool = False
    included: bool = False


@dataclass(frozen=True)
class Lineage:
    """`earlier` goes by a key made of each release's points, so that none is counted twice."""

    earlier: Mapping[str, Spent] = field(default_factory=dict)
    append_from: str = ""

    def for_recipients(self, guarantee: Guarantee | None) -> list[str]:
        """The README's paragraphs."""
        texts = []
        if self.append_from:
            texts.append(
                f"The rows dated before {self.append_from} are those of an earlier release, as they were "
                "published. The later rows come from a separate model, so a small change at that date may be "
                "no real one. A label that was rare may be pooled before it, and records that reached the "
                "file late for the earlier dates are missing."
            )
        if apart := sum(not one.included for one in self.earlier.values()):
            texts.append(
                f"This follows {counted(apart, 'other release')} from the same source. A period that is in "
                "two releases was drawn twice, so its counts differ by chance. Use one release for each "
                "period: never add two together, or take their difference for a change."
            )
        return texts + list(filter(None, [self.total(guarantee)]))

    def total(self, guarantee: Guarantee | None) -> str:
        """A sentence on the privacy that all the releases have spent. Empty if none has a guarantee."""
        earlier = list(self.earlier.values())
        if not earlier or not (guarantee or any(one.epsilon for one in earlier)):
            return ""
        if guarantee is None or not all(one.epsilon for one in earlier):
            which = "This release" if guarantee is None else "An earlier release"
            return f"{which} is not differentially private, so the releases together have no guarantee."
        epsilon = guarantee.epsilon + sum(one.epsilon for one in earlier)
        delta = guarantee.delta + sum(one.delta for one in earlier)
        mixed = any(one.per_person != bool(guarantee.person_cap) for one in earlier)
        return (
            f"The {len(earlier) + 1} releases together have spent epsilon = {epsilon:g} and "
            f"delta = {delta:g}, for anyone who is in them all."
            + " Some protect a record and others a person, so that sum is only a guide."
            * mixed
        )
