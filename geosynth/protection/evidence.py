"""A rule is kept in the release only if so many people support it that it is no one's secret."""

import numpy as np

from geosynth.protection.bins import CROWD
from geosynth.records import Array

# So many people would break a rule if its columns were unrelated. None does with the chance exp(-SURE).
SURE = 15


def inner_end(values: Array) -> float:
    """The low end of a range: the CROWD-th lowest value, rounded up unless as many people share it."""
    ordered = np.sort(values)
    end, further = ordered[CROWD - 1], ordered[ordered > ordered[CROWD - 1]][:CROWD]
    if (ordered == end).sum() >= CROWD or not len(further):
        return float(end)
    return roundest(np.nextafter(end, -np.inf), (end + further[-1]) / 2)


def roundest(below: float, up_to: float) -> float:
    """The roundest number that is over `below` and at most `up_to`."""
    for power in range(int(np.log10(max(abs(below), abs(up_to), 1))) + 1, -7, -1):
        for unit in 10.0**power, 10.0**power / 2:
            if (number := round(float(np.floor(up_to / unit + 1e-9)) * unit, 7)) > below and number <= up_to:
                return number
    return float(up_to)
