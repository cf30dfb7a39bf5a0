"""Clumping below the scale that the fields may learn.

Real records bunch at junctions and in blocks. Learning where would show who is in the file, and
leaving the bunching out would flatten the L function. So the log intensity has a last, fine part
that is drawn from its prior, anew for each replicate. Only its variance at each scale comes from
the data, through counts of close pairs: its clumps have the right size and are in no real place.
"""

from dataclasses import dataclass

import numpy as np

from geosynth.geo.support.placement import Noise
from geosynth.records import Array

# A lattice is left out unless its shared sd and some group's own add up to more than this.
LEAST_SD = 0.1
# A lattice has no bounds, so a cell's value is looked up in a table of normals, by so many bits of a hash.
TABLE_BITS = 16


@dataclass(frozen=True)
class Microscale:
    """A term of the log intensity of group k: sum_l sqrt(shared_l) e_l(s) + sqrt(own_kl) e_kl(s).

    Each e is standard normal in each cell of square lattice l, which is turned and shifted at random.
    The lattices' spacings in metres, `scales`, and `shared` are (scales,); `own` is (groups, scales).
    """

    scales: Array
    shared: Array
    own: Array

    def noise(self, origin: Array, rng: np.random.Generator) -> Noise | None:
        """One draw, as a function of (points, 2) positions and their groups; None if it is negligible."""
        shared_sd, own_sd = np.sqrt(self.shared, dtype=np.float32), np.sqrt(self.own, dtype=np.float32)
        normals = rng.standard_normal(2**TABLE_BITS, np.float32)
        rotations = (np.exp(2j * np.pi * rng.random(len(self.scales))) / self.scales).astype(np.complex64)
        shifts = rng.random((len(self.scales), 2), np.float32)
        salts = rng.integers(2**32, size=(len(self.scales), 1 + len(self.own)), dtype=np.uint32)
        lattices = np.flatnonzero(shared_sd + own_sd.max(axis=0) > LEAST_SD)

        def noise(xy: Array, group: Array) -> Array:
            x, y = (xy - origin).T.astype(np.float32, order="C")
            total = np.zeros(len(xy), np.float32)
            for lattice in lattices:
                cos, sin = rotations[lattice].real, rotations[lattice].imag
                column = np.floor(cos * x + sin * y + shifts[lattice, 0]).astype(np.int32).view(np.uint32)
                row = np.floor(cos * y - sin * x + shifts[lattice, 1]).astype(np.int32).view(np.uint32)
                cell = _hash(column + salts[lattice, -1]) + row
                total += shared_sd[lattice] * normals[_table_index(cell)]
                total += own_sd[group, lattice] * normals[_table_index(cell ^ salts[lattice, group])]
            return total

        return noise if len(lattices) else None


def _hash(key: Array) -> Array:
    """Scramble 32-bit keys: multiply, fold the high bits down, and multiply again."""
    key = key * np.uint32(0x9E3779B1)
    return (key ^ (key >> 15)) * np.uint32(0x85EBCA6B)


def _table_index(key: Array) -> Array:
    return _hash(key) >> (32 - TABLE_BITS)
