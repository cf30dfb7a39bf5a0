"""The pieces of a page: paragraphs, figures and tables."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas

from geosynth.errors import Note, not_drawn
from geosynth.report.story import Story
from geosynth.report.wording import column_title, number

PAGE = 7.5  # inches: every figure is drawn at the size it is shown, so that all text is of one size
STYLE = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 9),
    "lines.linewidth": 1.3,
    "legend.fontsize": 7.5,
    "svg.fonttype": "none",  # the browser's fonts cover more scripts than Matplotlib's
    "svg.hashsalt": "report",
}
# A left margin of so many inches is for labels. They may take this share of the width, and need a gap.
LABELLED_MARGIN, MOST_FOR_LABELS, BESIDE_LABELS = 1.0, 0.55, 0.2
OPEN_ROWS = 12
MOST_ROWS = 500


@dataclass(frozen=True)
class Figure:
    """One that could not be drawn has a `failure` in place of its `source`."""

    source: str
    description: str
    across: int
    failure: Note | None = None


@dataclass(frozen=True)
class TableBlock:
    """`rows` are shown and `more` are folded away; `left` marks the columns of text."""

    caption: str
    headers: Sequence[str]
    left: Sequence[bool]
    rows: Sequence[Sequence[str]]
    more: Sequence[Sequence[str]]
    omitted: int


Block = str | TableBlock | list[Figure]


def figure(
    plot: Callable[..., Any],
    *arguments: Any,
    description: str,
    across: int = 2,
    height: float = 2.8,
    margins: tuple[float, float, float, float] = (0.62, 0.12, 0.45, 0.3),
) -> Figure:
    """Draw a plot as an embedded image, one of `across` in a row.

    `margins` are left, right, bottom and top, in inches. Fixed margins halve the drawing time, so only the
    left one grows, for labels that need it.
    """
    width, (left, right, bottom, top) = PAGE / across, margins
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        canvas = Canvas((width, height))
        box = left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height
        image = io.BytesIO()
        try:
            plot(*arguments, ax=(ax := canvas.add_axes(box)))
            if left >= LABELLED_MARGIN:
                _make_room(ax, width)
            canvas.savefig(image, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
        except Exception as error:  # The audit is done, and is worth more than any picture of it.
            way_on = "Go by the report's tables, or by metrics.json."
            return Figure("", description, across, not_drawn(f"The plot '{description}'", error, way_on))
    return Figure(
        f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}", description, across
    )


def _make_room(ax: Axes, width: float) -> None:
    """Move the axes until the rows' labels fit in a figure so wide, and shrink the labels if they must."""
    labels = ax.get_yticklabels()
    widest = max((label.get_window_extent().width for label in labels), default=0) / ax.figure.dpi
    if widest > MOST_FOR_LABELS * width:
        ax.tick_params(axis="y", labelsize=float(labels[0].get_fontsize()) * MOST_FOR_LABELS * width / widest)
    box = ax.get_position()
    left = max(box.x0, min(widest / width, MOST_FOR_LABELS) + BESIDE_LABELS / width)
    ax.set_position((left, box.y0, box.x1 - left, box.height))


def map_figure(
    plot: Callable[..., Any], story: Story, *arguments: Any, description: str, square: bool = False
) -> Figure:
    """A figure as tall as the study area needs, or a square."""
    west, south, east, north = story.context.area.bounds
    height = 0.9 + 3.5 * (0.85 if square else min((north - south) / (east - west) + 0.07, 1.1))
    margins = (0.08, 0.08, 0.6, 0.3)
    return figure(plot, story, *arguments, description=description, height=height, margins=margins)


def table(
    caption: str,
    frame: pd.DataFrame,
    formats: Mapping[str, Callable[[Any], str]] | None = None,
    open_rows: int = OPEN_ROWS,
) -> TableBlock:
    """All columns of `frame`, under their titles. A long table shows its first rows and folds the rest."""
    part = frame[:MOST_ROWS]
    columns = [[(formats or {}).get(name, number)(value) for value in part[name]] for name in frame]
    rows = list(zip(*columns, strict=True))
    left = [not pd.api.types.is_numeric_dtype(frame[name]) for name in frame]
    split = len(rows) if len(rows) <= open_rows + 3 else open_rows
    headers = [column_title(name) for name in frame]
    return TableBlock(caption, headers, left, rows[:split], rows[split:], len(frame) - len(part))
