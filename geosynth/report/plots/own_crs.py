"""Maps are drawn in metres. For a user, who will lay layers over them, they are shown in the points' CRS."""

from collections.abc import Callable
from typing import Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.text import Annotation
from matplotlib.transforms import Transform
from numpy.typing import ArrayLike

from geosynth.records import Array

Conversion = Callable[[Array], Array]


class _Converted(Transform):
    input_dims = output_dims = 2

    def __init__(self, forth: Conversion, back: Conversion) -> None:
        super().__init__()
        self._forth, self._back = forth, back

    def transform_non_affine(self, values: ArrayLike) -> Array:
        return self._forth(np.reshape(values, (-1, 2))).reshape(np.shape(values))

    def inverted(self) -> Self:
        return type(self)(self._back, self._forth)


def in_own_crs(
    plot: Callable[[Axes | None], Axes], ax: Axes | None, from_metres: Conversion, to_metres: Conversion
) -> Axes:
    """Let `plot` draw a map in metres, and then convert all that it added to the axes, and their limits."""
    earlier = set() if ax is None else set(ax.get_children())
    ax = plot(ax)
    (west, east), (south, north) = ax.get_xlim(), ax.get_ylim()
    frame = np.reshape(np.meshgrid(np.linspace(west, east, 3), np.linspace(south, north, 3)), (2, -1)).T
    if np.array_equal(own := from_metres(frame), frame):
        return ax
    if np.ptp(own[:, 0]) > 180 >= np.abs(own).max():  # Longitudes across the antimeridian run on past 180.
        from_metres = _eastward(from_metres)
        own = from_metres(frame)
    converted = _Converted(from_metres, to_metres) + ax.transData
    for artist in {*ax.images, *ax.lines, *ax.patches, *ax.collections, *ax.texts} - earlier:
        if isinstance(artist, Annotation):
            artist.xycoords = converted
            artist.anncoords = converted if artist.anncoords == "data" else artist.anncoords
        elif isinstance(artist, PathCollection):
            artist.set_offset_transform(converted)
        else:
            artist.set_transform(converted)
    (left, bottom), (right, top) = own.min(axis=0), own.max(axis=0)
    across, up = np.hypot(*(own[5] - own[3])) / (east - west), np.hypot(*(own[7] - own[1])) / (north - south)
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect=across / up)
    # Whatever is plotted next fits the limits to all that the axes hold.
    ax.dataLim.set_points(np.array([[left, bottom], [right, top]]))
    return ax


def _eastward(convert: Conversion) -> Conversion:
    return lambda xy: (own := convert(xy)) + np.outer(own[:, 0] < 0, [360, 0])
