"""Reading synthetic, masked or held-out points in a study's terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import InputError, Note
from geosynth.geo import georeferencing
from geosynth.io.names import find_name, free_name, matches
from geosynth.io.read.points import GOOD, OUTSIDE, ZERO_COUNT, read_points, tally
from geosynth.io.read.source import locate
from geosynth.marks.cleaning import encode_cells
from geosynth.marks.columns import find_released, find_released_id
from geosynth.marks.labels import clean_labels
from geosynth.marks.missing import MissingCodes
from geosynth.options import Settings
from geosynth.pipeline.reading.study import Study, raw_columns, with_counts, with_ids
from geosynth.records import Array, Records


def align(
    released: Any, study: Study, settings: Settings, what: str = "the released points", real: bool = False
) -> tuple[list[Records], tuple[Note, ...]]:
    """Read synthetic, masked or held-out points in the study's terms, one `Records` for each replicate.

    Points outside the area are kept. Labels that the real records lack get codes beyond the levels.
    `what` names the file in messages. If its records are `real`, it needs any `--person` column too. With
    `--linked`, every file needs its ids.
    """
    marks, projection = study.marks, study.projection

    def extra(name: str | None, names: Sequence[Any]) -> list[Any]:
        """The column of that name, unless it is one of the marks."""
        if name is None:
            return []
        taken = find_released(marks, names, what) + ids(names)
        return matches(name, [other for other in names if other not in taken])[:1]

    def ids(names: Sequence[Any]) -> list[Any]:
        if real and settings.id_column:
            return [find_name(settings.id_column, names, "column", what)]
        if not study.linked:
            return []
        taken = find_released(marks, names, what)
        return [find_released_id(study.linked, [name for name in names if name not in taken], what)]

    def pick(names: Sequence[Any]) -> list[Any]:
        extras = extra("replicate", names) + extra(settings.count, names) + ids(names)
        return find_released(marks, names, what) + extras

    # Our own CSV steps aside from marks that are called like its coordinates.
    axes = ("longitude", "latitude") if projection.crs.is_geographic else ("x", "y")
    x, y = (free_name(axis, [*marks.names, study.linked]) for axis in axes)
    hint = None if (x, y) == axes else (x, y)
    read = read_points(
        locate(released, what), what, settings, pick, crs=projection.crs, prefer="synthetic", hint=hint
    )
    # A masked copy of a table of places still has its counts. A synthetic file has a row for each record.
    read, counts = with_counts(
        read, extra(settings.count, read.table.columns), MissingCodes(settings.missing), settings
    )
    crs, notes = georeferencing.other_crs(read, projection.crs, what)
    xy, reasons = georeferencing.to_metres(read, crs, projection)
    rows = np.repeat(np.flatnonzero(reasons == GOOD), counts[reasons == GOOD])
    reasons = georeferencing.mark_outside(xy, reasons, study.area)
    georeferencing.check_not_swapped(read, crs, reasons, study.area, projection, what)
    notes += [*read.notes, *_describe_losses(reasons, what)]
    replicate = extra("replicate", read.table.columns)
    if replicate:
        settings = replace(settings, decimal=None)  # The option describes the real file, not a release.
    cells = raw_columns(read, find_released(marks, read.table.columns, what), rows)
    codes, values, said = encode_cells(marks, study.pooled, cells, settings)
    notes += [Note(f"In {what}, {note.text}", note.warning) for note in said]
    # A code for an unknown real id, such as 999, may well be a fresh one.
    unknown = MissingCodes(settings.missing if real else {})
    named, whose = with_ids(read, ids(read.table.columns), unknown, settings)
    notes += [Note(f"In {what}, {note.text}", note.warning) for note in named.notes[len(read.notes) :]]
    person = None if whose is None else whose.of_records(rows, [*codes.T, *values.T])
    parts = [Records(xy[rows], codes, values, person)]
    if replicate:
        parts = _split(parts[0], read.table.frame[replicate[0]].iloc[rows], what)
    return parts if real or whose is None else _with_own_units(parts), tuple(notes)


def _with_own_units(replicates: Sequence[Records]) -> list[Records]:
    """Other tools start their ids again in each replicate. Here no two replicates share a number."""
    firsts = np.cumsum([0, *map(len, replicates[:-1])])
    return [
        replace(one, person=first + one.person_number) for one, first in zip(replicates, firsts, strict=True)
    ]


def _describe_losses(reasons: Array, what: str) -> list[Note]:
    if not (reasons == GOOD).any():
        raise InputError(
            f"None of {what} is in the study area ({tally(reasons)}). Check the file and its CRS."
        )
    notes = []
    if outside := int((reasons == OUTSIDE).sum()):
        text = f"Outside the study area, and kept: {outside:,} of {what}."
        notes.append(Note(text, warning=outside > len(reasons) / 10))
    if lost := tally(reasons[~np.isin(reasons, (OUTSIDE, ZERO_COUNT))]):
        notes.append(Note(f"Left out of {what}: {lost}.", warning=True))
    return notes


def _split(records: Records, column: pd.Series, what: str) -> list[Records]:
    labels = clean_labels(column, typed=False)
    if None in labels.levels:
        raise InputError(f"The column 'replicate' of {what} is empty in some rows. Fill it, or remove it.")
    limits.check(
        f"replicates in {what}", len(labels.levels), limits.REPLICATES, "Check its column 'replicate'."
    )
    order = np.argsort(labels.codes, kind="stable")
    return [records.take(rows) for rows in np.split(order, np.cumsum(np.bincount(labels.codes))[:-1])]
