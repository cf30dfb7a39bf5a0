"""Read a release as its recipient would, with every column and no options."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import geopandas as gpd
import pandas as pd
import pyarrow.parquet as pq

from geosynth.io.read.coordinates import find_pairs
from geosynth.io.read.formats import read_table
from geosynth.io.read.numbers import parse_numbers
from geosynth.io.read.source import PARQUET, File, Located, locate
from geosynth.io.read.table import Request
from geosynth.io.read.vector import layer_description

_LAYER = "synthetic"


def read_whole(source: Any, what: str) -> tuple[pd.DataFrame, str]:
    """The table in a file or in a release's folder, and what the release's metadata say of it."""
    located = _in_folder(locate(source, what))
    request = Request(what, lambda heading: heading.columns, lambda cells: bool(find_pairs(cells)))
    table = read_table(located, request, prefer=_LAYER)
    frame = table.frame
    if table.separator is not None:
        frame = frame.rename(columns=lambda name: name.removeprefix("'"))  # It guards a name such as =total.
        frame = frame.apply(_typed, hint="." if table.separator == "," else None)
    if table.geometry is not None:
        frame = gpd.GeoDataFrame(frame, geometry=table.geometry, crs=table.crs)
    return frame, _description(located.data)


def _in_folder(located: Located) -> Located:
    folder = located.data.path
    files = (inside / f"{_LAYER}.gpkg" for inside in (folder, folder / "public"))
    return replace(located, data=next((File(file) for file in files if file.is_file()), located.data))


def _typed(text: pd.Series, hint: str | None) -> pd.Series:
    """Numbers if every cell is one, and otherwise labels."""
    numbers = parse_numbers(text, str(text.name), hint=hint)
    if numbers.unreadable.any() or text.str.match(r"0\d").any():
        return text.astype(object).where(text != "")
    return pd.Series(numbers.values, text.index).convert_dtypes()


def _description(file: File) -> str:
    """A CSV file has no metadata, so the GeoPackage beside it speaks for it."""
    if file.suffix in PARQUET:
        with file.open() as stream:
            return str((pq.read_schema(stream).metadata or {}).get(b"description", b"").decode())
    with suppress(Exception):
        if package := file if file.suffix == ".gpkg" else file.sibling(f"{_LAYER}.gpkg"):
            return layer_description(package, _LAYER)
    return ""
