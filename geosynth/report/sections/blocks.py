"""What a section is made of."""

from collections.abc import Callable
from typing import Any

from geosynth.report import Report
from geosynth.report.figures import Figure, figure
from geosynth.report.wording import Table

# A paragraph, a table, or a row of figures.
Block = str | Table | list[Figure]


def map_figure(
    plot: Callable[..., Any], report: Report, *arguments: Any, description: str, square: bool = False
) -> Figure:
    """A figure as tall as the study area needs, or a square."""
    west, south, east, north = report.context.area.bounds
    height = 0.9 + 3.5 * (0.85 if square else min((north - south) / (east - west) + 0.07, 1.1))
    margins = (0.08, 0.08, 0.6, 0.3)
    return figure(plot, report, *arguments, description=description, height=height, margins=margins)
