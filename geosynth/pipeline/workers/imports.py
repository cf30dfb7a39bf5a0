"""Loading the package in a process that is ours: the command's, or a worker."""

import gc
import sys
from importlib import import_module
from types import ModuleType

from geosynth.pipeline.workers.lifetime import holding_interrupts


def load_for_good(name: str) -> ModuleType:
    """Import a module, and keep the garbage collector from what that loads.

    Those objects are many and never garbage. Searching them while they load, during the work and again at the
    exit takes about half as long as the loading itself.
    """
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        with holding_interrupts():
            return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
