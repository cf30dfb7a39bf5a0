"""The options as Python keywords: their types, and their place in a function's signature and docstring."""

import inspect
import os
import textwrap
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from datetime import date
from inspect import Parameter
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import numpy as np
import pandas as pd
from pyproj import CRS
from shapely import Geometry

from geosynth.options import OPTIONS, Option

FilePath: TypeAlias = str | os.PathLike[str]
# GeoDataFrames and GeoSeries are among pandas' two types.
Data: TypeAlias = FilePath | pd.DataFrame | pd.Series | Geometry
DataOrColumn: TypeAlias = Data | tuple[Data, str | int | None]
Names: TypeAlias = str | Iterable[str]
Whole: TypeAlias = int | np.integer[Any]
Number: TypeAlias = float | np.floating[Any] | Whole
Crs: TypeAlias = str | Whole | CRS
Day: TypeAlias = str | int | date
Bounds: TypeAlias = Sequence[Number | None] | str
Codes: TypeAlias = str | Number | Collection[str | Number]
Combinations: TypeAlias = Mapping[str, object] | Sequence[Mapping[str, object]]

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def takes_options(names: Collection[str]) -> Callable[[F], F]:
    """Spell out a function's `**options`, with their defaults, for `inspect.signature` and `help()`."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        own = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
        added = [OPTIONS[name] for name in names if name not in signature.parameters]
        listed = [Parameter(one.name, Parameter.KEYWORD_ONLY, default=one.default) for one in added]
        function.__signature__ = signature.replace(parameters=[*own, *listed])  # type: ignore[attr-defined]
        entries = "\n".join(map(_entry, added))
        function.__doc__ = f"{inspect.getdoc(function)}\n\nOther Parameters\n----------------\n{entries}"
        return function

    return decorate


def _entry(option: Option) -> str:
    kind = option.kind.in_python
    if option.choices and option.kind.shape == "one":
        kind = "{" + ", ".join(map(repr, option.choices)) + "}"
    text = textwrap.fill(description(option), 100, break_on_hyphens=False)
    return f"{option.name} : {kind}, default {option.default!r}\n{textwrap.indent(text, '    ')}"


def description(option: Option) -> str:
    """What Python users are told of an option."""
    sentences = [option.help]
    if option.example is not None:
        sentences.append(f"Example: ``{option.example!r}``.")
    if option.automatic:
        sentences.append(f"By default: {option.automatic}.")
    return " ".join(sentences)


@dataclass_transform(kw_only_default=True)
def seen_by_jedi(keywords: T) -> T:
    """Let Jedi, which completes code in many editors, find the keys of a TypedDict in `api/keywords.py`.

    Type checkers read `**options: Unpack[FitOptions]`, but Jedi does not. It does follow `**options` into a
    call of what it takes for a dataclass, so each function passes them through `FitOptions(**options)`.
    """
    return keywords
