"""A release on an interactive map."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

import geopandas as gpd

from geosynth.api.replicate_tables import REAL_KEY, Table, frame_of
from geosynth.api.signatures import Whole
from geosynth.errors import InputError
from geosynth.io.names import find_name
from geosynth.io.read.crs import is_plane

if TYPE_CHECKING:
    import folium


def explore(
    synthetic: Table, column: str | None = None, *, replicate: Whole = 1, tiles: str | None = "OpenStreetMap"
) -> folium.Map:
    """Show one replicate on an interactive map, under the word SYNTHETIC. It needs the package folium.

    The map holds that replicate's points and marks and nothing else, so it is as public as they are. Of more
    than 20,000 records it shows a sample. It says so, and also what a partly synthetic release left real.

    Parameters
    ----------
    synthetic : GeoDataFrame or path
        Points with a `replicate` column, as from `Model.sample`. A release's folder will do.
    column : str, optional
        The mark that colours the points. By default it is the first that has labels.
    replicate : int, default 1
        Which one to show. A pattern that comes and goes between them is noise.
    tiles : str or None, default "OpenStreetMap"
        The base map, as folium names it. Its server learns which places are viewed; None draws none.

    Returns
    -------
    folium.Map
        It shows itself at the end of a notebook's cell. Its `save` writes a web page.

    Examples
    --------
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> synthetic = geosynth.fit(deaths, county, categorical=["race", "sex"]).sample()
    >>> geosynth.explore(synthetic, "sex").save("map.html")
    """
    if find_spec("folium") is None:
        raise InputError("An interactive map needs the package folium. Install it with: pip install folium")
    from geosynth.report.web_map import web_map

    whole = frame_of(synthetic, "the synthetic records")
    if "replicate" not in whole:
        raise InputError(
            "These records have no `replicate`, so they may be real, and are not mapped as synthetic. Give a "
            "release's folder, or what `Model.sample` returned."
        )
    if not isinstance(whole, gpd.GeoDataFrame) or whole.active_geometry_name is None:
        raise InputError("The table has no geometry. Give a GeoDataFrame, or the release's synthetic.gpkg.")
    if whole.crs is None or is_plane(whole.crs):
        raise InputError(
            "The points' CRS has no place on the globe. Set one, or draw them with their `plot`."
        )
    count, points = whole["replicate"].nunique(), whole[whole["replicate"].isin([replicate])]
    if points.empty:
        raise InputError(
            f"There is no replicate {replicate!r} among these {count:,}. They are numbered from 1."
        )
    if points.is_empty.any() or not (points.geom_type == "Point").all():
        raise InputError("Some rows are not single points. Give the records as they were released.")
    points = points.drop(columns="replicate").to_crs(4326)
    marks = [name for name in points if name != points.geometry.name]
    if column is None:
        column = next((name for name in marks if points[name].dtype.kind in "Ob"), None)
    else:
        column = find_name(column, marks, "column", "the synthetic records")
    return web_map(points, column, replicate, whole.attrs.get(REAL_KEY, ()), tiles)
