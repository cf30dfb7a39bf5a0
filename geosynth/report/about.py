"""What the steward says of a release, in their own words: its title, its publisher and its columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from geosynth.io.names import find_name, tidy
from geosynth.options import Settings


@dataclass(frozen=True)
class About:
    """Each text is on one line, and empty if it was not given. The mappings go by the released columns."""

    title: str = ""
    publisher: str = ""
    licence: str = ""
    contact: str = ""
    descriptions: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, settings: Settings, columns: Sequence[str]) -> Self:
        def by_column(texts: Mapping[str, str], flag: str) -> dict[str, str]:
            where = f"the release, for {flag}"
            return {find_name(name, columns, "column", where): tidy(text) for name, text in texts.items()}

        texts = settings.title, settings.publisher, settings.licence, settings.contact
        title, publisher, licence, contact = (tidy(text or "") for text in texts)
        described = by_column(settings.descriptions, "--descriptions"), by_column(settings.units, "--units")
        return cls(title, publisher, licence, contact, *described)

    @property
    def heading(self) -> str:
        """The title never stands without the warning."""
        return f"SYNTHETIC data: {self.title}" if self.title else "SYNTHETIC data"

    @property
    def imprint(self) -> dict[str, str]:
        given = {"Publisher": self.publisher, "Licence": self.licence, "Contact": self.contact}
        return {name: text for name, text in given.items() if text}

    def of_column(self, name: str) -> str:
        """Sentences to follow our own, each with a space before it."""
        own = self.descriptions.get(name), self.units.get(name) and f"Unit: {self.units[name]}"
        return "".join(f" {text.removesuffix('.')}." for text in own if text)
