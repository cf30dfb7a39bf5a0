"""The bundled data, and the simulator of its deaths. `data/README.md` has the credits.

The houses, the county and the map of Helsinki are real. The deaths, the households and the crashes are
simulated: every pattern in them is invented and says nothing about the people of either place.
"""

from dataclasses import dataclass
from itertools import product
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.special import pdtr, softmax

from geosynth.errors import InputError
from geosynth.io import gdal_paths
from geosynth.records import Array

_HELSINKI = ("district", "streets", "parks", "station", "crashes")
_FILES = {
    "houses": "houses.parquet",
    "county": "county.gpkg",
    "deaths": "deaths.gpkg",
    "deaths_truth": "deaths_truth.csv",
    "households": "households.parquet",
    "distance_to_centre": "distance_to_centre.tif",
    **{name: f"{name}.parquet" for name in _HELSINKI},
}
_LAYERS = ("houses", "county", "deaths", "households", *_HELSINKI)

CENTRE = (513_500.0, 221_000.0)  # Central Toledo, in EPSG:32122.
YOUNGEST, OLDEST = 16, 98
LEVELS = {
    "race": ("black", "white"),
    "sex": ("female", "male"),
    "education": ("less than high school", "high school", "some college"),
    "cause": ("cancer or immune", "other"),
}
# Expected deaths in 6,294. A line is one race and sex; along it, education and then cause vary.
_EXPECTED = (
    (95, 410, 120, 265, 84, 150),
    (135, 370, 125, 275, 79, 140),
    (120, 495, 235, 525, 215, 415),
    (185, 410, 225, 430, 281, 510),
)


def example_path(name: str) -> Path:
    """Find a bundled file.

    Parameters
    ----------
    name : str
        A layer of `example`; "deaths_truth", a table of the simulator's true values; or "distance_to_centre",
        a raster, in km, derived from the county's boundary.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import geosynth
    >>> geosynth.example_path("distance_to_centre").name
    'distance_to_centre.tif'
    """
    if name not in _FILES:
        raise InputError(f"There is no example called {name!r}. Choose one of: {', '.join(_FILES)}.")
    package = Path(__file__).parent
    installed = package / "data" / _FILES[name]
    # A wheel carries the data inside the package; a checkout keeps it at the top level.
    return installed if installed.exists() else package.parent / "data" / _FILES[name]


def example(name: str) -> gpd.GeoDataFrame:
    """Load a bundled layer of Lucas County, Ohio (EPSG:32122), or of central Helsinki (EPSG:3067).

    Parameters
    ----------
    name : {"houses", "county", "deaths", "households", "district", "streets", "parks", "station", "crashes"}
        25,357 real house sales, the county's boundary, 6,294 simulated deaths at those houses, or the members
        of 2,500 simulated households there. The rest are of Helsinki: a study area, three layers
        © OpenStreetMap contributors, and 2,500 simulated crashes.

    Returns
    -------
    GeoDataFrame

    Examples
    --------
    >>> import geosynth
    >>> deaths = geosynth.example("deaths")
    >>> len(deaths), list(deaths.columns)
    (6294, ['race', 'sex', 'education', 'cause', 'age', 'geometry'])
    """
    if name not in _LAYERS:
        raise InputError(
            f"There is no example layer called {name!r}. Choose one of: {', '.join(_LAYERS)}. "
            "`example_path` finds the other bundled files."
        )
    path = example_path(name)
    return (
        gpd.read_parquet(path) if path.suffix == ".parquet" else gpd.read_file(gdal_paths.for_reading(path))
    )


@dataclass(frozen=True)
class DeathsTruth:
    """The exact distribution of one simulated death.

    Attributes
    ----------
    labels : DataFrame
        The race, sex, education and cause of each of the 24 groups.
    addresses : GeoSeries
        The houses.
    probability : (groups, addresses) array
        The chance of each group and address together. It sums to 1.
    rate : (groups, addresses) array
        The rate of the Poisson that is truncated to give age.
    expected_age : (groups, addresses) array
        Mean age after truncation.
    """

    labels: pd.DataFrame
    addresses: gpd.GeoSeries
    probability: Array
    rate: Array
    expected_age: Array

    @property
    def groups(self) -> pd.DataFrame:
        """Each group's labels, `share` and `mean_age`, and its true regression coefficients.

        `log_mean_age` is its coefficient in the Poisson regression of age on the 24 groups. `cause_logit`
        is the log odds of its cause among deaths of the same race, sex and education.
        """
        share = self.probability.sum(axis=1)
        mean_age = (self.probability * self.expected_age).sum(axis=1) / share
        table = self.labels.assign(share=share, mean_age=mean_age, log_mean_age=np.log(mean_age))
        either_cause = table.groupby(["race", "sex", "education"])["share"].transform("sum")
        return table.assign(cause_logit=np.log(share / (either_cause - share)))

    def mean_age(self, inside: Array | pd.Series) -> float:
        """The true mean age at the addresses where `inside` holds, such as `addresses.within(polygon)`."""
        weight = self.probability * np.asarray(inside, dtype=bool)
        return float((weight * self.expected_age).sum() / weight.sum())

    def draw(self, rng: np.random.Generator, size: int = 6294) -> gpd.GeoDataFrame:
        """Draw independent deaths; several may share an address."""
        cell = rng.choice(self.probability.size, size=size, p=self.probability.ravel())
        group, address = np.unravel_index(cell, self.probability.shape)
        rate = self.rate[group, address]
        age = rng.poisson(rate)
        while (again := (age < YOUNGEST) | (age > OLDEST)).any():
            age[again] = rng.poisson(rate[again])
        marks = self.labels.iloc[group].reset_index(drop=True).assign(age=age)
        return gpd.GeoDataFrame(marks, geometry=self.addresses.array[address])


def deaths_truth() -> DeathsTruth:
    """The distribution that the simulated deaths are drawn from."""
    addresses = example("houses").geometry
    km = (addresses.get_coordinates().to_numpy() - CENTRE) / 1000
    labels = pd.DataFrame(product(*LEVELS.values()), columns=list(LEVELS))
    race, sex, education, cause = np.indices([len(levels) for levels in LEVELS.values()]).reshape(4, -1, 1)
    black, male, schooling, cancer = race == 0, sex == 1, education - 1, cause == 0

    outskirts = 1 - 2 * _bump(km, (0, 0), 7)  # From -1 at the centre to 1 far away.
    enclaves = _bump(km, (-3, 0.5), 2.5) + 0.6 * _bump(km, (-9, -4), 2)
    preference = (
        np.where(black, 2.2, -1.2) * enclaves
        + 0.7 * schooling * outskirts
        + 0.7 * cancer * _bump(km, (3, 3), 3)
        + 0.3 * male * _bump(km, (0, 0), 3)
    )
    shares = np.reshape(_EXPECTED, (-1, 1)) / np.sum(_EXPECTED)

    by_group = np.log(78) - 0.09 * black - 0.08 * male - 0.025 * schooling - 0.06 * cancer
    by_place = 0.03 * outskirts + np.where(male, 0.06, 0.04) * _bump(km, (-8, 4), 3)
    rate = np.exp(by_group + by_place)
    return DeathsTruth(labels, addresses, shares * softmax(preference, axis=1), rate, _truncated_mean(rate))


def _bump(km: Array, centre: tuple[float, float], width: float) -> Array:
    return np.exp(-0.5 * ((km - centre) ** 2).sum(axis=1) / width**2)


def _truncated_mean(rate: Array) -> Array:
    """Uses k p(k) = rate p(k - 1), which turns the sum into a difference of distribution functions."""
    shifted = pdtr(OLDEST - 1, rate) - pdtr(YOUNGEST - 2, rate)
    return rate * shifted / (pdtr(OLDEST, rate) - pdtr(YOUNGEST - 1, rate))
