"""The two steps that bring streets and sources into the fit of a region, whatever the method."""

from dataclasses import replace

from geosynth.methods.geography.street_fit import fit_streets
from geosynth.methods.shared.region_data import RegionData
from geosynth.protection.curve_radii import radii_for
from geosynth.records import Array
from geosynth.support.curves import DistanceCurve
from geosynth.support.interface import Support
from geosynth.support.street_support import Streets


def with_curves(support: Support, xy: Array) -> Support:
    """With a curve for each source that the records at `xy` can inform, for the sites to follow."""
    curves = (DistanceCurve(one, radii_for(one.distance(xy), xy)) for one in support.landmarks.values())
    return replace(support, curves=tuple(curve for curve in curves if len(curve.radii) > 1))


def add_geography(data: RegionData, support: Support) -> RegionData:
    for curve in support.curves:
        data = replace(data, domain=data.domain.with_geography(curve.at(data.domain.sites.xy), data.site))
    return fit_streets(data, support) if isinstance(support, Streets) else data
