"""The model file, and the table that maps the names in it to today's classes.

To rename a class or a field, change only its side of the table. To add or remove a field, or to change what a
stored array means, raise FORMAT_VERSION and add a migration. Tests open a stored file of every version.
"""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from geosynth import __version__
from geosynth.errors import InputError, Note, enough_memory
from geosynth.geo.layers import Places
from geosynth.geo.projection import Projection
from geosynth.geo.streets.support import Offsets, StreetSites
from geosynth.geo.support.base import PointSites, Sites
from geosynth.geo.support.cells import CellSites
from geosynth.geo.support.domain import Domain
from geosynth.geo.support.mesh import Mesh
from geosynth.geo.zones import Sheet
from geosynth.guarantee import Entry, Guarantee
from geosynth.io.archive import Stored, build, read_archive, write_archive
from geosynth.marks.schema import Categorical, Marks, Numeric, Time
from geosynth.model.fields.terms import FieldDraws
from geosynth.model.knots.basis import KnotSurfaces
from geosynth.model.knots.intensity import KnotIntensity
from geosynth.model.knots.marks import GaussianMark, PoissonMark
from geosynth.model.locations.intensity import MeshIntensity
from geosynth.model.locations.microscale import Microscale
from geosynth.model.locations.zones import ZoneTable
from geosynth.model.marks.coding import Coding
from geosynth.model.marks.design import Design, Factors
from geosynth.model.marks.groups import Groups
from geosynth.model.marks.sequence import MarkSequence, Step
from geosynth.model.mcmc.chains import ChainLength, Convergence
from geosynth.model.partial import Kept
from geosynth.model.process import PointProcess
from geosynth.model.region import LaterMarks, Region
from geosynth.model.rules.by_label import Pairs, Range
from geosynth.model.rules.condition import Condition
from geosynth.model.rules.derived import Bands, Territories
from geosynth.model.rules.limits import Order
from geosynth.model.rules.rulebook import RuleBook
from geosynth.model.rules.sums import Addend, Sum
from geosynth.model.specification import MarkSpecification, Specification
from geosynth.model.time.calendar import Calendar, Clock
from geosynth.model.time.dates import Bursts, DateDraws, Outbreaks
from geosynth.model.time.timeline import Link, Timeline
from geosynth.model.units.changes import Change
from geosynth.model.units.later import LaterRows
from geosynth.model.units.linking import Linking, SortKey
from geosynth.model.units.process import LinkedProcess
from geosynth.pipeline.fitted import ExactPlaces, Fitted
from geosynth.pipeline.storage.soundness import check_fitted
from geosynth.privacy.measurements import Histogram, MeasuredMarks, NoisyTable, Term, Variable
from geosynth.privacy.model.process import FineDetail, PrivateProcess
from geosynth.privacy.partitions import Intervals, LabelSets
from geosynth.protection.bins import Bins
from geosynth.protection.heaps import Heaps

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


class _StoredSheet(Stored):
    """Its polygons are stored as one collection, since there can be very many."""

    def take_apart(self, value: Sheet) -> dict[str, Any]:
        return super().take_apart(value) | {"geometries": shapely.GeometryCollection(value.geometries)}

    def put_together(self, record: dict[str, Any]) -> Any:
        return super().put_together(record | {"geometries": tuple(shapely.get_parts(record["geometries"]))})


# The name in the file: its class, its fields in the file, and the attributes that are called otherwise.
STORED = {
    "Fitted": Stored(
        Fitted,
        "process kept marks projection area outline places exact facts notes settings breaches zones linked",
        outline="public_area",
    ),
    "Exact": Stored(ExactPlaces, "keys source_xy"),
    "Kept": Stored(Kept, "table xy region site"),
    "Note": Stored(Note, "text warning danger"),
    "Projection": Stored(Projection, "crs_wkt metric_wkt"),
    "Places": Stored(Places, "labels geometries"),
    "Sheet": _StoredSheet(Sheet, "geometries fills_gaps"),
    "ZoneTable": Stored(ZoneTable, "row column cells log_factors"),
    "Marks": Stored(Marks, "categorical numeric"),
    "Categorical": Stored(Categorical, "name levels labels ordered dtype period column codes_of has_parents"),
    "Numeric": Stored(Numeric, "name integer decimals missing dtype column"),
    "Time": Stored(Time, "name integer decimals missing dtype column step form"),
    "Process": Stored(PointProcess, "specification outline regions masses", outline="sequence"),
    "Specification": Stored(
        Specification,
        "marks impossible census finest kept location_kept "
        "method knots spatial_range smoothness independent replace detail effort rules on_streets sources "
        "epsilon delta person_cap interactions linking",
        effort="length",
    ),
    "MarkSpecification": Stored(
        MarkSpecification, "name levels ordered decimals family bounds time step first_days"
    ),
    "Effort": Stored(ChainLength, "draws thin patience"),
    "Outline": Stored(MarkSequence, "groups steps impossible rules timeline time_patterns"),
    "Groups": Stored(Groups, "columns levels codes counts"),
    "Step": Stored(Step, "column coding family bounds"),
    "Coding": Stored(Coding, "pieces counts classes scores apart", pieces="bins"),
    "Pieces": Stored(Bins, "low high step whole decimals heaps"),
    "Heaps": Stored(Heaps, "units rates digits"),
    "Region": Stored(
        Region,
        "ground groups intensity classes parametric texture dates hours designs later",
        ground="domain",
        texture="microscale",
    ),
    "Ground": Stored(Domain, "sites nodes blend geography piece stratum", nodes="mesh"),
    "Design": Stored(Design, "factors products"),
    "Factors": Stored(Factors, "source edges by_cell"),
    "Sites": _StoredSites(Sites, "xy weight covariates size corners owner"),
    "StreetSites": Stored(StreetSites, "xy weight covariates half room offsets land"),
    "Offsets": Stored(Offsets, "shape rate"),
    "Nodes": Stored(Mesh, "xy side"),
    "MeshIntensity": Stored(MeshIntensity, "total split zones"),
    "Draws": Stored(FieldDraws, "effects fields loadings parameters convergence"),
    "Texture": Stored(Microscale, "scales shared own"),
    "Convergence": Stored(Convergence, "quantities draws rhat_median rhat_max ess_median ess_min"),
    "KnotIntensity": Stored(KnotIntensity, "surfaces convergence"),
    "GaussianMark": Stored(GaussianMark, "surfaces noise field_variance centre scale bounds convergence"),
    "PoissonMark": Stored(PoissonMark, "surfaces centre scale bounds convergence"),
    "Surfaces": Stored(KnotSurfaces, "knots smoothness ranges weights"),
    "RuleBook": Stored(RuleBook, "derived constraints leanings", leanings="soft"),
    "Order": Stored(Order, "lower upper strict margin by_day"),
    "Range": Stored(Range, "label number low high known missing by_day slips"),
    "Pairs": Stored(Pairs, "first second possible nested slips"),
    "Bands": Stored(Bands, "column source part edges outputs without_source without_counts"),
    "Territories": Stored(Territories, "column posts labels", posts="centres"),
    "Condition": Stored(Condition, "marks sizes cuts possible summary detail"),
    "Sum": Stored(Sum, "total parts constant modelled"),
    "Addend": Stored(Addend, "column weight decimals low high numbers by_day blank_is_zero"),
    "Timeline": Stored(Timeline, "links main_is_real calendar clocks"),
    "Link": Stored(Link, "column base unit dated low high weekdays first_days"),
    "Calendar": Stored(Calendar, "days weights starts daily"),
    "Clock": Stored(Clock, "column piles counts by_roundness"),
    "DateDraws": Stored(DateDraws, "stretch month weekday outbreaks bursts zones run"),
    "Outbreaks": Stored(Outbreaks, "discs column level first stop odds thinning"),
    "Bursts": Stored(Bursts, "reach width chance"),
    "LinkedProcess": Stored(LinkedProcess, "specification first later"),
    "Linking": Stored(
        Linking, "shared order remembered once by_change dated last_day first_rules later_rules"
    ),
    "SortKey": Stored(SortKey, "column ranks descending"),
    "LaterRows": Stored(LaterRows, "sequence given changes day"),
    "LaterMarks": Stored(LaterMarks, "classes designs hours"),
    "Change": Stored(Change, "position column last edges factors"),
    "PrivateProcess": Stored(
        PrivateProcess,
        "specification regions records variables regressions detail guarantee",
        guarantee="promise",
    ),
    "Guarantee": Stored(Guarantee, "epsilon delta person_cap ledger strict"),
    "Entry": Stored(Entry, "query cells sensitivity scale epsilon delta threshold"),
    "MeasuredMarks": Stored(MeasuredMarks, "categorical numeric other histograms ledger strict"),
    "Histogram": Stored(Histogram, "bins tables"),
    "NoisyTable": Stored(NoisyTable, "counts scale worth parent row_of", worth="contribution"),
    "Variable": Stored(Variable, "name classes scores terms"),
    "PrivateTerm": Stored(Term, "parents features"),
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


# Migrations: from the tree of a model of one version to that of the next.


def _with_fields(node: Any, added: Mapping[str, Mapping[str, Any]]) -> Any:
    """The tree, with more fields in the records of some types."""
    if isinstance(node, list):
        return [_with_fields(item, added) for item in node]
    if not isinstance(node, dict) or "type" not in node:
        return node
    fields = {name: _with_fields(value, added) for name, value in node["fields"].items()}
    return {"type": node["type"], "fields": {**fields, **added.get(node["type"], {})}}


def _to_version_2(content: Any) -> Any:
    """Version 2 added times, rules, streets and privacy, and names the method. Older periods stay steps."""
    no_rules = {"type": "RuleBook", "fields": {"derived": [], "constraints": [], "leanings": []}}
    no_times = {
        "type": "Timeline",
        "fields": {"links": [], "main_is_real": False, "calendar": None, "clocks": []},
    }
    no_privacy = {"epsilon": 0.0, "delta": 0.0, "person_cap": 0}
    is_paper = content["fields"]["process"]["fields"]["specification"]["fields"].pop("paper")
    method = {"method": {False: "default", True: "paper"}[is_paper]}
    added: dict[str, dict[str, Any]] = {
        "Specification": {**method, "rules": no_rules, "on_streets": False, "sources": [], **no_privacy},
        "MarkSpecification": {"time": "", "step": 0, "first_days": []},
        "Outline": {"rules": no_rules, "timeline": no_times},
        "Ground": {"geography": []},
        "Region": {"dates": None, "hours": []},
    }
    return _with_fields(content, added)


def _to_version_3(content: Any) -> Any:
    """Version 3 added the codes of dates, and where a guarantee starts. Older ones had no strict reader."""
    added: dict[str, dict[str, Any]] = {
        "Categorical": {"codes_of": "", "has_parents": False},
        "Note": {"danger": ""},
        "Pieces": {"heaps": None},
        "Region": {"designs": [], "later": None},
        "Outline": {"time_patterns": None},
        "Specification": {"interactions": [], "linking": None},
        "Fitted": {"zones": [], "linked": ""},
        "Ground": {"piece": None, "stratum": None},
        "MeshIntensity": {"zones": []},
        "DateDraws": {"zones": [], "run": None},
        "Guarantee": {"strict": False},
        "MeasuredMarks": {"strict": False},
        "Variable": {"terms": []},
    }
    return _with_fields(content, added)


MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _to_version_2, 2: _to_version_3}
