"""The address pool: the only places where a synthetic record may go."""

from dataclasses import dataclass

from geosynth.records import Array


@dataclass(frozen=True)
class Pool:
    xy: Array
    weights: Array
    source_xy: Array
