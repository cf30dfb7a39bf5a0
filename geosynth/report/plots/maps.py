"""Maps in metres, with scale bars."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from geosynth.audit.combinations import ALL, NamedGroups
from geosynth.audit.context import CEILINGS, rounded
from geosynth.audit.risk.ratios import KINDS, over_ceiling
from geosynth.audit.verdict import NOTABLE_AUC
from geosynth.errors import InputError
from geosynth.records import Array, Records
from geosynth.report.plots.style import ALARM, GUIDE, REAL, axes, check_name, shown, titled
from geosynth.report.story import Story
from geosynth.report.wording import distance

HEAT = ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.8, 256)))
RISK = ListedColormap(colormaps["magma_r"](np.linspace(0.08, 0.95, 256)))
# The colours span at least this much AUC, so that chance differences do not look like a pattern.
LEAST_EXPOSURE_RANGE = 0.05


def real_map(story: Story, group: str = ALL, ax: Axes | None = None) -> Axes:
    """The real records, or one group's, over the intensity of all groups."""
    return _points(story, story.real, "Real", group, ax)


def synthetic_map(story: Story, group: str = ALL, ax: Axes | None = None) -> Axes:
    """One replicate, or one group of it, over the intensity of all groups."""
    return _points(story, story.synthetic, "Synthetic", group, ax)


def risk_map(story: Story, kind: str = "type_s", ax: Axes | None = None) -> Axes:
    """Each real record's pooled "type_s" or "type_a" risk, or its "membership" exposure.

    The highest lie on top, and breaches are ringed.
    """
    check_name(kind, CEILINGS, "risk")
    found, local = story.findings, kind in KINDS
    column = found.risk[f"{kind}_pooled" if local else "membership_exposure"]
    if not local and column.isna().all():
        raise InputError("Membership was not measured, as there was no hold-out.")
    ax, risk = axes(ax, (6, 6)), column.fillna(0).to_numpy()
    over = over_ceiling(found.risk, {name: limit for name, limit in found.ceilings.items() if name == kind})
    # Thinning must not hide the records that the map is for.
    rows = np.union1d(shown(len(risk)), np.argsort(-risk - over)[:2000])
    rows = rows[np.argsort(risk[rows], kind="stable")]
    top = max(np.quantile(risk, 0.995), risk[over].max(initial=0), 0.01 if local else NOTABLE_AUC)
    least = 0 if local else min(risk.min(), top - LEAST_EXPOSURE_RANGE)
    (x, y), size = story.real.xy[rows].T, 3 * _dot(len(rows))
    dots = ax.scatter(x, y, s=size, c=risk[rows], cmap=RISK, vmin=least, vmax=top, lw=0, rasterized=True)
    if over.any():
        ringed = story.real.xy[rows[over[rows]]]
        ax.plot(*ringed.T, "o", ms=9, mfc="none", mec=ALARM, mew=0.6, rasterized=True)
    _frame(ax, story.context.area)
    label = "Risk on all replicates" if local else "Right picks; 0.5 is a guess"
    _colour_bar(ax, dots, label, "max" if risk.max() > top else "neither")
    return titled(ax, f"{CEILINGS[kind]} risk" + "; ringed: over the ceiling" * bool(over.any()))


def surface_map(
    area: Any, surface: tuple[Array, Sequence[float]] | None, title: str = "", ax: Axes | None = None
) -> Axes:
    """The study area, and on it an intensity given as in `Story.surface`."""
    ax = axes(ax, (6, 6))
    if surface is not None and np.isfinite(surface[0]).any():
        values, (west, east, south, north) = surface
        every = max(max(values.shape) // 700, 1)
        top = np.nanquantile(values, 0.998) or np.nanmax(values) or 1
        extent, norm = (west, east, south, north), PowerNorm(0.5, 0, top)
        image = ax.imshow(values[::every, ::every], HEAT, norm, extent=extent, origin="upper")
        _colour_bar(ax, image, "Records per km²", "max")
    _frame(ax, area)
    return titled(ax, title)


def _points(story: Story, records: Records, title: str, group: str, ax: Axes | None) -> Axes:
    xy = records.xy if group == ALL else records.xy[_in_group(story, records, group)]
    rows = shown(len(xy))
    some = f"{len(rows):,} of " * (len(rows) < len(xy))
    title = f"{title}, {some}{len(xy):,} records" + f": {group}" * (group != ALL)
    ax = surface_map(story.context.area, story.surface, title, ax)
    ax.plot(*xy[rows].T, "o", ms=np.sqrt(_dot(len(rows))), mew=0, color=REAL, alpha=0.7, rasterized=True)
    return ax


def _in_group(story: Story, records: Records, name: str) -> Array:
    groups = NamedGroups(story.real.codes, story.context.categorical)
    names = [groups.name(group) for group in range(len(groups))]
    check_name(name, names, "group")
    return groups.find(records.codes) == names.index(name)


def _dot(points: int) -> float:
    return float(np.clip(7000 / max(points, 1), 0.5, 12))


def _frame(ax: Axes, area: Any) -> None:
    """The outline, and under it a scale bar of a round length."""
    west, south, east, north = area.bounds
    side = max(east - west, north - south)
    rings = shapely.get_rings(shapely.get_parts(shapely.simplify(area, side / 1500)))
    outline = Path.make_compound_path(*(Path(shapely.get_coordinates(ring)) for ring in rings))
    ax.add_artist(PathPatch(outline, fill=False, edgecolor=GUIDE, linewidth=0.6, zorder=1.5))
    power = 10 ** np.floor(np.log10(side / 4))
    length = max(step * power for step in (1, 2, 5) if step * power <= side / 4 * (1 + 1e-9))
    # However narrow the area, the frame leaves room for the bar and the colour scale.
    spare = max(0.7 * side - (east - west), 0) / 2
    left, right, level = west - spare, east + spare, south - side / 25
    ax.plot([left, left + length], [level, level], color=REAL, lw=2.5, solid_capstyle="butt")
    ax.annotate(distance(length), (left + length, level), (4, 0), textcoords="offset points", va="center")
    margin = side / 50
    ax.set(xlim=(left - margin, right + margin), ylim=(level - margin, north + margin), aspect="equal")
    ax.set_axis_off()


def _colour_bar(ax: Axes, drawn: Any, label: str, extend: str) -> None:
    place = ax.inset_axes((0.45, -0.035, 0.5, 0.025))
    bar = ax.figure.colorbar(drawn, cax=place, orientation="horizontal", extend=extend, label=label)
    bar.set_ticks([rounded(value, 2) for value in drawn.norm.inverse(np.array([0, 0.45, 0.9]))])
    bar.ax.xaxis.set_major_formatter("{x:,g}")
