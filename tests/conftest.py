import os
from contextlib import ExitStack

import pytest

# Tests run side by side, so each keeps to one thread. This must come before NumPy loads.
for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS":
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--reseed",
        type=int,
        default=0,
        metavar="N",
        help="give the simulated data and the fits their Nth other set of random numbers",
    )


def pytest_configure(config):
    # Before collection, because some modules simulate their data on import.
    if jumps := config.getoption("reseed"):
        from tests.reseed import reseeded

        stack = ExitStack()
        stack.enter_context(reseeded(jumps))
        config.add_cleanup(stack.close)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Workers take seconds to start, so a quick test gets them only by asking for a number of them."""
    with pytest.MonkeyPatch.context() as patch:
        if not any(map(item.get_closest_marker, ["slow", "study", "notebook"])):
            patch.setenv("LOKY_MAX_CPU_COUNT", "1")
        return (yield)


@pytest.fixture
def short_chains(monkeypatch):
    """For fits of the paper's model that need not converge."""
    for name, value in {"WARM_UP": 30, "TRACED": 60, "PATIENCE": 1}.items():
        monkeypatch.setattr(f"geosynth.model.knots.sampler.{name}", value)
