"""Run every analysis on one data set, and allow for having run them all."""

from dataclasses import replace

from geosynth.audit.analyses import time_series
from geosynth.audit.analyses.clustering import label_clustering, space_time_clustering
from geosynth.audit.analyses.mark_pairs import associations
from geosynth.audit.analyses.relative_risk import label_maps, moving_map
from geosynth.audit.analyses.scans import label_clusters, space_time_clusters
from geosynth.audit.analyses.signals import DataSet, Signals
from geosynth.audit.analyses.subjects import Subjects

MAPS, CLUSTERS = "Relative-risk maps", "Clusters of a label"
# The names go into metrics.json and the public README.
ANALYSES = {
    MAPS: label_maps,
    CLUSTERS: label_clusters,
    "Case-control clustering": label_clustering,
    "Pairs of marks": associations,
    "Trends": time_series.trends,
    "Seasons": time_series.seasons,
    "Weekdays": time_series.weekdays,
    "Hours": time_series.hours,
    "Outbreaks": time_series.outbreaks,
    "Maps that move": moving_map,
    "Space-time clusters": space_time_clusters,
    "Space-time clustering (Knox)": space_time_clustering,
}
# The chance that records without any pattern have a finding at all, and that they have a possible one. The
# second is what a recipient risks by running the three analyses of a case-control file at 5% each.
CLEAR, POSSIBLE = 0.05, 0.15


def in_a_sentence(analysis: str) -> str:
    return analysis[0].lower() + analysis[1:]


def search(data: DataSet, subjects: Subjects) -> dict[str, Signals]:
    """For each analysis that could be run, its signals that are at least possible findings.

    Their p-values allow for every test, by Bonferroni's rule: the analyses get equal shares of the risk,
    and each divides its share among its tests.
    """
    tests = {name: own for name, analysis in ANALYSES.items() if (own := list(analysis(data, subjects)))}
    found = {}
    for name, own in tests.items():
        adjusted = (replace(signal, p=signal.p * len(own) * len(tests)) for test in own for signal in test)
        found[name] = [signal for signal in adjusted if signal.p < POSSIBLE]
    return found
