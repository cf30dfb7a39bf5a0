"""Showing the options in `help()` and in a notebook's completion, from their one declaration."""

import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar

from geosynth.options import OPTIONS
from geosynth.settings import Settings

F = TypeVar("F", bound=Callable[..., Any])


def takes_options(names: Collection[str]) -> Callable[[F], F]:
    """Spell out a function's `**options` in its signature and its docstring."""

    def decorate(function: F) -> F:
        signature, defaults = inspect.signature(function), Settings()
        own = [one for one in signature.parameters.values() if one.kind != one.VAR_KEYWORD]
        added = [name for name in names if name not in signature.parameters]
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(defaults, name))
            for name in added
        ]
        function.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        entries = "".join(f"{name}\n    {OPTIONS[name].metadata['help']}\n" for name in added)
        function.__doc__ = f"{inspect.getdoc(function)}\n\nOther Parameters\n----------------\n{entries}"
        return function

    return decorate
