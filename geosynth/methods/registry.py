"""The methods, under the names that the settings and a stored model use."""

from typing import Any

from geosynth.methods.base import Method
from geosynth.methods.default.default_method import DefaultMethod
from geosynth.methods.paper.paper_method import PaperMethod
from geosynth.methods.private.private_method import PrivateMethod
from geosynth.settings import PRIVATE

METHODS: dict[str, Method[Any]] = {
    "default": DefaultMethod(),
    "paper": PaperMethod(),
    PRIVATE: PrivateMethod(),
}
