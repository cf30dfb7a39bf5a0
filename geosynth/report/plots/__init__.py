"""Each plot takes `ax=None` and returns its Matplotlib axes. Only a call without axes uses pyplot."""

from geosynth.report.plots.fates import cluster_map, effects, relative_risk
from geosynth.report.plots.geography import by_distance, network_k, street_distances
from geosynth.report.plots.maps import close_up, overview, real_map, risk_map, surface_map, synthetic_map
from geosynth.report.plots.risk import closest_records, membership, risk_scatter, risk_utility
from geosynth.report.plots.utility import counts, cross_l, intervals, l_function, mark_distribution, series

__all__ = [
    "by_distance",
    "close_up",
    "closest_records",
    "cluster_map",
    "counts",
    "cross_l",
    "effects",
    "intervals",
    "l_function",
    "mark_distribution",
    "membership",
    "network_k",
    "overview",
    "real_map",
    "relative_risk",
    "risk_map",
    "risk_scatter",
    "risk_utility",
    "series",
    "street_distances",
    "surface_map",
    "synthetic_map",
]
