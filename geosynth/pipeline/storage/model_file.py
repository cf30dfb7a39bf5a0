"""The model file, and the table that maps the names in it to today's classes.

To rename a class or a field, change only its side of the table. To add or remove a field, or to change what a
stored array means, raise FORMAT_VERSION and add a migration. Tests open a stored file of every version.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from geosynth import __version__
from geosynth.errors import InputError, Note, enough_memory
from geosynth.guarantee import Entry, Guarantee
from geosynth.inference.chains import ChainLength
from geosynth.inference.convergence import Convergence
from geosynth.io.archive import Stored, build, read_archive, write_archive
from geosynth.marks.schema import Categorical, Marks, Numeric, Time
from geosynth.methods.default.mesh_intensity import MeshIntensity
from geosynth.methods.fields.field_draws import FieldDraws
from geosynth.methods.paper.basis import KnotSurfaces
from geosynth.methods.paper.knot_intensity import KnotIntensity
from geosynth.methods.paper.parametric_marks import GaussianMark, PoissonMark
from geosynth.methods.private.answers import Histogram, MeasuredMarks, NoisyTable, Variable
from geosynth.methods.private.axes import Intervals, LabelSets
from geosynth.methods.private.modelling.fine_detail import FineDetail
from geosynth.methods.private.modelling.private_process import PrivateProcess
from geosynth.methods.rules.constraints import Order, Pairs, Range
from geosynth.methods.rules.derived import Bands, Territories
from geosynth.methods.rules.rulebook import RuleBook
from geosynth.methods.shared.coding import Coding
from geosynth.methods.shared.groups import Groups
from geosynth.methods.shared.microscale import Microscale
from geosynth.methods.shared.partial import Kept
from geosynth.methods.shared.process import Process
from geosynth.methods.shared.region import Region
from geosynth.methods.shared.sequence import MarkSequence, Step
from geosynth.methods.shared.specification import MarkSpecification, Specification
from geosynth.methods.timing.bursts import Bursts
from geosynth.methods.timing.calendar import Calendar
from geosynth.methods.timing.clock import Clock
from geosynth.methods.timing.date_draws import DateDraws
from geosynth.methods.timing.links import Link
from geosynth.methods.timing.outbreaks import Outbreaks
from geosynth.methods.timing.timeline import Timeline
from geosynth.pipeline.fitted import ExactPlaces, Fitted
from geosynth.pipeline.storage.migrations import MIGRATIONS
from geosynth.pipeline.storage.soundness import check_fitted
from geosynth.protection.bins import Bins
from geosynth.space.layers import Places
from geosynth.space.projection import Projection
from geosynth.support.cells import CellSites
from geosynth.support.domain import Domain
from geosynth.support.interface import Sites
from geosynth.support.mesh import Mesh
from geosynth.support.point_sites import PointSites
from geosynth.support.street_sites import Offsets, StreetSites

FORMAT = "geosynth model"
FORMAT_VERSION = 3


class _StoredSites(Stored):
    """Points are stored as cells without size."""

    def take_apart(self, value: Sites) -> dict[str, Any]:
        if isinstance(value, PointSites):
            size, corners, owner = np.zeros_like(value.xy), np.empty((0, 3, 2)), np.empty(0, int)
            value = CellSites(value.xy, value.weight, value.covariates, size, corners, owner)
        return super().take_apart(value)

    def put_together(self, record: dict[str, Any]) -> Any:
        points = build(PointSites, {field: record[field] for field in ("xy", "weight", "covariates")})
        as_points = self.take_apart(points)
        # Streets that reach everywhere leave no land, and that is no set of points.
        if len(points) and all(np.array_equal(record[field], value) for field, value in as_points.items()):
            return points
        return build(CellSites, record)


# The name in the file: its class, its fields in the file, and the attributes that are called otherwise.
STORED = {
    "Fitted": Stored(
        Fitted,
        "process kept marks projection area outline places exact facts notes settings breaches",
        outline="public_area",
    ),
    "Exact": Stored(ExactPlaces, "keys source_xy"),
    "Kept": Stored(Kept, "table xy region site"),
    "Note": Stored(Note, "text warning danger"),
    "Projection": Stored(Projection, "crs_wkt metric_wkt"),
    "Places": Stored(Places, "labels geometries"),
    "Marks": Stored(Marks, "categorical numeric"),
    "Categorical": Stored(Categorical, "name levels labels ordered dtype period column codes_of"),
    "Numeric": Stored(Numeric, "name integer decimals missing dtype column"),
    "Time": Stored(Time, "name integer decimals missing dtype column step form"),
    "Process": Stored(Process, "specification outline regions masses", outline="sequence"),
    "Specification": Stored(
        Specification,
        "marks impossible census finest kept location_kept "
        "method knots spatial_range smoothness independent replace detail effort rules on_streets sources "
        "epsilon delta person_cap",
        effort="length",
    ),
    "MarkSpecification": Stored(
        MarkSpecification, "name levels ordered decimals family bounds time step first_days"
    ),
    "Effort": Stored(ChainLength, "draws thin patience"),
    "Outline": Stored(MarkSequence, "groups steps impossible rules timeline"),
    "Groups": Stored(Groups, "columns levels codes counts"),
    "Step": Stored(Step, "column coding family bounds"),
    "Coding": Stored(Coding, "pieces counts classes scores apart", pieces="bins"),
    "Pieces": Stored(Bins, "low high step whole decimals"),
    "Region": Stored(
        Region,
        "ground groups intensity classes parametric texture dates hours",
        ground="domain",
        texture="microscale",
    ),
    "Ground": Stored(Domain, "sites nodes blend geography", nodes="mesh"),
    "Sites": _StoredSites(Sites, "xy weight covariates size corners owner"),
    "StreetSites": Stored(StreetSites, "xy weight covariates half room offsets land"),
    "Offsets": Stored(Offsets, "shape rate"),
    "Nodes": Stored(Mesh, "xy side"),
    "MeshIntensity": Stored(MeshIntensity, "total split"),
    "Draws": Stored(FieldDraws, "effects fields loadings parameters convergence"),
    "Texture": Stored(Microscale, "scales shared own"),
    "Convergence": Stored(Convergence, "quantities draws rhat_median rhat_max ess_median ess_min"),
    "KnotIntensity": Stored(KnotIntensity, "surfaces convergence"),
    "GaussianMark": Stored(GaussianMark, "surfaces noise field_variance centre scale bounds convergence"),
    "PoissonMark": Stored(PoissonMark, "surfaces centre scale bounds convergence"),
    "Surfaces": Stored(KnotSurfaces, "knots smoothness ranges weights"),
    "RuleBook": Stored(RuleBook, "derived constraints leanings"),
    "Order": Stored(Order, "lower upper strict margin by_day"),
    "Range": Stored(Range, "label number low high known missing by_day slips"),
    "Pairs": Stored(Pairs, "first second possible nested slips"),
    "Bands": Stored(Bands, "column source part edges outputs without_source without_counts"),
    "Territories": Stored(Territories, "column posts labels"),
    "Timeline": Stored(Timeline, "links main_is_real calendar clocks"),
    "Link": Stored(Link, "column base unit dated low high weekdays first_days"),
    "Calendar": Stored(Calendar, "days weights starts daily"),
    "Clock": Stored(Clock, "column piles counts by_roundness"),
    "DateDraws": Stored(DateDraws, "stretch month weekday outbreaks bursts"),
    "Outbreaks": Stored(Outbreaks, "discs column level first stop odds thinning"),
    "Bursts": Stored(Bursts, "reach width chance"),
    "PrivateProcess": Stored(
        PrivateProcess,
        "specification regions records variables regressions detail guarantee",
        guarantee="promise",
    ),
    "Guarantee": Stored(Guarantee, "epsilon delta person_cap ledger strict"),
    "Entry": Stored(Entry, "query cells sensitivity scale epsilon delta threshold"),
    "MeasuredMarks": Stored(MeasuredMarks, "categorical numeric other histograms ledger strict"),
    "Histogram": Stored(Histogram, "bins tables"),
    "NoisyTable": Stored(NoisyTable, "counts scale worth parent row_of"),
    "Variable": Stored(Variable, "name classes scores"),
    "LabelSets": Stored(LabelSets, "columns codes"),
    "Intervals": Stored(Intervals, "column part unit low high missing base"),
    "FineDetail": Stored(FineDetail, "cell_of shape"),
}


def save(path: Path, content: Any) -> None:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    write_archive(path, header, content, STORED)


def load(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"The model file does not exist: {path}. Check the path.")
    try:
        with enough_memory():
            content = read_archive(path, partial(_current, path=path), STORED)
            if isinstance(content, Fitted):
                check_fitted(content)
            return content
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path} may not be read. Close it elsewhere, or check its rights.") from None
    except Exception:
        # zipfile, zlib, NumPy, GEOS and PROJ each have their own exceptions for bad bytes.
        raise InputError(
            f"{path} is not a geosynth model, or is damaged. Copy it again, or make one with `geosynth fit`."
        ) from None


def _current(tree: dict[str, Any], path: Path) -> Any:
    if tree["format"] != FORMAT:
        raise ValueError("another format")
    if tree["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} was written by a newer geosynth ({tree['written_by']}). Upgrade to open it."
        )
    content = tree["content"]
    for version in range(tree["format_version"], FORMAT_VERSION):
        content = MIGRATIONS[version](content)
    return content
