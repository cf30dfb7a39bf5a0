"""Publishable synthetic point data from confidential geocoded records.

    model = geosynth.fit(points, area=county, categorical=["race", "sex"], numeric=["age"])
    synthetic = model.sample(replicates=10, seed=1)
    audit = geosynth.evaluate(points, synthetic, model=model)

`run` does all three and writes a release. Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geosynth.errors import CeilingError, GeosynthWarning, InputError

if TYPE_CHECKING:
    from geosynth.api.audit import Audit
    from geosynth.api.comparison import Comparison
    from geosynth.api.exploring import explore
    from geosynth.api.jobs import compare, evaluate, fit, run
    from geosynth.api.model import Model, load
    from geosynth.api.regressing import regress
    from geosynth.api.tabulating import tabulate
    from geosynth.audit.combining import combine
    from geosynth.examples import example, example_path

__version__ = "0.2.0"

__all__ = [
    "Audit",
    "CeilingError",
    "Comparison",
    "GeosynthWarning",
    "InputError",
    "Model",
    "combine",
    "compare",
    "evaluate",
    "example",
    "example_path",
    "explore",
    "fit",
    "load",
    "regress",
    "run",
    "tabulate",
]

# Loaded on first use, so that the command line and the workers start quickly.
_HOMES = {
    "api.audit": ("Audit",),
    "api.comparison": ("Comparison",),
    "api.exploring": ("explore",),
    "api.jobs": ("compare", "evaluate", "fit", "run"),
    "api.model": ("Model", "load"),
    "api.regressing": ("regress",),
    "api.tabulating": ("tabulate",),
    "audit.combining": ("combine",),
    "examples": ("example", "example_path"),
}


if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"geosynth.{module}"), name)
        raise AttributeError(f"module 'geosynth' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
