"""How epsilon is shared: each query gets its weight's part. No choice here can weaken the guarantee."""

import numpy as np

ROUGH_SIZE = 0.7

# The search for labels. COMMON_LABELS and LAST_LABELS are for each column.
COMMON_LABELS, RARER_LABELS, LABELS_LEFT, LAST_LABELS = 2.0, 6.0, 0.8, 3.0

# The other columns, one by one.
PRECISION = 1.2
FIND_RANGE, BINS = 2.5, 5.0

# The places. Each round cuts the cells of the one before where they hold many records.
PLACE_ROUNDS = 1.0, 3.5, 31.0
# Addresses or a population say much of where records are, so the rounds get this share of their weights.
UNDER_BASE_MEASURE = 0.4
MAP_LAYER = 2.0
# The steward's zones. Several sheets of them have this together, times the root of their number.
STATED_ZONES = 12.0

# A variable by itself, and by each of its parents: zones, the groups, a layer, and another variable.
MARGIN, BY_LAYER, BY_VARIABLE, CYCLE_BY_VARIABLE = 3.0, 3.0, 1.5, 2.0
GROUP_BY_ZONE = 10.0
NUMBER_BY_ZONE, NUMBER_BY_GROUP = 4.5, 7.0
OTHER_BY_ZONE, OTHER_BY_GROUP = 3.0, 3.0
# A term of --keep. Several have this together, times the root of their number.
KEPT_TERMS = 25.0
# The weights of the tables that hold the groups are for so many of them. Fewer are fuller, and need less.
USUAL_GROUPS = 16
# Their table by zone is for groups of so many scales of the noise. In smaller ones it would show little.
USUAL_SIGNAL, ZONE_FACTORS = 400, (0.5, 1.3)

# What is set aside for the tables, while the columns are measured: for size and places, and each mark.
RESERVE_FOR_SIZE = 3.0
RESERVE_FOR_PLACES = RESERVE_FOR_SIZE + sum(PLACE_ROUNDS)
RESERVE_PER_LABEL = 5.0
RESERVE_PER_NUMBER = NUMBER_BY_ZONE + NUMBER_BY_GROUP + BY_VARIABLE
RESERVE_PER_TIME = 3 * MARGIN + 2 * (OTHER_BY_ZONE + OTHER_BY_GROUP)

# A column's queries need their whole weights in a file of under so many scales of the noise at weight one.
FULL_SEARCH, LEAST_SEARCH = 20, 0.2


def search_share(scales: float) -> float:
    """The share of their weights that they take, in a file of so many scales. The tables get the rest."""
    return float(np.clip(np.sqrt(FULL_SEARCH / max(scales, 1)), LEAST_SEARCH, 1))


def group_factor(groups: int) -> float:
    """The factor on the weight of a table that holds so many groups."""
    return float(np.cbrt(groups / USUAL_GROUPS))


def groups_by_zone(groups: int, signal: float) -> float:
    """`signal` is the number of records, in scales of the noise at the whole of the tables' epsilon."""
    factor = np.clip(np.sqrt(signal / groups / USUAL_SIGNAL), *ZONE_FACTORS)
    return float(GROUP_BY_ZONE * group_factor(groups) * factor)
