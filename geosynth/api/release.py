"""The whole job, from records to a release that appears complete or not at all."""

from __future__ import annotations

from pathlib import Path
from typing import Unpack

from geosynth import options as checked
from geosynth.api.audit import Audit
from geosynth.api.keywords import RunOptions
from geosynth.api.signatures import Data, FilePath, takes_options
from geosynth.errors import enough_memory
from geosynth.pipeline.release import release_records
from geosynth.pipeline.saving import resumable_settings


@takes_options(checked.RUN)
@enough_memory()
def run(
    points: Data,
    area: Data | None = None,
    *,
    out: FilePath,
    overwrite: bool = False,
    **options: Unpack[RunOptions],
) -> Audit:
    """Fit, draw, audit and write a release: ``public`` to publish, and ``confidential`` to keep.

    Parameters
    ----------
    points : GeoDataFrame, DataFrame or path
        The confidential records. A column that no option names is never released.
    area : GeoDataFrame, polygon or path, optional
        The study polygons; their union is the domain.
    out : path
        A new or empty folder, for those two.
    overwrite : bool, default False
        Whether to replace an earlier release there.

    Returns
    -------
    Audit
        The evidence that the report shows.

    Raises
    ------
    CeilingError
        If no smoothing meets the ceilings. The evidence is written, but no ``public``.
    InputError
        For bad input, a full disk or a lost worker. If a finished fit or release cannot reach `out`, the
        message says where it is kept.

    Examples
    --------
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> audit = geosynth.run(deaths, county, categorical=["sex"], replicates=2, out="release")
    >>> import geopandas as gpd
    >>> len(gpd.read_file("release/public/synthetic.gpkg", layer="synthetic"))
    600
    """
    settings = resumable_settings({"area": area, **RunOptions(**options)}, checked.RUN, Path(out))
    return Audit(*release_records(points, settings, Path(out), overwrite))
