"""The name by which the plug-in of version 0.1.0 starts `geosynth.cli.qgis_bridge`."""

from geosynth.cli.qgis_bridge import serve

if __name__ == "__main__":
    raise SystemExit(serve())
