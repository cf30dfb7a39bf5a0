"""The streets, the sources and the excluded land, read and checked against the records."""

from typing import NamedTuple

from geosynth.errors import Note
from geosynth.marks.missing import MissingCodes
from geosynth.network.graph import Network
from geosynth.pipeline.reading.georeferencing import Placed
from geosynth.pipeline.reading.whole_file_checks import WholeFileChecks
from geosynth.protection import traced_layers
from geosynth.records import Array
from geosynth.settings import Settings
from geosynth.space.exclusion import check_excluded_records
from geosynth.space.landmarks import Landmark, read_landmark
from geosynth.space.streets import make_network, read_streets


class Geography(NamedTuple):
    """As in `Inputs`."""

    network: Network | None
    landmarks: dict[str, Landmark]
    excluded_records: int | None


def read_geography(
    placed: Placed, xy: Array, person: Array | None, missing: MissingCodes, settings: Settings
) -> tuple[Geography, list[Note]]:
    """`xy` and `person` are those of the records that are used."""
    if settings.streets is None and not settings.exclude and not settings.distance_to:
        return Geography(None, {}, None), []
    area, places = placed.area, traced_layers.independent_places(xy, person)
    network, landmarks, excluded_records, notes = None, {}, None, []
    checks = WholeFileChecks(settings)
    if placed.exclusion is not None:
        notes += checks.of_layer(traced_layers.check_exclusion, placed.exclusion, area, places)
        excluded_records = int(placed.exclusion.covers(xy).sum())
        notes += checks.run(check_excluded_records, excluded_records, len(xy), settings)
    if settings.streets is not None:
        streets, read = read_streets(settings, area, placed.projection, missing)
        notes += checks.of_layer(traced_layers.check_street_lines, streets.lines, area, places)
        network, made = make_network(streets, placed.land, places)
        notes += read + made + checks.of_layer(traced_layers.check_dead_ends, network, area, places)
    for name in settings.distance_to:
        landmarks[name], said = read_landmark(name, settings, area, placed.projection)
        notes += said + checks.of_layer(traced_layers.check_landmark, name, landmarks[name], area, places)
    return Geography(network, landmarks, excluded_records), notes
