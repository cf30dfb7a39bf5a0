"""Checks that judge the records as a whole, such as whether too few lie in the area.

One more record can tip any of them. So with `--epsilon` they warn where they would otherwise refuse: a
refusal would tell that the record is there.
"""

import os
from collections.abc import Callable
from typing import Any, ParamSpec

from geosynth.errors import InputError, Note, heeded
from geosynth.io.read.source import File, locate
from geosynth.options import Settings

P = ParamSpec("P")

_WAIVED = "With --epsilon this does not stop the run, since no one record may decide that."
_NOT_PUBLIC = "a map layer seems to be drawn from the records, which would void the guarantee"


class WholeFileChecks:
    """`failed` holds the message of each check that has only warned."""

    def __init__(self, settings: Settings) -> None:
        self.waived = _WAIVED * settings.is_private
        self.failed: list[str] = []

    def run(self, check: Callable[P, list[Note] | None], *args: P.args, **kwargs: P.kwargs) -> list[Note]:
        notes = heeded(lambda: check(*args, **kwargs), self.waived)
        self.failed += [note.text.removesuffix(_WAIVED) for note in notes if note.text.endswith(_WAIVED)]
        return notes

    def of_layer(
        self, check: Callable[P, list[Note] | None], *args: P.args, **kwargs: P.kwargs
    ) -> list[Note]:
        """For a check that a layer is public. If it only warns, the report's headline leads with it."""
        return heeded(lambda: check(*args, **kwargs), self.waived, _NOT_PUBLIC)


def refuse_points_as_layer(points: Any, settings: Settings) -> None:
    """The plainest case of a layer that is not public takes no look at the records to see."""

    def identity(source: Any, layer: str | None = None) -> Any:
        located = locate(source, "a map layer", layer)
        file = located.data
        return (
            (os.path.realpath(file.path), file.member, located.layer) if isinstance(file, File) else id(file)
        )

    layers = {"--addresses": [settings.addresses], "--distance-to": settings.distance_to.values()}
    for flag, sources in layers.items():
        if identity(points, settings.layer) in (identity(one) for one in sources if one is not None):
            raise InputError(
                f"{flag} names the confidential points themselves, so synthetic points would show where the "
                "real ones are. Give it a public layer, or leave it out."
            )
