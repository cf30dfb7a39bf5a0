"""How every chart and map looks, and how one becomes an image on the page."""

import base64
import io
import textwrap
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import LogLocator, NullLocator

from geosynth import randomness
from geosynth.errors import Note, not_drawn
from geosynth.randomness import some_rows
from geosynth.records import Array

# Colours, axes, and labels that stay text.

REAL = "#222222"
SYNTHETIC = "#1f6fb2"
ALARM = "#c2410c"
GUIDE = "#8a8a8a"
FAINT = "#c8c8c8"
# Seen on black points and on a red intensity alike.
FRAME = "#00b7eb"
MOST_POINTS = 20_000
MOST_TITLE_LINES = 3
# A logarithmic axis whose ends are so many times apart is marked at the powers of ten only.
WIDE_RANGE = 50


def axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4)) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object, most: int = 44) -> str:
    """One line of at most `most` characters, which Matplotlib will not read as mathematics."""
    line = "".join(character if character.isprintable() else " " for character in str(text))
    if len(line) > most:
        line = f"{line[: most // 2 - 1]}…{line[-(most // 2) :]}"
    return line.replace("$", r"\$")


def titled(ax: Axes, title: str | Sequence[str], x: str = "", y: str = "", width: int = 56) -> Axes:
    """The title, or each of its parts, runs on over lines of `width` characters. Only a third is cut."""
    lines = []
    for part in [title] if isinstance(title, str) else title:
        wrapped = textwrap.wrap(part, width)
        lines += [*wrapped[: MOST_TITLE_LINES - 1], " ".join(wrapped[MOST_TITLE_LINES - 1 :])]
    # A fixed height spares Matplotlib a costly search for a free place.
    ax.set_title("\n".join(literal(line, width) for line in lines if line), loc="left", y=1)
    ax.set(xlabel=literal(x, 60), ylabel=literal(y, 60))
    return ax


def label_rows(ax: Axes, names: Iterable[object], most: int = 36) -> None:
    labels = [literal(name, most) for name in names]
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def log_axis(ax: Axes, side: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers. Call it once the data are drawn."""
    ax.set(**{f"{side}scale": "log"})
    axis = ax.xaxis if side == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > WIDE_RANGE * low else (1, 2, 5)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:,.10g}")


def as_percent(axis: Axis) -> None:
    axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def legend_below(ax: Axes) -> None:
    """Under the x label, where it covers no row."""
    ax.legend(
        loc="upper right", bbox_to_anchor=(1, 0), borderaxespad=0, borderpad=2.6, ncols=3, frameon=False
    )


def shown(rows: int) -> Array:
    """The rows to draw: more than this would only be ink on ink."""
    return some_rows(rows, MOST_POINTS, randomness.fixed())


# A plot as an embedded image.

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
# The inches that a title takes: for each line, and besides.
TITLE_LINE, TITLE_GAP = 0.145, 0.1


@dataclass(frozen=True)
class Figure:
    """One that could not be drawn has a `failure` in place of its `source`."""

    source: str
    description: str
    across: int
    failure: Note | None = None


def figure(
    plot: Callable[..., Any],
    *arguments: Any,
    description: str,
    across: int = 2,
    height: float = 2.8,
    margins: tuple[float, float, float, float] = (0.62, 0.25, 0.45, 0.3),
) -> Figure:
    """Draw a plot as an embedded image, one of `across` in a row.

    `margins` are left, right, bottom and top, in inches. Fixed margins halve the drawing time, so only two
    grow: the left for labels, and the top for a title. The right holds half of a label on the axis's end.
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
            if (lack := TITLE_LINE * (ax.get_title("left").count("\n") + 1) + TITLE_GAP - top) > 0:
                ax.set_position(np.subtract(ax.get_position(original=True).bounds, (0, 0, 0, lack / height)))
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
