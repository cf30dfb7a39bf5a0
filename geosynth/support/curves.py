"""The distance to a source, as columns whose effects add up to a flexible curve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from geosynth.records import Array

if TYPE_CHECKING:
    from geosynth.space.landmarks import Landmark

# Under a curve, a site is at most this share of its distance from the source across.
SITE_SHARE = 0.2


@dataclass(frozen=True)
class DistanceCurve:
    """Column j falls from one at `radii[j]` to zero at `radii[j + 1]`, in a straight line in log distance.

    Each effect is so a step of the curve, which is level within the first radius and zero beyond the last.
    """

    landmark: Landmark
    radii: Array

    def at(self, xy: Array) -> Array:
        knots = np.log(self.radii)
        distance = np.log(np.maximum(self.landmark.distance(xy), self.radii[0]))
        return np.clip((knots[1:] - distance[:, None]) / np.diff(knots), 0, 1)

    def widest_site(self, xy: Array) -> Array:
        """The metres across at which a site at each place still follows the curve."""
        return SITE_SHARE * np.maximum(self.landmark.distance(xy), self.radii[0])
