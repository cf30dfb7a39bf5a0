"""What the plots share: colours, axes, and labels that stay text."""

from collections.abc import Iterable
from difflib import get_close_matches

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullLocator

from geosynth import randomness
from geosynth.errors import InputError
from geosynth.randomness import some_rows
from geosynth.records import Array

REAL = "#222222"
SYNTHETIC = "#1f6fb2"
ALARM = "#c2410c"
GUIDE = "#8a8a8a"
FAINT = "#c8c8c8"
# Seen on black points and on a red intensity alike.
FRAME = "#00b7eb"
MOST_POINTS = 20_000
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


def titled(ax: Axes, title: str, x: str = "", y: str = "") -> Axes:
    # A fixed height spares Matplotlib a costly search for a free place.
    ax.set_title(literal(title, 56), loc="left", y=1)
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


def check_name(name: str, known: Iterable[str], what: str) -> None:
    known = list(dict.fromkeys(known))
    if name not in known:
        near = get_close_matches(str(name), known, 1)
        hint = f" Did you mean {near[0]!r}?" if near and what == "mark" else ""
        raise InputError(f"There is no {what} {name!r} in this audit.{hint}")
