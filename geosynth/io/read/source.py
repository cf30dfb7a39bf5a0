"""Find the local file, archive member, layer and column that a source names."""

import bz2
import gzip
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

from geosynth import limits
from geosynth.errors import InputError
from geosynth.io import gdal_paths
from geosynth.io.names import find_name, listed

# The endings of each kind of file. `formats.READERS` gives the reader of each kind of table.
TEXT = (".csv", ".tsv", ".tab", ".psv", ".txt", ".dat")
WORKBOOK = (".xlsx", ".xlsm", ".xls", ".ods")
STATISTICAL = (".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt")
PARQUET = (".parquet", ".geoparquet", ".pq")
VECTOR = (".gpkg", ".shp", ".geojson", ".json", ".geojsonl", ".fgb", ".kml", ".gpx", ".gdb", ".dbf")
RASTER = (".tif", ".tiff", ".asc", ".img")
OSM = (".osm", ".pbf")
ARCHIVE = (".zip", ".kmz")

_UNPACKERS: dict[str, Callable[[Path], Any]] = {".gz": gzip.open, ".bz2": bz2.open}
_REMOTE = re.compile(r"[A-Za-z][A-Za-z0-9+-]+:[/\\]|[/\\]+vsi\w+[/\\?]")
_BLOCK_BYTES = 1 << 24


@dataclass(frozen=True)
class File:
    """A local file, or the `member` of a zip archive."""

    path: Path
    member: str | None = None

    @property
    def name(self) -> str:
        return PurePosixPath(self.member).name if self.member else self.path.name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.path.stem if self.compressed else self.name).suffix.lower()

    @property
    def compressed(self) -> bool:
        return self.path.suffix.lower() in _UNPACKERS

    @property
    def gdal_path(self) -> str:
        if self.member:
            return f"/vsizip/{{{self.path.as_posix()}}}/{self.member}"
        return gdal_paths.for_reading(self.path)

    def sibling(self, name: str) -> "File | None":
        """The file of that name, in any letter case, in the same folder."""
        if not self.member:
            return next(
                (File(one) for one in self.path.parent.iterdir() if one.name.lower() == name.lower()), None
            )
        wanted = str(PurePosixPath(self.member).with_name(name)).lower()
        with zipfile.ZipFile(self.path) as archive:
            return next((File(self.path, one) for one in archive.namelist() if one.lower() == wanted), None)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.member:
            with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as stream:
                yield stream
        else:
            unpacker = _UNPACKERS.get(self.path.suffix.lower())
            with unpacker(self.path) if unpacker else self.path.open("rb") as plain:
                yield cast(IO[bytes], plain)

    def start(self, size: int) -> bytes:
        """The first so many bytes."""
        with self.open() as stream:
            return stream.read(size)

    def blocks(self) -> Iterator[bytes]:
        """The whole content, in parts. A compressed file states no reliable size, so it is checked here."""
        size = 0
        with self.open() as stream:
            while block := stream.read(_BLOCK_BYTES):
                size += len(block)
                if self.compressed:
                    check_unpacked(self, size)
                yield block


@dataclass(frozen=True)
class Located:
    """A `File` or an object in memory, with the layer and column that were asked for."""

    data: Any
    layer: str | None = None
    column: str | None = None


def locate(source: Any, what: str, layer: str | None = None) -> Located:
    """Parse FILE#LAYER:COLUMN, or a pair (source, column). `what` is such as "the area"."""
    if isinstance(source, tuple | list) and len(source) == 2 and isinstance(source[1], str | int | None):
        column = None if source[1] is None else str(source[1])
        return replace(locate(source[0], what, layer), column=column)
    if not isinstance(source, str | os.PathLike):
        return Located(source)
    text = os.fspath(source)
    if _REMOTE.match(text.strip()):
        raise InputError(
            f"Only local files are read, and {what} is given as a URL or a GDAL /vsi path. "
            "Download the file and give its path; a zip archive can be given as it is."
        )
    path, own_layer, own_column = _split(text, what)
    layer = own_layer or layer
    if path.suffix.lower() not in ARCHIVE:
        return Located(File(path), layer, own_column)
    member, layer = _choose_member(path, layer)
    return Located(File(path, member), layer, own_column)


def choose_layer(names: list[str], layer: str | None, file: str, kind: str = "layer") -> str:
    """The layer asked for, or the only one."""
    if layer is not None:
        return find_name(layer, names, kind, file)
    if not names:
        raise InputError(f"{file} is empty. Export the data again.")
    if len(names) > 1:
        raise InputError(
            f"{file} has several {kind}s: {listed(names)}. Choose one by writing FILE#NAME "
            "or, for the points, with --layer."
        )
    return names[0]


def check_unpacked(file: File, size: int) -> None:
    """Refuse an archive that unpacks to `size` bytes, if that is beyond any real data."""
    plausible = max(100_000_000, limits.ARCHIVE_RATIO * file.path.stat().st_size)
    limit = min(limits.ARCHIVE_BYTES, plausible)
    limits.check(
        f"bytes in {file.path.name} once unpacked", size, limit, "Unpack it yourself if it is sound."
    )


@contextmanager
def explaining_failures(file: File, expected: type[Exception] = InputError) -> Iterator[None]:
    """Turn whatever goes wrong in reading a file, but for what is `expected`, into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, expected):
        raise
    except PermissionError:
        raise InputError(f"{file.name} may not be read. Close it elsewhere, or check its rights.") from None
    except Exception as error:
        # Each library has its own exceptions, and their messages can quote a record.
        raise InputError(
            f"{file.name} could not be read ({type(error).__name__}): it is damaged, cut short, or not "
            "the format that its ending says. Export it again."
        ) from None


def _split(text: str, what: str) -> tuple[Path, str | None, str | None]:
    """The longest start of `text` that exists is the file, since a path may itself hold # or :."""
    cuts = [len(text), *(match.start() for match in reversed(list(re.finditer("[#:]", text))))]
    for cut in cuts:
        path = os.path.expanduser(text[:cut])
        is_drive = cut == 1 and text[cut:].startswith(":")
        if os.path.exists(path) and not is_drive:
            layer, _, column = text[cut:].partition(":")
            return Path(os.path.abspath(path)), layer[1:] or None, column or None
    raise InputError(f"The file for {what} does not exist: {text}. Check the path.")


def _choose_member(path: Path, layer: str | None) -> tuple[str, str | None]:
    """The data set in an archive, and `layer` unless it went to choose that."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
    except (zipfile.BadZipFile, OSError):
        raise InputError(f"{path.name} is not a sound zip archive. Fetch or pack it again.") from None
    check_unpacked(File(path), sum(entry.file_size for entry in entries))
    if any(entry.flag_bits & 1 for entry in entries):
        raise InputError(f"{path.name} has a password. Unpack it first.")
    # A FileGDB is a folder, and macOS adds hidden twins of each file.
    names = {re.sub(r"(?i)(\.gdb)/.*", r"\1", entry.filename) for entry in entries}
    paths = [PurePosixPath(name) for name in sorted(names) if "__MACOSX" not in name]
    known = TEXT + WORKBOOK + STATISTICAL + PARQUET + VECTOR + RASTER + OSM
    found = [item for item in paths if item.suffix.lower() in known and not item.name.startswith(".")]
    # Notes, a Shapefile's own table and a KMZ's pictures come along with the data.
    described = {item.with_suffix(".dbf") for item in found if item.suffix.lower() == ".shp"}
    found = [item for item in found if item.with_suffix(item.suffix.lower()) not in described]
    found = [item for item in found if item.suffix.lower() not in (".txt", ".json")] or found
    found = [item for item in found if path.suffix.lower() != ".kmz" or item.suffix.lower() == ".kml"]
    if not found:
        raise InputError(f"{path.name} holds no table, map layer or raster that can be read.")
    if len(found) == 1:
        return str(found[0]), layer
    unique = len({item.stem for item in found}) == len(found)
    members = {item.stem if unique else str(item): str(item) for item in found}
    if layer is not None and layer in members.values():
        return layer, None
    return members[choose_layer(list(members), layer, path.name)], None
