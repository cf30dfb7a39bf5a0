"""Read the files of Stata, SPSS and SAS, with the labels of their values."""

import re
import warnings
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from geosynth import limits
from geosynth.errors import InputError, Note
from geosynth.io.read.numbers import EXACT_IN_FLOATS
from geosynth.io.read.source import File
from geosynth.io.read.table import HEAD_ROWS, Heading, Request, Table, ValueLabels
from geosynth.io.read.text import check_code_page, check_encoding

_READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sas7bcat": "read_sas7bcat",
}
# From this format on, which is Stata 14's, text is UTF-8. Earlier files do not say what theirs is.
_UNICODE_STATA = (b"<release>118", b"<release>119", b"<release>12")
# SAS's own formats, which need no catalogue.
_BUILT_IN = re.compile(r"\$?(|F|Z|CHAR|BEST|COMMA|DOLLAR|PERCENT|.*(DATE|TIME|YY|8601).*)[\d.]*")


def read_statistical(file: File, request: Request) -> Table:
    """Values that the file itself declares missing, such as .a or SPSS's user-missing, come back missing."""
    unstated = _states_no_encoding(file)
    options = {"encoding": check_encoding(request.encoding)} if request.encoding and unstated else {}
    first_rows, about = _read(file, row_limit=HEAD_ROWS, **options)
    count = _read(file, metadataonly=True, **options)[1].number_rows or 0
    limits.check_rows(file.name, count)
    heading = Heading.of_table(first_rows)
    wanted = request.columns(heading)
    frame = _read(file, usecols=wanted, **options)[0]
    frame = pd.DataFrame({name: _plain(frame[name]) for name in wanted})
    words = about.variable_value_labels
    notes: tuple[Note, ...] = ()
    if file.suffix == ".sas7bdat":
        words, notes = _sas_labels(file, {name: about.variable_to_label.get(name) for name in wanted})
    labels = {
        name: ValueLabels(words[name], about.variable_measure.get(name) == "ordinal")
        for name in wanted
        if words.get(name)
    }
    if unstated and not options:
        shown = pd.DataFrame({name: pd.Series([*own.words.values()]) for name, own in labels.items()})
        notes += check_code_page(frame, file.name) or check_code_page(shown, file.name)
    return Table(frame, heading, np.arange(len(frame)) + 1, notes=notes, value_labels=labels)


def _read(file: File, **options: Any) -> tuple[Any, Any]:
    import pyreadstat

    with file.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return getattr(pyreadstat, _READERS[file.suffix])(stream, **options)  # type: ignore[no-any-return]
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if (
                isinstance(error, UnicodeError)
                or "convert string" in str(error)
                or "character set" in str(error)
            ):
                raise InputError(
                    f"The text in {file.name} is not in the encoding that was expected. Name it with "
                    "--encoding, such as cp1252 or cp932, or save the file as Unicode."
                ) from None
            raise


def _states_no_encoding(file: File) -> bool:
    if file.suffix != ".dta":
        return file.suffix == ".xpt"
    with file.open() as stream:
        start = stream.read(100)
    return not any(release in start for release in _UNICODE_STATA)


def _plain(column: pd.Series) -> pd.Series:
    """Whole numbers as integers. SPSS and SAS have only floats, and a gap turns Stata's into objects."""
    column = column.infer_objects()
    if column.dtype.kind != "f":
        return column
    known = column.dropna()
    if ((known % 1 == 0) & (known.abs() < EXACT_IN_FLOATS)).all():
        return column.astype("int64" if len(known) == len(column) else "Int64")
    return column


def _sas_labels(file: File, formats: dict[str, str | None]) -> tuple[dict[str, Any], tuple[Note, ...]]:
    """SAS keeps labels in a catalogue of formats, beside the data."""
    names = f"{PurePosixPath(file.name).stem}.sas7bcat", "formats.sas7bcat"
    catalogue = file.sibling(names[0]) or file.sibling(names[1])
    if catalogue is None:
        text = f"For SAS value labels, put their catalogue beside {file.name}, as {names[0]} or {names[1]}."
        return {}, () if all(_BUILT_IN.fullmatch(own or "") for own in formats.values()) else (Note(text),)
    known = _read(catalogue)[1].value_labels
    return {name: known[own] for name, own in formats.items() if own in known}, ()
