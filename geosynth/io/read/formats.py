"""Choose the reader for a source."""

from collections.abc import Iterator
from contextlib import contextmanager

from geosynth.errors import InputError
from geosynth.io.read import source
from geosynth.io.read.frames import read_memory, read_parquet
from geosynth.io.read.source import File, Located
from geosynth.io.read.statistical import read_statistical
from geosynth.io.read.table import Request, Table
from geosynth.io.read.text import read_text
from geosynth.io.read.vector import read_vector
from geosynth.io.read.workbooks import read_workbook


def read_table(located: Located, request: Request, prefer: str | None = None) -> Table:
    """The rows of any source, of which there is at least one. `prefer` is the layer to take unasked."""
    file = located.data
    if not isinstance(file, File):
        table = read_memory(file, request)
    else:
        with explaining_failures(file):
            table = _read_file(file, located.layer, request, prefer)
    if not len(table.numbers):
        raise InputError(
            f"There are no rows in {request.what}. Check the file, and any filter on its export."
        )
    return table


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


def _read_file(file: File, layer: str | None, request: Request, prefer: str | None) -> Table:
    if file.path.is_dir() and file.suffix != ".gdb":
        raise InputError(f"{file.name} is a folder. Name the file in it that holds {request.what}.")
    if file.suffix in source.OSM:
        raise InputError(
            f"Only streets are read from an OpenStreetMap extract such as {file.name}. For {request.what}, "
            "choose the features in a GIS and save them as a GeoPackage."
        )
    if file.suffix in source.TEXT:
        return read_text(file, request)
    if not file.compressed:
        if file.suffix in source.WORKBOOK:
            return read_workbook(file, layer, request)
        if file.suffix in source.STATISTICAL:
            return read_statistical(file, request)
        if file.suffix in source.PARQUET:
            return read_parquet(file, request)
        if file.suffix in source.VECTOR:
            return read_vector(file, layer, request, prefer)
    raise InputError(
        f"{file.name} is not in a format that can be read for {request.what}. Save it as a GeoPackage, "
        "Shapefile, GeoJSON, GeoParquet, FileGDB, CSV, a workbook, or a Stata, SPSS or SAS file, with "
        "the usual ending."
    )
