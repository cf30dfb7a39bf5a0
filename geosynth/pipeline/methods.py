"""The methods, under the names that the settings and a stored model use."""

from geosynth.model.default import DefaultMethod
from geosynth.model.method import Method
from geosynth.model.paper import PaperMethod
from geosynth.options import PRIVATE
from geosynth.privacy.method import PrivateMethod

METHODS: dict[str, Method] = {
    "default": DefaultMethod(),
    "paper": PaperMethod(),
    PRIVATE: PrivateMethod(),
}
