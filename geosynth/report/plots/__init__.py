"""Each plot takes `ax=None` and returns its Matplotlib axes. Only a call without axes uses pyplot."""

from geosynth.report.plots.maps import real_map, risk_map, surface_map, synthetic_map
from geosynth.report.plots.risk import closest_records, membership, risk_scatter, risk_utility
from geosynth.report.plots.utility import counts, cross_l, intervals, l_function, mark_distribution

__all__ = [
    "closest_records",
    "counts",
    "cross_l",
    "intervals",
    "l_function",
    "mark_distribution",
    "membership",
    "real_map",
    "risk_map",
    "risk_scatter",
    "risk_utility",
    "surface_map",
    "synthetic_map",
]
