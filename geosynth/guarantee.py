"""What a differentially private release promises, and the ledger that adds up to it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Entry:
    """One noisy look at the records. `scale` is that of its Laplace noise.

    One person moves its counts by at most `sensitivity` in all. `threshold` is the noisy count that a label
    must pass to be released, and zero for any other query.
    """

    query: str
    cells: int
    sensitivity: int
    scale: float
    epsilon: float
    delta: float = 0.0
    threshold: int = 0


@dataclass(frozen=True)
class Guarantee:
    """The `ledger` adds up to no more than `epsilon` and `delta`.

    `person_cap` is the most rows of one person that were counted; zero if each record is a person.
    """

    epsilon: float
    delta: float
    person_cap: int
    ledger: tuple[Entry, ...]

    @property
    def unit(self) -> str:
        """What may be added or removed."""
        if not self.person_cap:
            return "one record"
        counted = "one was" if self.person_cap == 1 else f"at most {self.person_cap} were"
        return f"all the rows of one person, of which {counted} counted"

    def __str__(self) -> str:
        return f"epsilon = {self.epsilon:g} and delta = {self.delta:g}, for adding or removing {self.unit}"
