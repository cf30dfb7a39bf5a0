"""The methods, under the names that the settings and a stored model use."""

from geosynth.model.default import DefaultMethod
from geosynth.model.linked import LinkedMethod
from geosynth.model.method import Method
from geosynth.model.paper import PaperMethod
from geosynth.options import LINKED, PRIVATE
from geosynth.privacy.method import PrivateMethod

METHODS: dict[str, Method] = {
    "default": DefaultMethod(),
    "paper": PaperMethod(),
    LINKED: LinkedMethod(),
    PRIVATE: PrivateMethod(),
}
