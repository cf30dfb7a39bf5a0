"""Reading the releases that `--earlier` names. They are only ever read, and `public/` alone will do."""

import hashlib
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geosynth import times
from geosynth.audit.context import Context
from geosynth.audit.time_axes import TimeAxis, main_date
from geosynth.errors import InputError, Note, counted
from geosynth.geo.area import inside
from geosynth.geo.layers import read_zones
from geosynth.io.names import listed, renames
from geosynth.io.read.formats import read_whole
from geosynth.io.write.destination import CONFIDENTIAL, PUBLIC
from geosynth.model.specification import Specification
from geosynth.options import Settings
from geosynth.pipeline.reading.readers import reader_for
from geosynth.pipeline.reading.released import align
from geosynth.pipeline.reading.study import Study
from geosynth.pipeline.storage import model_file
from geosynth.records import Array, Records
from geosynth.report import datapackage
from geosynth.report.codebook import kept_in, linked_in
from geosynth.report.lineage import NOT_TOGETHER, Lineage, Spent

POINTS = "synthetic.gpkg"
# Two releases are of one area if no more than this share of either's records lies outside the other's.
MOST_OUTSIDE = 0.1
# As every version's abstract has stated a guarantee.
_GUARANTEE = re.compile(r"epsilon = (\S+) and delta = (\S+), for adding or removing (all the rows)?")


@dataclass(frozen=True, repr=False)
class Earlier:
    """An earlier release, in the terms of the present study.

    Attributes
    ----------
    name : str
        Its folder's.
    file : Path
        Its GeoPackage.
    key : str
        Some letters made of its points.
    days : (first, last) or None
        Of its main date, if it has one.
    kept : tuple of str
        What it left real, if it is a partial synthesis.
    before : mapping
        What it says of the releases before it, as in `Lineage`.
    specification : Specification or None
        That of its model, if its confidential folder is at hand.
    same_types : bool
        Whether each mark is a number, a date or a text in both releases, so that one file can hold the two.
    """

    name: str
    file: Path
    key: str
    replicates: Sequence[Records]
    days: tuple[float, float] | None
    kept: tuple[str, ...]
    spent: Spent
    before: dict[str, Spent]
    specification: Specification | None
    same_types: bool

    def could_hold(self, records: Records, axis: TimeAxis | None) -> Array:
        """Which real records may be behind it: all but those that are dated outside its own dates."""
        if axis is None or self.days is None:
            return np.ones(len(records), bool)
        day = times.day_of(axis.days(records))
        return ~((day < self.days[0]) | (day > self.days[1]))


def read_earlier(study: Study, context: Context, settings: Settings) -> tuple[list[Earlier], list[Note]]:
    """Each release once, without any whose rows are all in another of them."""
    axis, found, notes = main_date(study.records, context), dict[str, Earlier](), list[Note]()
    for folder in settings.earlier:
        one, said = _read(Path(folder).expanduser().absolute(), study, axis, settings)
        found.setdefault(one.key, one)
        notes += said
    known = lineage_of(list(found.values())).earlier
    held = {key for one in found.values() for key, spent in one.before.items() if spent.included}
    if unnamed := len(known.keys() - found.keys() - held):
        text = (
            f"{NOT_TOGETHER} the earlier releases followed {counted(unnamed, 'other')}, which the audit "
            "cannot see. Name every release that was ever published in --earlier."
        )
        notes.append(Note(text, warning=True))
    return [one for key, one in found.items() if key not in held], notes


def lineage_of(releases: Sequence[Earlier], base: Earlier | None = None, append_from: str = "") -> Lineage:
    """Of a release that follows these. It holds the rows of `base`, and so whatever that holds."""
    earlier = {key: spent for one in releases for key, spent in {**one.before, one.key: one.spent}.items()}
    held = {base.key, *(key for key, spent in base.before.items() if spent.included)} if base else set()
    return Lineage({key: replace(own, included=key in held) for key, own in earlier.items()}, append_from)


def public_folder(folder: Path) -> Path:
    return folder / PUBLIC if (folder / PUBLIC).is_dir() else folder


def _read(
    folder: Path, study: Study, axis: TimeAxis | None, settings: Settings
) -> tuple[Earlier, list[Note]]:
    file = public_folder(folder) / POINTS
    if not file.is_file():
        raise InputError(
            f"--earlier names {folder}, which holds no {POINTS}. Name the folder of a release, or its public "
            "folder. A run that was refused published nothing, and need not be named."
        )
    name = file.parent.parent.name if file.parent.name == PUBLIC else folder.name
    what = f"the earlier release '{name}'"
    try:
        frame, abstract = read_whole(file, what)
        area = read_zones(f"{file}#study_area", study.projection, what).geometries[0]
        rows, before = _from_package(file.with_name(datapackage.NAME))
        _check_whole(frame, abstract, rows)
        model = file.parent.with_name(CONFIDENTIAL) / "model.geosynth"
        fitted = model_file.load(model) if file.parent.name == PUBLIC and model.exists() else None
    except InputError as error:
        raise InputError(f"{folder} is damaged. Restore it from a copy. What was found: {error}") from None
    _check_columns(frame, study, what)
    notes = reader_for(settings).check(_check_area, frame, area, study, what)
    try:
        replicates, said = align(frame, study, replace(settings, missing={}), what)
    except InputError as error:
        raise InputError(f"The columns of {what} do not hold what this one's do. {error}") from None
    days = np.concatenate([axis.days(one) for one in replicates]) if axis else np.empty(0)
    days = times.day_of(days[np.isfinite(days)])
    stated = _GUARANTEE.search(abstract)
    earlier = Earlier(
        name=name,
        file=file,
        key=hashlib.sha256(np.sort(frame.geometry.x).tobytes()).hexdigest()[:16],
        replicates=replicates,
        days=(float(days.min()), float(days.max())) if len(days) else None,
        kept=kept_in(abstract),
        spent=Spent(float(stated[1]), float(stated[2]), bool(stated[3])) if stated else Spent(),
        before=before,
        specification=fitted and fitted.process.specification,
        same_types=_types(frame, study) == _types(study.marks.decode(study.records), study),
    )
    return earlier, [*notes, *said]


def _from_package(file: Path) -> tuple[int | None, dict[str, Spent]]:
    """The rows that were written, and the releases before. Those of format 1 have no such file."""
    if not file.exists():
        return None, {}
    try:
        ours = json.loads(file.read_bytes())[datapackage.OURS]
        before = {
            key: Spent(float(own["epsilon"]), float(own["delta"]), own["per_person"], own["included"])
            for key, own in ours["earlier"].items()
        }
        return int(ours["rows"]), before
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{file.name} cannot be read.") from None


def _check_whole(frame: Any, abstract: str, rows: int | None) -> None:
    """Rows that are gone were still published, so the audit would make light of them."""
    if "SYNTHETIC" not in abstract or "replicate" not in frame or not isinstance(frame, gpd.GeoDataFrame):
        raise InputError(f"{POINTS} is not as geosynth wrote it.")
    sizes = frame.replicate.value_counts()
    even = sizes.nunique() == 1 or bool(linked_in(abstract))
    whole = even and set(sizes.index) == set(range(1, len(sizes) + 1)) if rows is None else rows == len(frame)
    if not whole or frame.geometry.isna().any():
        raise InputError(f"{POINTS} has lost or gained rows since it was written.")


def _check_columns(frame: pd.DataFrame, study: Study, what: str) -> None:
    """An older release has no column for the signs of a censored number, and need not."""
    ours = [*filter(None, [study.linked]), *study.columns, "replicate"]
    written = renames(ours, keep=["replicate"])
    ours = [written.get(name, name) for name in ours]
    theirs = [name for name in frame.columns if name != frame.active_geometry_name]
    signs = [mark.name for mark in study.marks.signs.values()]
    lacking = [name for name in ours if name not in (*theirs, *signs)]
    extra = [name for name in theirs if name not in ours]
    if lacking or extra:
        differences = [f"lacks {listed(lacking)}"] * bool(lacking) + [f"also has {listed(extra)}"] * bool(
            extra
        )
        raise InputError(
            f"{what[0].upper()}{what[1:]} has other columns: it {' and '.join(differences)}. Release the "
            "same columns. Otherwise drop it from --earlier, and tell the board that the two were not "
            "audited together."
        )


def _types(frame: pd.DataFrame, study: Study) -> list[str]:
    """Of each mark, under its own name or its written one. A file and a frame store one type in many ways."""
    written = renames(study.columns, keep=[])
    kinds = {"i": "number", "u": "number", "f": "number", "b": "flag", "M": "date"}
    columns = (frame.get(mark.name, frame.get(written.get(mark.name))) for mark in study.marks.columns)
    return [
        "absent" if own is None else kinds.get(pd.Series(own.dropna().head(1).tolist()).dtype.kind, "text")
        for own in columns
    ]


def _check_area(frame: gpd.GeoDataFrame, area: Any, study: Study, what: str) -> None:
    theirs = study.projection.to_metres(frame.get_coordinates().to_numpy(), frame.crs)
    outside = 1 - inside(study.area, theirs).mean(), 1 - inside(area, study.xy).mean()
    if max(outside) > MOST_OUTSIDE:
        raise InputError(
            f"{what[0].upper()}{what[1:]} is of another area: {outside[0]:.0%} of its points lie outside "
            f"this one, and {outside[1]:.0%} of the records outside its own. Give the same --area. If nobody "
            "can be in both, drop it from --earlier."
        )
