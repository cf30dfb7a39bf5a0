"""The QGIS Processing plug-in, which `geosynth qgis-plugin` packs into a zip.

These files run in QGIS's own Python, from 3.7 on, and under another package name. So they import only each
other, the standard library and QGIS, and they keep to what QGIS 3.22 and later versions share.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """QGIS calls this to load the plug-in."""
    from .provider import Plugin

    return Plugin(iface)
