"""What a differentially private release promises, and the ledger that adds up to it."""

from dataclasses import dataclass

# What the console, the report and the codebook say when the strict reader could not read the source.
FROM_THE_TABLE = (
    "The guarantee starts from the table as it was read, and not from its source: one record may have "
    "changed how others were read."
)
FOR_THE_WHOLE = (
    "For the whole guarantee, give geosynth the path of a CSV, GeoPackage or Parquet file with a row for "
    "each record, as the register exports it. Its first line or its fields must name the coordinates, and "
    "its CRS must be stated."
)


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
    `strict` says that each record of the source was read by itself, so that the guarantee starts from there.
    """

    epsilon: float
    delta: float
    person_cap: int
    ledger: tuple[Entry, ...]
    strict: bool = False

    @property
    def unit(self) -> str:
        """What may be added or removed."""
        if not self.person_cap:
            return "one record"
        counted = "one was" if self.person_cap == 1 else f"at most {self.person_cap} were"
        return f"all the rows of one person, of which {counted} counted"

    def __str__(self) -> str:
        text = f"epsilon = {self.epsilon:g} and delta = {self.delta:g}, for adding or removing {self.unit}"
        return text if self.strict else f"{text}, in the table as it was read"
