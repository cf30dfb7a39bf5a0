"""Limits on size, set well above real use, so that a slip is refused before memory is taken."""

from geosynth.errors import InputError

ROWS = 200_000_000
LEVELS = 5_000
GROUPS = 1_000_000
CLASSES = 500
TABLE_ROWS = 10_000_000
GRID_CELLS = 25_000_000
FEWEST_KNOTS, KNOTS = 2, 5_000
SEED_BITS = 63  # the most that a TOML integer holds
REPLICATES = 10_000
SYNTHETIC_ROWS = 5_000_000_000
ARCHIVE_BYTES = 64_000_000_000
# Tables and map data pack 5 to 50 times. Deflate's ceiling, which only filler reaches, is about 1,000.
ARCHIVE_RATIO = 500
COLLECTIONS = 1_000
RASTER_PIXELS = 400_000_000


def check(what: str, count: float, limit: int, remedy: str) -> None:
    """Refuse a `count` of `what` (a plural, such as "replicates") above `limit`."""
    if count > limit:
        raise InputError(f"Too many {what}: {count:,.0f}, where the limit is {limit:,}. {remedy}")


def check_rows(file: str, count: float) -> None:
    check(f"rows in {file}", count, ROWS, "Split the file by region.")
