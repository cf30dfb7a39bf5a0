"""Every option of a job, declared once for Python, the command line and the settings file.

This module imports nothing heavy, so that `geosynth --help` is quick.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

# A file, written FILE, FILE#LAYER, FILE:COLUMN or FILE#LAYER:COLUMN; a data frame or geometry;
# or a pair (file or data frame, column).
Source = Any


def _option(default: Any, section: str, form: str, metavar: str, text: str, **more: Any) -> Any:
    """`form` says how a flag is parsed: see `geosynth.cli.flags`."""
    metadata = {"section": section, "form": form, "metavar": metavar, "help": text, **more}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of one job. A flag `--finest-scale` is the keyword and the TOML key `finest_scale`."""

    area: Source = _option(None, "input", "source", "FILE", "study polygons; their union is the domain")
    categorical: Sequence[str] = _option((), "input", "names", "A,B", "categorical marks")
    numeric: Sequence[str] = _option((), "input", "names", "C,D", "numeric marks")
    period: Mapping[str, str] = _option(
        {}, "input", "pairs", "COL=UNIT", "a date column, released as its year, month or week"
    )
    by_place: Mapping[str, Source] = _option(
        {}, "input", "source_pairs", "NAME=FILE:COL", "a label filled from the polygon under each point"
    )
    min_count: int = _option(5, "input", "int", "N", "labels held by fewer records are pooled")
    x: str | None = _option(None, "input", "text", "COL", "a table's easting or longitude column")
    y: str | None = _option(None, "input", "text", "COL", "a table's northing or latitude column")
    crs: Any = _option(None, "input", "text", "CRS", "the points' CRS, such as EPSG:25830")
    layer: str | None = _option(None, "input", "text", "NAME", "the points' layer or sheet")
    encoding: str | None = _option(None, "input", "text", "NAME", "a text file's encoding, such as cp1252")
    decimal: str | None = _option(
        None, "input", "text", "MARK", "the decimal mark of numbers written as text", choices=(".", ",")
    )
    date_order: str | None = _option(
        None, "input", "text", "ORDER", "how to read a date such as 01/02/2024", choices=("dmy", "mdy")
    )
    addresses: Source = _option(
        None, "input", "source", "FILE[:COL]", "address pool, with optional weights: records go there only"
    )
    population: Source = _option(
        None, "input", "source", "FILE[:COL]", "counts of people, by polygon or pixel, as the base measure"
    )
    covariates: Sequence[Source] = _option(
        (), "input", "sources", "FILE[:COL]", "a continuous raster or polygon attribute"
    )
    class_covariates: Sequence[Source] = _option(
        (), "input", "sources", "FILE[:COL]", "a raster or polygon attribute of classes"
    )
