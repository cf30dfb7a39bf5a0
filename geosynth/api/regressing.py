"""A regression on the replicates, with what their points and the public layers add to the marks."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import pandas as pd

from geosynth import options as checked
from geosynth.api.keywords import Data, DataOrColumn
from geosynth.audit.combining import RULE_KEY, Rule, regress_tables
from geosynth.audit.formulas import DEFAULT_FAMILY, names_in, split_family
from geosynth.errors import InputError
from geosynth.pipeline.place_columns import with_place_columns


def regress(
    formula: str,
    synthetic: pd.DataFrame | Iterable[pd.DataFrame],
    real: pd.DataFrame | None = None,
    *,
    family: Any = DEFAULT_FAMILY,
    distance_to: Mapping[str, Data] | None = None,
    covariates: DataOrColumn | Sequence[DataOrColumn] | None = None,
    class_covariates: DataOrColumn | Sequence[DataOrColumn] | None = None,
    rule: Rule = "reiter",
    size_ratio: float | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Fit a generalised linear model to every replicate, and combine the coefficients.

    Parameters
    ----------
    formula : str
        A statsmodels formula, such as ``"np.log(price) ~ rooms + C(district)"``. NumPy is `np`. It is run
        as Python, so never pass text from someone you do not trust. It may start with the family, as in
        ``"poisson: visits ~ age"``. In GeoDataFrames, `x` and `y` are the coordinates in true metres, unless
        the replicates have columns of those names.
    synthetic : DataFrame or iterable of DataFrames
        One table with a `replicate` column, or a table for each replicate.
    real : DataFrame, optional
        The real records, to set their intervals beside the synthetic ones.
    family : {"gaussian", "poisson", "binomial"} or a statsmodels family
        For "binomial" the outcome is 0 or 1, true or false, or two labels of which the later in order is 1.
    distance_to : dict of str to path or GeoDataFrame, optional
        Points, lines or polygons, as in ``{"pump": pumps}``. In the formula, `pump` is then the metres to the
        nearest of them.
    covariates, class_covariates : list of paths or (GeoDataFrame, column) pairs, optional
        Rasters or polygon attributes, as for `fit`. In the formula each goes by the name of its column, or of
        its raster's file. The first kind are numbers in their own units, and the second labels.
    rule, level
        As in `combine`. The frames that a model with `epsilon` samples get "private" in place of "reiter".
        For such a release that was read from a file, ask for it.
    size_ratio : float, optional
        As in `combine`. By default it is taken from the sizes of the tables, or is 1 without `real`.

    Returns
    -------
    DataFrame
        A row per coefficient, with the columns of `combine`. With `real` also: real, real_low, real_high
        and overlap, which runs from 0 for intervals that do not meet to 1 for equal ones.

    Notes
    -----
    Levels, reference levels and spline knots are taken from all the tables together, so a coefficient
    means the same in every fit. Rows with a missing value are left out of their fit. A coefficient that a
    replicate cannot estimate, because a level is absent or predicts the outcome perfectly, is combined
    over the other replicates, with a warning.

    Examples
    --------
    >>> table = pd.DataFrame({"replicate": [1, 1, 1, 2, 2, 2], "age": [60, 70, 80, 62, 72, 82]})
    >>> regress("age ~ 1", table).loc[["Intercept"], ["estimate", "std_error"]].round(2).to_dict("list")
    {'estimate': [71.0], 'std_error': [5.86]}
    """
    formula, family = split_family(formula, family)
    layers = {"distance_to": distance_to, "covariates": covariates, "class_covariates": class_covariates}
    settings = checked.resolve(layers, layers)
    replicates = list(_replicates(synthetic))
    if rule == "reiter" and any(
        getattr(one, "attrs", {}).get(RULE_KEY) == "private" for one in [synthetic, *replicates]
    ):
        rule = "private"
    given = chain(replicates, [] if real is None else [real])
    tables = with_place_columns(given, names_in(formula), settings)
    truth = None if real is None else tables.pop()
    return regress_tables(formula, tables, truth, family, rule, size_ratio, level)


def _replicates(synthetic: pd.DataFrame | Iterable[pd.DataFrame]) -> Iterable[pd.DataFrame]:
    if not isinstance(synthetic, pd.DataFrame):
        return synthetic
    if "replicate" not in synthetic or synthetic["replicate"].isna().any():
        raise InputError(
            "The synthetic table needs a `replicate` for every row. If it is one replicate, pass [table]."
        )
    return (table for _, table in synthetic.groupby("replicate", observed=True))
