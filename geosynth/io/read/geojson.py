"""What GDAL must not be left to do with GeoJSON: fetch a CRS, guess at dates, or skip features unsaid."""

import codecs
import re

from geosynth.errors import InputError
from geosynth.io.read.source import File

ENDINGS = (".geojson", ".json", ".geojsonl")
# GDAL would read 15/03/24 as a day in 2015.
OPEN_OPTIONS = {"DATE_AS_STRING": "YES"}

_LINKED_CRS = re.compile(rb'"crs"\s*:\s*\{[^{}]*\{[^{}]*"(?:href|url)"\s*:', re.IGNORECASE)
_BLOCK_BYTES = 1 << 24
_OVERLAP_BYTES = 4096


def survey(file: File) -> int:
    """Refuse a file that GDAL would misread or that would send it to the network; count its features roughly.

    GDAL skips a feature of an unknown type without a word.
    """
    geometries = properties = 0
    tail = b""
    with file.open() as stream:
        while block := stream.read(_BLOCK_BYTES):
            if not tail:
                _check_utf8(block[:65_536], file)
            if _LINKED_CRS.search(tail + block):
                raise InputError(
                    f"{file.name} gives its CRS as a link, and links are never followed. Save it as a "
                    'GeoPackage, or remove its "crs" member and give --crs.'
                )
            geometries += len(re.findall(rb'"geometry"\s*:\s*(?:\{|null)', block))
            properties += len(re.findall(rb'"properties"\s*:', block))
            tail = block[-_OVERLAP_BYTES:]
    return min(geometries, properties)


def as_collection(file: File) -> bytes:
    """A file with one feature after another, as a FeatureCollection. Only that takes `OPEN_OPTIONS`."""
    with file.open() as stream:
        content = stream.read().removeprefix(codecs.BOM_UTF8)
    features = filter(bytes.strip, content.split(b"\x1e" if b"\x1e" in content else b"\n"))
    return b'{"type": "FeatureCollection", "features": [' + b",".join(features) + b"]}"


def _check_utf8(start: bytes, file: File) -> None:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        raise InputError(f"{file.name} is not UTF-8, as GeoJSON must be. Save it as UTF-8.") from None
