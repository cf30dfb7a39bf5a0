"""Tests that need a tool from outside Python: QGIS, GDAL's programs, R, Chromium."""

import os

import pytest


def require(available: bool, name: str) -> None:
    """Skip when a tool is absent, or fail if GEOSYNTH_REQUIRE_TOOLS=1, so that CI cannot pass by skipping."""
    if available:
        return
    if os.environ.get("GEOSYNTH_REQUIRE_TOOLS") == "1":
        pytest.fail(f"{name} is not installed, and GEOSYNTH_REQUIRE_TOOLS=1 forbids skipping", pytrace=False)
    pytest.skip(f"{name} is not installed")
