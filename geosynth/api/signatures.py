"""Spelling out a function's `**options` at run time, for `help()` and `inspect.signature`."""

import ast
import inspect
from collections.abc import Callable, Collection
from inspect import Parameter
from itertools import pairwise
from textwrap import indent
from typing import Any, TypeVar

from geosynth.api import keywords
from geosynth.options import OPTIONS, RANGE_RULES, Settings

F = TypeVar("F", bound=Callable[..., Any])


def _one_of(choices: Collection[Any]) -> str:
    return "{" + ", ".join(map(repr, choices)) + "}"


# The type of each form of option, in numpydoc's words.
_TYPES = {
    "text": "str",
    "texts": "str or list of str",
    "names": "str or list of str",
    "int": "int",
    "float": "float",
    "switch": "bool",
    "path": "path",
    "number_or_text": f"float or {_one_of(RANGE_RULES)}",
    "source": "path or GeoDataFrame, alone or paired with a column",
    "sources": "list of paths or (GeoDataFrame, column) pairs",
    "source_pairs": "dict of str to (path or GeoDataFrame, column)",
    "pairs": "dict of str to str",
    "numbers": "dict of str to float",
    "ranges": "dict of str to (low, high)",
    "codes": "dict of str to list",
    "rules": "list of dict",
}


def _read_descriptions() -> dict[str, str]:
    """The docstring under each keyword. Python does not keep these, so they are read from the source."""
    try:
        module = ast.parse(inspect.getsource(keywords))
    except OSError:  # A frozen program has no source.
        return {}
    classes = [node for node in module.body if isinstance(node, ast.ClassDef)]
    return {
        ast.unparse(keyword.target): inspect.cleandoc(ast.literal_eval(below.value))
        for group in classes
        for keyword, below in pairwise(group.body)
        if isinstance(keyword, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


_DESCRIPTIONS = _read_descriptions()
_DEFAULTS = vars(Settings())


def takes_options(names: Collection[str]) -> Callable[[F], F]:
    """List the named options, with their defaults, in a function's signature and its docstring."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        own = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
        added = [name for name in names if name not in signature.parameters]
        listed = [Parameter(name, Parameter.KEYWORD_ONLY, default=_DEFAULTS[name]) for name in added]
        function.__signature__ = signature.replace(parameters=[*own, *listed])  # type: ignore[attr-defined]
        entries = "\n".join(map(_entry, added))
        function.__doc__ = f"{inspect.getdoc(function)}\n\nOther Parameters\n----------------\n{entries}"
        return function

    return decorate


def _entry(name: str) -> str:
    option = OPTIONS[name].metadata
    kind = _one_of(option["choices"]) if "choices" in option else _TYPES[option["form"]]
    return f"{name} : {kind}, default {_DEFAULTS[name]!r}\n{indent(_DESCRIPTIONS.get(name, ''), '    ')}"
