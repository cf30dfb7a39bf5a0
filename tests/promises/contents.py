"""What the files of a release hold, in a form that is small enough to keep.

The figures beside a stored release were taken from all of its files, as the code of its day wrote them. Its
report and most of its rasters are too large to keep. To record those of a new release:

    python tests/promises/contents.py RELEASE > tests/promises/NAME/contents.json
"""

import json
import sys
from pathlib import Path

import numpy as np
import pyogrio
import rasterio

PIXELS = 5


def contents(release):
    return {
        "files": sorted(path.relative_to(release).as_posix() for path in release.glob("*/*")),
        "layers": {path.name: layers(path) for path in sorted(release.glob("*/*.gpkg"))},
        "rasters": {path.name: raster(path) for path in sorted(release.glob("*/*.tif"))},
    }


def layers(path):
    """Each layer's CRS, geometry and typed fields, and the version of the format."""
    found = {}
    for name, geometry in pyogrio.list_layers(path):
        about = pyogrio.read_info(path, layer=name)
        found[name] = {
            "version": about["dataset_metadata"]["GEOSYNTH_FORMAT_VERSION"],
            "crs": about["crs"],
            "geometry": geometry,
            "fields": dict(zip(about["fields"], about["ogr_types"], strict=True)),
        }
    return found


def raster(path):
    """How the raster is laid out and labelled, and each band's values on a coarse lattice."""
    with rasterio.open(path) as file:
        rows, columns = (np.linspace(0, size, PIXELS + 2)[1:-1].astype(int) for size in file.shape)
        values = file.read()[:, rows[:, None], columns].ravel()
        layout = {
            "version": file.tags()["GEOSYNTH_FORMAT_VERSION"],
            "crs": file.crs.to_string(),
            "shape": list(file.shape),
            "transform": list(file.transform),
            "bands": list(file.descriptions),
            "units": list(file.units),
            "types": list(file.dtypes),
        }
    return {"layout": layout, "values": [None if np.isnan(one) else float(f"{one:.6g}") for one in values]}


if __name__ == "__main__":
    print(json.dumps(contents(Path(sys.argv[1]))))
