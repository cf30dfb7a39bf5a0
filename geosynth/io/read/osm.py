"""Read the streets of an OpenStreetMap extract, through GDAL."""

import re
import warnings

import pandas as pd
import pyogrio

from geosynth.errors import InputError, Note, counted
from geosynth.io.read.formats import explaining_failures
from geosynth.io.read.geometries import Geometries
from geosynth.io.read.names import listed
from geosynth.io.read.source import OSM, File, Located, check_unpacked
from geosynth.io.read.vector import check_content

ROAD_TAG = "highway"
_WITH_LINKS = ("motorway", "trunk", "primary", "secondary", "tertiary")
# Pavements, paths and cycle lanes are not among these. They run beside streets, and would make a junction of
# every crossing.
STREETS = (
    *_WITH_LINKS,
    *(f"{road}_link" for road in _WITH_LINKS),
    *("unclassified", "residential", "living_street", "pedestrian", "service", "busway", "road"),
)
# Service roads within one plot. Those in a tunnel are left out too: they serve garages under the streets.
PRIVATE_SERVICES = ("driveway", "parking_aisle", "drive-through")
_BLOCK_BYTES = 1 << 22


def is_osm(located: Located) -> bool:
    return isinstance(located.data, File) and located.data.suffix in OSM


def read_osm_streets(located: Located) -> Geometries:
    """The ways that are streets, with the tag that `located` names as its column, or else `highway`."""
    file, tag = located.data, located.column or ROAD_TAG
    with explaining_failures(file):
        ways = _highways(file)
    private = _tag(ways, "service").isin(PRIVATE_SERVICES) | _tag(ways, "tunnel").isin(["yes"])
    is_street = ways[ROAD_TAG].isin(STREETS) & ~(private & (ways[ROAD_TAG] == "service"))
    if not is_street.any():
        raise InputError(
            f"There are no streets in {file.name}. It needs ways with a '{ROAD_TAG}' tag, and their nodes "
            "before them: export it again, or put it in order with osmium sort."
        )
    streets = ways[is_street].reset_index(drop=True)
    column = _tag(streets, tag).rename(tag)
    if column.isna().all():
        raise InputError(f"No street in {file.name} has the tag '{tag}'. Name another as FILE:TAG, or none.")
    text = f"Of the ways in {file.name}, {len(streets):,} are streets."
    if len(others := ways[ROAD_TAG][~is_street]):
        kinds = listed(sorted(others.replace("service", "private or underground service").unique()))
        text += f" Left out: {counted(len(others), 'other')} with a '{ROAD_TAG}' tag ({kinds})."
    return Geometries(streets.geometry.to_numpy(), streets.crs, column, False, (Note(text),))


def _highways(file: File) -> pd.DataFrame:
    """GDAL lists a closed way, such as a roundabout, among the lines unless it is tagged as an area."""
    check_content(file)
    # Editors write XML whose ids are out of order, which only the slower index can take.
    options = {"USE_CUSTOM_INDEXING": "NO"} if file.suffix == ".osm" else {}
    source = _unpacked(file) if file.compressed else file.gdal_path
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ways = pyogrio.read_dataframe(
            source, layer="lines", where=f"{ROAD_TAG} IS NOT NULL", on_invalid="ignore", **options
        )
    return ways[ways.geometry.notna()]


def _unpacked(file: File) -> bytes:
    content = bytearray()
    with file.open() as stream:
        while block := stream.read(_BLOCK_BYTES):
            content += block
            check_unpacked(file, len(content))
    return bytes(content)


def _tag(ways: pd.DataFrame, tag: str) -> pd.Series:
    """GDAL gives a few tags a column each, and writes the rest into one as "key"=>"value"."""
    if tag in ways.columns.drop(["geometry", "other_tags"]):
        return ways[tag]
    pattern = rf'(?:^|,)"{re.escape(tag)}"=>"((?:[^"\\]|\\.)*)"'
    return ways["other_tags"].astype("string").str.extract(pattern, expand=False)
