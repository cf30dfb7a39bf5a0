"""The maps, in metres and with scale bars. Like the charts, each takes `ax=None` and returns its axes."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, PowerNorm
from matplotlib.patches import Circle as Ring
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path
from matplotlib.text import Annotation
from matplotlib.transforms import Transform
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from geosynth import randomness
from geosynth.audit.context import CEILINGS
from geosynth.audit.findings.base import Variables
from geosynth.audit.findings.compare import ANALYSED_RECORDS, INVENTED, KEPT, LOST
from geosynth.audit.findings.spatial import KernelMap
from geosynth.audit.groups import ALL, NamedGroups, grouping
from geosynth.audit.risk.membership import WARNING_AUC
from geosynth.audit.risk.type_s_a import TYPE_S_A, over_ceiling
from geosynth.audit.statistics import rounded, share, some_records
from geosynth.audit.utility.counts import WHOLE, ZONES_LAYER
from geosynth.errors import InputError, counted
from geosynth.io.write import styles
from geosynth.randomness import some_rows
from geosynth.records import Array, Records
from geosynth.report import Report
from geosynth.report.charts import MOST_FINDINGS
from geosynth.report.figures import (
    ALARM,
    FAINT,
    FRAME,
    GUIDE,
    MOST_POINTS,
    REAL,
    SYNTHETIC,
    axes,
    shown,
    titled,
)
from geosynth.report.naming import choose
from geosynth.report.wording import check_name, distance

HEAT = ListedColormap(colormaps["YlOrRd"](np.linspace(0, 0.8, 256)))
RISK = ListedColormap(colormaps["magma_r"](np.linspace(0.08, 0.95, 256)))
# Where on its scale of colours an intensity gets a contour line.
CONTOURS = (0.45, 0.7, 0.9)
# The colours span at least this much AUC, so that chance differences do not look like a pattern.
LEAST_EXPOSURE_RANGE = 0.05
# A close-up holds about so many records, or this share of them if that is fewer. Its side lies between
# these shares of the study area's.
CLOSE_UP_RECORDS, CLOSE_UP_SHARE, CLOSE_UP_SIDES = 600, 0.25, (0.01, 0.33)
CLOSE_UP_TRIES = 300
REAL_RECORDS, SYNTHETIC_RECORDS, INTENSITY = "Real", "Synthetic", "Fitted intensity"
# West, south, east and north.
Box = tuple[float, float, float, float]


# The records and the fitted intensity.


def real_map(report: Report, group: str = ALL, ax: Axes | None = None) -> Axes:
    """The real records, or one group's, over the intensity of all groups."""
    return _points(report, report.real, REAL_RECORDS, group, ax)


def synthetic_map(report: Report, group: str = ALL, ax: Axes | None = None) -> Axes:
    """One replicate, or one group of it, over the intensity of all groups."""
    return _points(report, report.synthetic, SYNTHETIC_RECORDS, group, ax)


def _points(report: Report, records: Records, title: str, group: str, ax: Axes | None) -> Axes:
    xy = records.xy if group == ALL else records.xy[_in_group(report, records, group)]
    title = _title(title, len(xy)) + f": {group}" * (group != ALL)
    ax = surface_map(report.context.area, report.surface, title, ax, report.context.linked)
    _dots(ax, xy, REAL)
    if ax.images:
        _contours(ax, ax.images[0])
    return ax


def _in_group(report: Report, records: Records, name: str) -> Array:
    """The rows of a label, of a combination of all labels or, in a wide table, of a pair."""
    codes, categorical = report.real.codes, report.context.categorical
    combinations = NamedGroups(codes, categorical)
    kinds = combinations, grouping(combinations, codes, categorical)
    named = {groups.name(group): (groups, group) for groups in kinds for group in range(len(groups))}
    labels = {
        f"{mark} = {label}": (column, code)
        for column, (mark, own) in enumerate(categorical.items())
        for code, label in enumerate(own)
    }
    if (name := choose(name, "group", labels, named)) not in named:
        column, code = labels[name]
        return np.flatnonzero(records.codes[:, column] == code)
    groups, group = named[name]
    return groups.members(records.codes)[group]


def _contours(ax: Axes, image: Any) -> None:
    """Points hide the intensity's colours where they crowd, so its contour lines go over them."""
    values, levels = image.get_array(), image.norm.inverse(np.array(CONTOURS))
    if min(values.shape) > 1:
        colours, extent = HEAT(CONTOURS), image.get_extent()
        ax.contour(values, levels, colors=colours, linewidths=0.8, extent=extent, origin="upper", zorder=3)


def overview(report: Report, layer: str, ax: Axes | None = None) -> Axes:
    """The whole area with one layer, so that none hides another, and a square around the close-up."""
    if layer == INTENSITY:
        ax = surface_map(report.context.area, report.surface, layer, ax, report.context.linked)
    else:
        xy = _places(report, layer)
        ax = surface_map(report.context.area, None, _title(layer, len(xy)), ax)
        _dots(ax, xy, REAL)
    west, south, east, north = busiest_part(report)
    ax.add_artist(
        Rectangle((west, south), east - west, north - south, fill=False, ec=FRAME, lw=1.4, zorder=3)
    )
    return ax


def close_up(report: Report, layer: str, ax: Axes | None = None) -> Axes:
    """One layer in the busiest part of the map."""
    ax, box = axes(ax, (6, 6)), busiest_part(report)
    if layer == INTENSITY:
        _intensity(ax, report.surface and _cropped(*report.surface, box), report.context.linked)
    else:
        xy = _places(report, layer)
        xy = xy[((box[:2] <= xy) & (xy <= box[2:])).all(axis=1)]
        layer = _title(layer, len(xy))
        _dots(ax, xy, REAL)
    _outlined(ax, shapely.box(*box))
    _outline(ax, shapely.intersection(report.context.area.boundary, shapely.box(*box)))
    for image in ax.images:
        image.set_clip_path(Rectangle(box[:2], *np.subtract(box[2:], box[:2]), transform=ax.transData))
    return titled(ax, f"Close-up: {layer[0].lower()}{layer[1:]}")


def _places(report: Report, layer: str) -> Array:
    return (report.real if layer == REAL_RECORDS else report.synthetic).xy


def busiest_part(report: Report) -> Box:
    """The smallest square around a real record that holds a close-up's worth of them."""
    xy, rng = report.real.xy, randomness.fixed()
    sample = xy[shown(len(xy))]
    held = min(CLOSE_UP_RECORDS / len(xy), CLOSE_UP_SHARE) * len(sample)
    centres = sample[some_rows(len(sample), CLOSE_UP_TRIES, rng)]
    reach = KDTree(sample).query(centres, k=[int(np.ceil(held))], p=np.inf)[0][:, 0]
    x, y = centres[reach.argmin()]
    half = np.clip(2 * reach.min() / report.context.extent, *CLOSE_UP_SIDES) * report.context.extent / 2
    return x - half, y - half, x + half, y + half


def _cropped(values: Array, extent: Sequence[float], box: Box) -> tuple[Array, Sequence[float]]:
    """The pixels that touch the box."""
    west, east, south, north = extent
    xs, ys = np.linspace(west, east, values.shape[1] + 1), np.linspace(north, south, len(values) + 1)
    columns = np.flatnonzero((xs[1:] > box[0]) & (xs[:-1] < box[2]))
    rows = np.flatnonzero((ys[1:] < box[3]) & (ys[:-1] > box[1]))
    if not (len(rows) and len(columns)):
        return values, extent
    return values[np.ix_(rows, columns)], (xs[columns[0]], xs[columns[-1] + 1], ys[rows[-1] + 1], ys[rows[0]])


def surface_map(
    area: Any,
    surface: tuple[Array, Sequence[float]] | None,
    title: str = "",
    ax: Axes | None = None,
    linked: str = "",
) -> Axes:
    """The study area, and on it an intensity given as in `Report.surface`. It is of units if `linked`."""
    ax = axes(ax, (6, 6))
    _intensity(ax, surface, linked)
    _outlined(ax, area)
    return titled(ax, title)


def _intensity(ax: Axes, surface: tuple[Array, Sequence[float]] | None, linked: str) -> None:
    if surface is not None and np.isfinite(surface[0]).any():
        values, (west, east, south, north) = surface
        every = max(max(values.shape) // 700, 1)
        top = np.nanquantile(values, 0.998) or np.nanmax(values) or 1
        extent, norm = (west, east, south, north), PowerNorm(0.5, 0, top)
        image = ax.imshow(values[::every, ::every], HEAT, norm, extent=extent, origin="upper")
        _colour_bar(ax, image, "Units per km²" if linked else "Records per km²", "max")


def _title(layer: str, records: int) -> str:
    return f"{layer}, {f'{MOST_POINTS:,} of ' * (records > MOST_POINTS)}{counted(records, 'record')}"


# Risk, and findings.

PIXELS = 300
# The colours of a relative-risk map run from one over this to this.
RISK_RANGE = 3
# A cluster is drawn at least this share of the map wide, so that it can be seen.
LEAST_RING = 0.012


def risk_map(report: Report, kind: str = "type_s", ax: Axes | None = None) -> Axes:
    """Each real record's pooled "type_s" or "type_a" risk, or its "membership" exposure.

    The highest lie on top, and breaches are ringed.
    """
    check_name(kind, CEILINGS, "risk")
    audit, local = report.audit, kind in TYPE_S_A
    column = audit.risk[f"{kind}_pooled" if local else "membership_exposure"]
    if not local and column.isna().all():
        raise InputError("Membership was not measured, as there was no hold-out.")
    ax, risk = axes(ax, (6, 6)), column.fillna(0).to_numpy()
    over = over_ceiling(audit.risk, {name: limit for name, limit in audit.ceilings.items() if name == kind})
    # Thinning must not hide the records that the map is for.
    rows = np.union1d(shown(len(risk)), np.argsort(-risk - over)[:2000])
    rows = rows[np.argsort(risk[rows], kind="stable")]
    top = max(np.quantile(risk, 0.995), risk[over].max(initial=0), 0.01 if local else WARNING_AUC)
    least = 0 if local else min(risk.min(), top - LEAST_EXPOSURE_RANGE)
    (x, y), size = report.real.xy[rows].T, 3 * _dot_size(len(rows))
    drawn = ax.scatter(x, y, s=size, c=risk[rows], cmap=RISK, vmin=least, vmax=top, lw=0, rasterized=True)
    if over.any():
        ringed = report.real.xy[rows[over[rows]]]
        ax.plot(*ringed.T, "o", ms=9, mfc="none", mec=ALARM, mew=0.6, rasterized=True)
    _outlined(ax, report.context.area)
    label = "Risk on all replicates" if local else "Right picks; 0.5 is a guess"
    _colour_bar(ax, drawn, label, "max" if risk.max() > top else "neither")
    return titled(ax, f"{CEILINGS[kind]} risk" + "; ringed: over the ceiling" * bool(over.any()))


def relative_risk(report: Report, label: str, synthetic: bool = False, ax: Axes | None = None) -> Axes:
    """A label's relative-risk map, from the real records or from one replicate, smoothed alike."""
    labels = {one.name: one for one in Variables.of(report.real, report.context).labels}
    label = choose(label, "label", labels)
    rng, area = randomness.fixed(), report.context.area
    real = some_records(report.real, ANALYSED_RECORDS, rng)
    surface = KernelMap(real.xy, rng)
    records = some_records(report.synthetic, ANALYSED_RECORDS, rng) if synthetic else real
    cell, cases = surface.cells(records.xy), labels[label].holds(records)
    risk = share(surface.smoothed(cell, cases), surface.smoothed(cell) * cases.mean())
    west, south, east, north = area.bounds
    x, y = np.meshgrid(np.linspace(west, east, PIXELS), np.linspace(south, north, PIXELS))
    image, inside = np.full(x.shape, np.nan), shapely.contains_xy(area, x, y)
    image[inside] = risk[surface.cells(np.column_stack([x[inside], y[inside]]))]
    title = f"{'Synthetic' if synthetic else 'Real'}: {label}"
    return ratio_map(area, image, (west, east, south, north), title, None, ax)


def ratio_map(
    area: Any, ratio: Array, extent: Box, title: str, exceedance: Array | None, ax: Axes | None = None
) -> Axes:
    """A relative risk, with lines around where it is surely over or under 1. Rows run from the south."""
    ax, scale = axes(ax, (6, 6)), LogNorm(1 / RISK_RANGE, RISK_RANGE)
    drawn = ax.imshow(ratio.clip(min=1 / RISK_RANGE), "RdBu_r", scale, extent=extent, origin="lower")
    label = "Relative risk"
    if exceedance is not None and min(exceedance.shape) > 1:
        lines: dict[str, Any] = {"colors": REAL, "linewidths": 0.7, "linestyles": ["dashed", "solid"]}
        ax.contour(exceedance, [1 - styles.SURE, styles.SURE], extent=extent, origin="lower", **lines)
        label += f"\nLines: {styles.SURE:.0%} sure"
    _colour_bar(ax, drawn, label, "both", ticks=(0.5, 1, 2))
    _outlined(ax, area)
    return titled(ax, title)


def differences(report: Report, by_zone: bool = False, ax: Axes | None = None) -> Axes:
    """Synthetic minus real in standard errors, by square or by zone. Those that are off are outlined."""
    ax, counts, zones = axes(ax, (6, 6)), report.audit.counts, report.context.zones
    colours = ListedColormap(styles.DIFFERENCE_COLOURS)
    scale = BoundaryNorm(styles.DIFFERENCE_BREAKS, colours.N, extend="both")
    drawn: Any
    if by_zone and zones is not None:
        rows = counts.zones[(counts.zones.layer == ZONES_LAYER) & (counts.zones.period == WHOLE)]
        shapes = shapely.simplify(np.array(zones[1], object), report.context.extent / 1500)
        drawn = PathCollection(
            _paths(shapes), array=rows.difference, cmap=colours, norm=scale, ec=FAINT, lw=0.4
        )
        ax.add_collection(drawn).set_rasterized(True)
    else:
        rows, shapes = counts.cells, counts.squares
        west, south, east, north = shapely.total_bounds(shapes)
        image = np.full(np.rint(np.array([north - south, east - west]) / counts.cell).astype(int), np.nan)
        image[tuple(((rows[["y", "x"]] - [south, west]) // counts.cell).to_numpy(int).T)] = rows.difference
        drawn = ax.imshow(
            image, colours, scale, interpolation="nearest", extent=(west, east, south, north), origin="lower"
        )
    wrong = _paths(shapes[rows.off.to_numpy(bool)])
    ax.add_collection(PathCollection(wrong, fc="none", ec=REAL, lw=0.7, rasterized=True))
    _outlined(ax, report.context.area)
    _colour_bar(ax, drawn, "Standard errors", "both", ticks=styles.DIFFERENCE_BREAKS)
    where = "zone" if by_zone else f"square of {distance(counts.cell)}"
    return titled(ax, f"Synthetic minus real, by {where}" + "; outlined: off" * bool(wrong))


def _paths(polygons: Array) -> list[Path]:
    """Holes wind the other way, or they would be filled."""
    return [_path(shapely.get_rings(shapely.get_parts(one))) for one in shapely.orient_polygons(polygons)]


def cluster_map(report: Report, ax: Axes | None = None) -> Axes:
    """The worst of the clusters that are not kept, numbered as in the table, over the real records."""
    ax, table = axes(ax, (6, 6)), report.audit.findings.table
    _dots(ax, report.real.xy, FAINT)
    for row in table[table.radius.notna() & (table.status != KEPT)][:MOST_FINDINGS].itertuples():
        colour = ALARM if row.status in (LOST, INVENTED) else SYNTHETIC
        radius = max(row.radius, LEAST_RING * report.context.extent)
        ax.add_artist(Ring((row.x, row.y), radius, fill=False, color=colour, lw=1.1, zorder=3))
        beside = row.x + 0.75 * radius, row.y + 0.75 * radius
        ax.annotate(str(row.Index + 1), beside, color=colour, weight="bold")
    _outlined(ax, report.context.area)
    return titled(ax, "Clusters not kept; orange: lost or invented")


# What every map has.


def _dots(ax: Axes, xy: Array, colour: str) -> None:
    rows = shown(len(xy))
    ax.plot(
        *xy[rows].T, "o", ms=np.sqrt(_dot_size(len(rows))), mew=0, color=colour, alpha=0.7, rasterized=True
    )


def _dot_size(points: int) -> float:
    return float(np.clip(7000 / max(points, 1), 0.5, 12))


def _outlined(ax: Axes, area: Any) -> None:
    """The outline, and under it a scale bar of a round length."""
    west, south, east, north = area.bounds
    side = max(east - west, north - south)
    _outline(ax, shapely.simplify(area, side / 1500).boundary)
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


def _outline(ax: Axes, lines: Any) -> None:
    if len(outline := _path(shapely.get_parts(lines))):
        ax.add_artist(PathPatch(outline, fill=False, edgecolor=GUIDE, linewidth=0.6, zorder=1.5))


def _path(lines: Array) -> Path:
    return Path.make_compound_path(*(Path(shapely.get_coordinates(line)) for line in lines if line.length))


def _colour_bar(ax: Axes, drawn: Any, label: str, extend: str, ticks: Sequence[float] = ()) -> None:
    place = ax.inset_axes((0.45, -0.035, 0.5, 0.025))
    bar = ax.figure.colorbar(drawn, cax=place, orientation="horizontal", extend=extend, label=label)
    bar.minorticks_off()
    bar.set_ticks(ticks or [rounded(value, 2) for value in drawn.norm.inverse(np.array([0, 0.45, 0.9]))])
    bar.ax.xaxis.set_major_formatter("{x:,g}")


# Maps are drawn in metres. For a user, who will lay layers over them, they are shown in the points' CRS.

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
