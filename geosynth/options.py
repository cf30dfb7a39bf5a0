"""Every option of a job, declared once as a field of `Settings`, and the checks of options taken together.

The flag, the Python keyword, the key in a settings file, the field in QGIS, the check of the value and the
help all follow from the declaration. Editors and the manual cannot run code, so `python
docs/write_options.py` writes it out for them. This imports nothing heavy, so that `geosynth --help` is quick.
"""

# ruff: noqa: RUF009 (a declaration returns a dataclass field)

import difflib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

from geosynth import limits
from geosynth import option_kinds as kinds
from geosynth.errors import InputError

# A file, a data frame or a geometry, perhaps with a column: see `kinds.LAYER_COLUMN`.
Source = Any

SMOOTHNESSES = (0.5, 1.5, 2.5)
# The names of the methods that `epsilon` and `linked` call for.
PRIVATE, LINKED = "private", "linked"


@dataclass(frozen=True)
class Option:
    """What is declared of one option.

    Attributes
    ----------
    section : str
        Its heading in the help and the manual.
    commands : tuple of str
        The commands that take it, and the Python functions of the same names.
    help : str
        The command line shows the first sentence, and Python and the manual all of it. Another option is
        named in backquotes, which become a flag where that is wanted.
    metavar : str
        What stands for the value after the flag, if not the kind's.
    automatic : str
        What a default of None comes to.
    example : object
        A value as it is given in Python, which the command line's help spells in its own way.
    choices : tuple
        What the value may be, or each item of it.
    least, most : number
        Its range. Any other number must be above zero.
    counts : str
        If `most` is a limit on size, the things that are counted.
    advice : str
        Ends the message that refuses a value for its range, or for being none of the choices.
    saved : bool
        False for where a job runs. That has no bearing on the result, so it is not saved, and it is for the
        user alone to say, so it is never taken from a model file.
    label, widget : str
        Its field in QGIS, if the name with the start of the help, and the kind's widget, will not do. The
        widget "none" leaves it out.
    geometries : tuple of str
        The layers that QGIS offers for it, if not all: "point", "line" or "polygon".
    column : str
        What the layer's column holds, if QGIS is to ask for one.
    """

    name: str
    section: str
    commands: tuple[str, ...]
    kind: kinds.Kind
    help: str
    default: Any
    metavar: str = ""
    automatic: str = ""
    example: Any = None
    choices: tuple[Any, ...] = ()
    least: float = 1
    most: float | None = None
    counts: str = ""
    advice: str = ""
    saved: bool = True
    label: str = ""
    widget: str = ""
    geometries: tuple[str, ...] = ()
    column: str = ""

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def typed_example(self) -> str:
        """The example as it is typed after the flag."""
        example = self.example[0] if self.kind.is_list else self.example
        between = ":" if self.kind is kinds.RANGE_BY_COLUMN else ","

        def typed(value: Any) -> str:
            return between.join(map(str, value)) if isinstance(value, list | tuple) else str(value)

        if isinstance(example, dict):
            return ",".join(f"{name}={typed(value)}" for name, value in example.items())
        return typed(example)

    def read(self, given: Any) -> Any:
        """The setting for a value from Python, a flag or a settings file."""
        try:
            value = self.kind.read(given)
        except (TypeError, ValueError, AttributeError):
            like = "" if self.example is None else f", as in {self.typed_example}"
            raise InputError(f"{self.flag} takes {self.kind.wanted}{like}; see --help-all.") from None
        items = [value] if self.kind.shape == "one" else value.values() if isinstance(value, dict) else value
        if self.choices and any(item not in self.choices for item in items):
            raise self._refusal(f"must be one of: {' '.join(map(str, self.choices))}")
        self._check_range(value)
        return value

    def _check_range(self, value: Any) -> None:
        if self.kind is kinds.WHOLE and value < self.least:
            raise self._refusal(f"must be at least {self.least}")
        if isinstance(value, float) and not 0 < value < math.inf:
            raise self._refusal("must be a number above zero")
        if self.most is not None and self.counts:
            limits.check(self.counts, value, int(self.most), f"Lower {self.flag}.")
        if self.most is not None and not self.least <= value <= self.most:
            raise self._refusal(f"must lie from {self.least:,} to {self.most:,}")

    def _refusal(self, demand: str) -> InputError:
        return InputError(f"{self.flag} {demand}. {self.advice}" if self.advice else f"{self.flag} {demand}.")


def _declare(section: str, kind: kinds.Kind, help: str, **more: Any) -> Any:
    """A field of `Settings`. `more` is any other attribute of `Option`."""
    default = more.pop("default", kind.empty)
    declared = {"section": section, "kind": kind, "help": help, "default": default, **more}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=declared)
    return field(default=default, metadata=declared)


_POLYGONS = ("polygon",)
# The sections, with the commands that take their options unless a declaration says otherwise.
_FITTING = ("run", "fit", "compare")
_DRAWING = ("run", "demo", "sample")
_EVERY_JOB = (*_FITTING, "evaluate", "demo", "sample")
_input = partial(_declare, "input", commands=(*_FITTING, "evaluate"))
_model = partial(_declare, "model", commands=_FITTING)
_privacy = partial(_declare, "differential privacy", commands=_FITTING)
_large = partial(_declare, "large files", commands=_FITTING)
_audit = partial(_declare, "audit", commands=("run", "evaluate", "compare"))
_verdict = partial(_audit, commands=("run", "evaluate"))
_release = partial(_declare, "release", commands=_DRAWING)
_earlier = partial(_declare, "earlier releases", commands=("run", "evaluate"))
_of_a_file = partial(_input, widget="none")  # QGIS has read the file by then.
_about = partial(_declare, "description", kinds.SENTENCE, commands=("run", "sample"))
_about_columns = partial(_declare, "description", kinds.SENTENCE_BY_COLUMN, commands=("run", "sample"))


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of one job. A flag `--finest-scale` is the keyword and the TOML key `finest_scale`."""

    area: Source = _input(
        kinds.LAYER, "Study polygons; their union is the domain.", label="Study area", geometries=_POLYGONS
    )
    categorical: Sequence[str] = _input(
        kinds.NAMES,
        "Columns of labels to release; one that is not named is never released.",
        example=["race", "sex"],
        label="Categorical fields",
    )
    numeric: Sequence[str] = _input(
        kinds.NAMES, "Columns of numbers to release.", metavar="C,D", label="Numeric fields"
    )
    time: Sequence[str] = _input(
        kinds.NAMES,
        "Columns of dates, dates with times, or times of day; the main one first. The first date is "
        "modelled over the calendar, and the others by their gaps from it.",
        metavar="COL,COL",
        label="Date or time fields, the main one first",
    )
    period: Mapping[str, str] = _input(
        kinds.WORD_BY_COLUMN,
        "Date columns, each released as its year, month or week.",
        metavar="COL=UNIT",
        example={"died": "month"},
    )
    by_place: Mapping[str, Source] = _input(
        kinds.LAYER_COLUMN_BY_NAME,
        "Labels to fill from the polygon under each point. The polygons keep their counts, as `zones` do.",
        metavar="NAME=FILE:COL",
        example={"district": "districts.gpkg:name"},
    )
    zones: Source = _input(
        kinds.LAYER_COLUMN,
        "Public polygons whose counts are to be kept, with an optional column of names. The report compares "
        "counts in them, or else in square cells.",
        geometries=_POLYGONS,
        column="names",
    )
    count: str | None = _input(kinds.COLUMN, "How many records each row stands for, in a table of places.")
    person: str | None = _input(
        kinds.COLUMN,
        "Whose row it is, such as a patient, household or address id; never released. The guards and the "
        "audit then count people instead of rows.",
        label="Person or household id, never released",
    )
    linked: str | None = _input(
        kinds.COLUMN,
        "The id of a household, crash or patient, whose rows are released together under a fresh id. It "
        "implies `person`, and cannot go with `epsilon`, `synthesize` or the paper's model.",
        commands=("run", "fit", "evaluate"),
        label="Id of households or crashes to release whole, under fresh ids",
    )
    missing: Mapping[str, Sequence[str]] = _input(
        kinds.CODES_BY_COLUMN, "Codes for unknown, in a mark or a map layer.", example={"age": [999, -9]}
    )
    min_count: int = _input(kinds.WHOLE, "Labels held by fewer people are pooled.", default=5)
    release_anyway: Sequence[str] = _input(
        kinds.NAMES,
        "Marks to release although they look like identifiers or coordinates. The report says that you did.",
        label="Release anyway: fields that look like identifiers",
    )
    x: str | None = _of_a_file(kinds.COLUMN, "A table's eastings or longitudes.", automatic="looked for")
    y: str | None = _of_a_file(kinds.COLUMN, "A table's northings or latitudes.", automatic="looked for")
    geometry: str | None = _of_a_file(
        kinds.COLUMN, "A table's whole locations, such as WKT or (lat, lon), in place of `x` and `y`."
    )
    crs: Any = _of_a_file(
        kinds.CRS,
        "The points' CRS, or local, local:km or local:ft for a plane that is nowhere on Earth.",
        example="EPSG:25830",
    )
    layer: str | None = _of_a_file(kinds.TEXT, "The points' layer or sheet, in a file with several.")
    encoding: str | None = _of_a_file(kinds.TEXT, "A text file's encoding.", example="cp1252")
    decimal: str | None = _input(
        kinds.TEXT,
        "The decimal mark of numbers that are written as text.",
        choices=(".", ","),
        advice="Give a point or a comma.",
    )
    date_order: str | None = _input(
        kinds.TEXT, "Whether day or month comes first in a date such as 01/02/2024.", choices=("dmy", "mdy")
    )
    addresses: Source = _input(
        kinds.LAYER_COLUMN,
        "An address pool, with optional weights: records are placed on these points only.",
        geometries=("point", "polygon"),
        column="weights",
    )
    streets: Source = _input(
        kinds.LAYER_COLUMN,
        "Street centre lines or an OpenStreetMap extract, with an optional column of road classes. Records "
        "are placed along them as the real ones are.",
        geometries=("line",),
        column="road classes",
    )
    exclude: Sequence[Source] = _input(
        kinds.LAYERS, "Polygons where no point may fall, such as water.", geometries=_POLYGONS
    )
    distance_to: Mapping[str, Source] = _input(
        kinds.LAYER_BY_NAME,
        "Points, lines or polygons whose distance may shape the map and the marks.",
        example={"pump": "pumps.gpkg"},
        label="Distance to: places that may shape the map, as NAME=FILE",
    )
    population: Source = _input(
        kinds.LAYER_COLUMN,
        "Counts of people, by polygon or pixel, as the base measure.",
        example="tracts.gpkg:people",
        geometries=_POLYGONS,
        column="people",
    )
    covariates: Sequence[Source] = _input(
        kinds.LAYER_COLUMNS,
        "Continuous rasters or polygon attributes.",
        example=["height.tif", "tracts.gpkg:income"],
    )
    class_covariates: Sequence[Source] = _input(
        kinds.LAYER_COLUMNS, "Rasters or polygon attributes of classes.", example=["parcels.gpkg:land_use"]
    )

    method: str = _model(
        kinds.TEXT, "The default model, or the paper's.", default="default", choices=("default", "paper")
    )
    finest_scale: float | None = _model(
        kinds.METRES,
        "The finest scale that the model may learn, in metres.",
        automatic="from the records' spacing",
        most=10_000_000,
        advice="It is in metres.",
        label="Finest scale that the model may learn, in metres",
    )
    family: Mapping[str, str] = _model(
        kinds.WORD_BY_COLUMN,
        "Each numeric mark's family: auto, gaussian or poisson.",
        automatic="auto, or gaussian in the paper's model",
        example={"age": "poisson"},
        choices=("auto", "gaussian", "poisson"),
        advice="Name gaussian or poisson only for a mark that follows it.",
    )
    bounds: Mapping[str, tuple[float | None, float | None]] = _model(
        kinds.RANGE_BY_COLUMN,
        "Each numeric mark's lowest and highest value; either may be left out, or in Python be None. Real "
        "values beyond the bounds are modelled as lying at them.",
        example={"age": (16, 98)},
    )
    impossible: Sequence[Mapping[str, Any]] = _model(
        kinds.COMBINATIONS,
        "Combinations of labels that are never drawn.",
        example=[{"sex": "male", "cause": "ovarian"}],
    )
    rule: Sequence[str] = _model(
        kinds.TEXTS,
        "Orders, sums and conditions that every row keeps. They are parsed, never run as code. Rules that "
        "many records show are found without it.",
        metavar="RULE",
        example=["died >= onset", "total == a + b", "manner == suicide -> age >= 10"],
    )
    drop_rule: Sequence[str] = _model(
        kinds.TEXTS,
        "Found rules that are not to be kept, each by its marks; one mark alone drops all of its rules.",
        metavar="A[,B]",
        example=["sex,cause", "district"],
    )
    keep: Sequence[str] = _model(
        kinds.TEXTS,
        "Analyses that the release must support. Their terms enter the model, and the report and the "
        "codebook say whether each held. They are parsed, never run as code.",
        commands=(*_FITTING, "evaluate"),
        metavar="[FAMILY:]FORMULA",
        example=["drug ~ race * age"],
    )
    synthesize: Sequence[str] = _model(
        kinds.NAMES,
        "Synthesise only these, and release the rest as they are.",
        commands=(*_FITTING, "evaluate"),
        automatic="everything",
        example=["location", "age"],
        widget="text",
    )
    replacement: str = _model(
        kinds.TEXT,
        "Whether one of the `addresses` can take several records; auto follows the real ones.",
        default="auto",
        choices=("auto", "with", "without"),
        label="Replacement: whether an address can take several records",
    )
    candidates: str = _model(
        kinds.TEXT,
        "Without `addresses`, points go anywhere in a cell, on grid centres, or on uniform draws. There are "
        "as many draws as a `grid` has centres.",
        default="cells",
        choices=("cells", "grid", "uniform"),
        label="Candidates: where points go, without addresses",
    )
    grid: int | None = _model(
        kinds.WHOLE,
        "The cells or candidates along each side of a grid.",
        automatic="50 where one is used, or 150 for the paper's cells under map layers",
        least=2,
        most=math.isqrt(limits.GRID_CELLS),
        counts="grid cells along a side",
    )
    independent_groups: bool = _model(
        kinds.SWITCH, "Keep groups from borrowing from each other.", default=False
    )
    knots: int = _model(
        kinds.WHOLE,
        "The knots of the paper's model, and of Gaussian and Poisson marks.",
        default=72,
        least=limits.FEWEST_KNOTS,
        most=limits.KNOTS,
        counts="knots",
    )
    spatial_range: float | str = _model(
        kinds.METRES_OR_RULE,
        "The effective range of the fields on the `knots`: metres, half, select or prior.",
        default="half",
    )
    smoothness: float = _model(
        kinds.NUMBER, "The Matern smoothness of the fields on the `knots`.", default=0.5, choices=SMOOTHNESSES
    )
    draws: int | None = _model(
        kinds.WHOLE,
        "The posterior draws to keep; each replicate needs its own. A whole run keeps at least one for each.",
        automatic="100, or 20 for big files",
        least=4,
        most=limits.REPLICATES,
        counts="posterior draws",
    )
    seed: int | None = _model(
        kinds.WHOLE,
        "Makes the job repeatable; keep it confidential.",
        commands=_EVERY_JOB,
        metavar="S",
        automatic="a fresh one, which is saved with the settings",
        least=0,
        most=2**limits.SEED_BITS - 1,
    )

    epsilon: float | None = _privacy(
        kinds.NUMBER,
        "Release with differential privacy; lower is safer and coarser. It covers all the replicates "
        "together, and needs the extra called privacy. The noise ignores `seed`, so the fit cannot be "
        "repeated.",
        metavar="E",
        least=0.01,
        most=1_000_000,
        advice="A usual one is 1.",
    )
    delta: float = _privacy(
        kinds.NUMBER,
        "With `epsilon`, the chance that the guarantee fails because a rare label is released.",
        metavar="D",
        default=1e-9,
        least=1e-15,
        most=1e-3,
        advice="Keep it far below 1 / records.",
        label="Delta: the chance that epsilon's guarantee fails",
    )
    labels: Mapping[str, Sequence[str]] = _privacy(
        kinds.CODES_BY_COLUMN,
        "With `epsilon`, a mark's labels from a public codebook, which then cost no privacy. They are kept "
        "however rare.",
        example={"sex": ["female", "male"]},
    )
    person_cap: int = _privacy(
        kinds.WHOLE,
        "With `epsilon`, the most rows of one `person` that are counted. The noise grows in proportion.",
        default=1,
        most=1000,
        counts="rows of one person",
        label="Person cap: the most rows of one person, with epsilon",
    )

    regions: Source = _large(
        kinds.LAYER_COLUMN,
        "Polygons to fit one by one.",
        metavar="FILE",
        automatic="tiles, for big files",
        geometries=_POLYGONS,
    )
    region_size: int | None = _large(
        kinds.WHOLE,
        "The most records in a region.",
        automatic="50,000, or 20,000 in a larger file without `addresses`",
        least=500,
    )
    workers: int | None = _large(
        kinds.WHOLE,
        "The number of local processes.",
        commands=_EVERY_JOB,
        automatic="one for each core",
        saved=False,
    )
    scheduler: str | None = _large(
        kinds.TEXT,
        "The scheduler of a Dask cluster, whose workers then receive the records and fit the regions.",
        metavar="ADDRESS",
        saved=False,
        widget="none",
    )
    checkpoint: Any = _large(
        kinds.FOLDER,
        "Where finished regions wait for a restart.",
        commands=("run", "fit"),
        automatic="beside the output, if one is written",
        saved=False,
    )

    close: float | None = _audit(
        kinds.METRES, "The distance that counts as close, in metres.", automatic="from the records' spacing"
    )
    similar: Mapping[str, float] = _audit(
        kinds.NUMBER_BY_COLUMN,
        "The difference in each mark that counts as similar; for a time, in days.",
        metavar="COL=GAP",
        automatic="from the mark's spread",
        example={"age": 5},
    )
    edge_correction: bool = _audit(kinds.SWITCH, "Correct the L function for edge effects.", default=False)
    formulas: Sequence[str] = _verdict(
        kinds.TEXTS,
        "Regressions to compare. Besides the marks they may use the coordinates x and y, and each of "
        "`distance_to` and of the covariates by name. They are run as Python, so never pass text from "
        "someone you do not trust.",
        metavar="[FAMILY:]FORMULA",
        example=["poisson: age ~ sex", "age ~ race"],
    )
    max_type_s: float | None = _verdict(
        kinds.NUMBER,
        "A ceiling on any record's Type S risk.",
        metavar="P",
        label="Ceiling on Type S risk, from 0 to 1",
    )
    max_type_a: float | None = _verdict(
        kinds.NUMBER,
        "A ceiling on any record's Type A risk.",
        metavar="P",
        label="Ceiling on Type A risk, from 0 to 1",
    )
    max_membership: float | None = _verdict(
        kinds.NUMBER,
        "A ceiling on the membership test. That is how often an intruder tells a member from an outsider, "
        "where 0.5 is a guess.",
        metavar="AUC",
        label="Ceiling on the membership test, from 0.5 to 1",
    )
    membership: bool = _audit(
        kinds.SWITCH,
        "Test membership. Without held-out records, that takes another fit to half of the records.",
        default=True,
    )

    replicates: int = _release(
        kinds.WHOLE,
        "How many synthetic data sets to draw.",
        commands=(*_DRAWING, "compare"),
        metavar="L",
        default=10,
        most=limits.REPLICATES,
        counts="replicates",
    )
    formats: Sequence[str] = _release(
        kinds.NAMES,
        "Formats in which to write the points, beside the GeoPackage that is always written.",
        example=["parquet", "csv"],
        choices=("parquet", "csv", "gpkg"),
        advice="The GeoPackage is always written, so only parquet and csv add a file.",
    )

    earlier: Sequence[Source] = _earlier(
        kinds.FOLDERS,
        "The folder of an earlier release from the same source. The audit and the ceilings then cover all of "
        "them together. It is never changed.",
    )
    append_from: str | None = _earlier(
        kinds.DAY,
        "Keep the rows that the latest of `earlier` published, and add only the records from this day on. It "
        "cannot go with `epsilon` or `synthesize`.",
        commands=("run",),
        example="2025-01-01",
        label="Append from: the first day to add to the earlier release",
    )

    title: str | None = _about("The release's title, for its README, its metadata and the board's page.")
    publisher: str | None = _about("Who publishes it.")
    licence: str | None = _about(
        "The terms of its use: a name, a web address or a sentence.", example="CC-BY-4.0"
    )
    contact: str | None = _about("Where recipients can ask questions.")
    descriptions: Mapping[str, str] = _about_columns(
        "What each column means. It is published as it is.", example={"age": "Age at death"}
    )
    units: Mapping[str, str] = _about_columns("Each column's unit of measure.", example={"age": "years"})
    recipients: str | None = _about(
        "Who will get the release, for the board's page. The audit treats it as public in any case.",
        commands=("run", "evaluate"),
        automatic="anyone",
    )

    @property
    def id_column(self) -> str | None:
        """The column that says whose each row is."""
        return self.linked or self.person

    @property
    def id_flag(self) -> str:
        """The flag that named it."""
        return "--linked" if self.linked else "--person"

    @property
    def is_private(self) -> bool:
        return self.epsilon is not None

    @property
    def method_name(self) -> str:
        return PRIVATE if self.is_private else LINKED if self.linked else self.method

    @property
    def ceilings(self) -> dict[str, float]:
        stated = {"type_s": self.max_type_s, "type_a": self.max_type_a, "membership": self.max_membership}
        return {name: value for name, value in stated.items() if value is not None}


OPTIONS = {one.name: Option(one.name, **one.metadata) for one in fields(Settings)}
# The options that take files or frames.
SOURCES = [name for name, option in OPTIONS.items() if option.kind.is_source]


def of_command(command: str) -> list[str]:
    """The names of the options that a command takes."""
    return [name for name, option in OPTIONS.items() if command in option.commands]


RUN, FIT, SAMPLE, EVALUATE, COMPARE = map(of_command, ("run", "fit", "sample", "evaluate", "compare"))
# What a model file may say of its fit. Where work runs, and how it is audited, is for the user alone to say.
OF_A_MODEL = [name for name in FIT if OPTIONS[name].saved]


def resolve(given: Mapping[str, Any], known: Collection[str], base: Settings | None = None) -> Settings:
    """Settings from the `given` options, which must be among the `known`. None leaves an option as it is."""
    check_names(given, known)
    values = {name: OPTIONS[name].read(value) for name, value in given.items() if value is not None}
    settings = replace(base or Settings(), **values)
    _check_together(settings, known)
    _check_linked(settings)
    _check_appending(settings)
    _check_privacy(settings, known)
    return settings


def check_names(given: Collection[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f"Did you mean '{near[0]}'?" if near else f"The options are: {', '.join(known)}."
            raise InputError(f"There is no option '{name}' here. {hint}")


def _check_together(settings: Settings, known: Collection[str]) -> None:
    if settings.geometry is not None and (settings.x, settings.y) != (None, None):
        raise InputError("--geometry and --x with --y both say where the points are. Give one or the other.")
    if settings.max_membership is not None and not settings.membership:
        raise InputError("--max-membership needs the membership test. Drop it, or drop --no-membership.")
    if (settings.draws or settings.replicates) < settings.replicates and "replicates" in known:
        raise InputError("Each replicate needs its own posterior draw. Raise --draws, or leave it out.")
    if settings.addresses is None and settings.replacement != "auto":
        raise InputError("--replacement applies to an address pool. Give --addresses, or drop it.")
    if settings.addresses is not None and (settings.candidates != "cells" or settings.grid is not None):
        raise InputError("With --addresses, the addresses are the candidates. Drop --candidates and --grid.")
    if settings.streets is not None and settings.addresses is not None:
        raise InputError("--streets and --addresses both say where a record can be. Give one of them.")
    if settings.streets is not None and (settings.candidates != "cells" or settings.grid is not None):
        raise InputError("With --streets, points are placed along them. Drop --candidates and --grid.")
    if settings.addresses is not None and settings.population is not None:
        raise InputError(
            "--addresses and --population both say where a record can be. "
            "Give one, or weight the addresses with --addresses FILE:COLUMN."
        )


def _check_linked(settings: Settings) -> None:
    if not settings.linked:
        return
    if settings.person and settings.person.strip().casefold() != settings.linked.strip().casefold():
        raise InputError(
            "--linked and --person name different columns. --linked protects each unit as a whole, with all "
            "who are in it, so drop --person."
        )
    refused = {
        "--epsilon": (settings.is_private, "the private model draws single rows"),
        "--method paper": (settings.method == "paper", "the paper's model draws single rows"),
        "--synthesize": (bool(settings.synthesize), "it would keep the real units"),
    }
    for flag, (given, reason) in refused.items():
        if given:
            raise InputError(
                f"--linked cannot go with {flag}: {reason}. Drop {flag}, or give the id to --person instead, "
                "which releases no id."
            )


def _check_appending(settings: Settings) -> None:
    if settings.append_from is None:
        return
    if not settings.earlier:
        raise InputError("--append-from adds to a release that was published. Name its folder in --earlier.")
    if settings.is_private or settings.synthesize:
        raise InputError(
            "--append-from cannot go with --epsilon or --synthesize. Give the new records alone instead, and "
            "publish them as a release of their own."
        )


def _check_privacy(settings: Settings, known: Collection[str]) -> None:
    if settings.person_cap > 1 and settings.person is None:
        raise InputError("--person-cap counts the rows of one --person. Give that, or drop it.")
    if settings.is_private or list(known) == COMPARE:  # `compare` takes these options for its `epsilons`.
        return
    for name, option in OPTIONS.items():
        if option.section == "differential privacy" and getattr(settings, name) != option.default:
            raise InputError(f"{option.flag} applies to a private release. Give --epsilon, or drop it.")
