"""The methods, under the names that the settings and a stored model use."""

from typing import Any

from geosynth.model.default import DefaultMethod
from geosynth.model.method import Method
from geosynth.model.paper.method import PaperMethod
from geosynth.options import PRIVATE
from geosynth.privacy.method import PrivateMethod

METHODS: dict[str, Method[Any]] = {
    "default": DefaultMethod(),
    "paper": PaperMethod(),
    PRIVATE: PrivateMethod(),
}
