"""A regression on the replicates, with what their points and the public layers add to the marks."""

import os
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, TypeAlias

import pandas as pd

from geosynth.api.signatures import Data, DataOrColumn, FilePath
from geosynth.audit.combining import RULE_KEY, Rule
from geosynth.audit.regression import DEFAULT_FAMILY, names_in, regress_tables, split_family
from geosynth.errors import InputError
from geosynth.io.read.formats import read_whole
from geosynth.options import resolve
from geosynth.pipeline.formulas import with_place_columns
from geosynth.report.codebook import IS_PRIVATE

Table: TypeAlias = pd.DataFrame | FilePath


def regress(
    formula: str,
    synthetic: Table | Iterable[Table],
    real: Table | None = None,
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
    synthetic : DataFrame or path, or an iterable of those
        One table with a `replicate` column, or a table for each replicate. A release's folder will do.
    real : DataFrame or path, optional
        The real records, to set their intervals beside the synthetic ones.
    family : {"gaussian", "poisson", "binomial", "multinomial"} or a statsmodels family
        For "binomial" the outcome is 0 or 1, true or false, or two labels of which the later in order is 1.
        For "multinomial" it has any number of labels, and each is set against the commonest.
    distance_to : dict of str to path or GeoDataFrame, optional
        Points, lines or polygons, as in ``{"pump": pumps}``. In the formula, `pump` is then the metres to the
        nearest of them.
    covariates, class_covariates : list of paths or (GeoDataFrame, column) pairs, optional
        Rasters or polygon attributes, as for `fit`. In the formula each goes by the name of its column, or of
        its raster's file. The first kind are numbers in their own units, and the second labels.
    rule : {"reiter", "raghunathan", "raab", "private"}, default "reiter"
        As in `combine`. A release with `epsilon` gets "private" in place of "reiter", if it is given as a
        path or comes straight from `sample`. For a frame that you read from its file, ask for it.
    size_ratio : float, optional
        As in `combine`. By default it is taken from the sizes of the tables, or is 1 without `real`.
    level : float, default 0.95
        The intervals' confidence level.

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
    >>> import geosynth
    >>> deaths, county = geosynth.example("deaths").head(300), geosynth.example("county")
    >>> synthetic = geosynth.fit(deaths, county, categorical=["sex"], numeric=["age"]).sample()
    >>> table = geosynth.regress("age ~ sex", synthetic, real=deaths)
    >>> table["real"].round(1).to_dict()
    {'Intercept': 74.5, 'sex[T.male]': -4.6}
    """
    formula, family = split_family(formula, family)
    layers = {"distance_to": distance_to, "covariates": covariates, "class_covariates": class_covariates}
    settings = resolve(layers, layers)
    replicates = list(_replicates(synthetic))
    if rule == "reiter" and any(one.attrs.get(RULE_KEY) == "private" for one in replicates):
        rule = "private"
    given = chain(replicates, [] if real is None else [_frame(real, "the real records")])
    tables = with_place_columns(given, names_in(formula), settings)
    truth = None if real is None else tables.pop()
    return regress_tables(formula, tables, truth, family, rule, size_ratio, level)


def _replicates(synthetic: Table | Iterable[Table]) -> Iterable[pd.DataFrame]:
    if isinstance(synthetic, Iterable) and not isinstance(synthetic, pd.DataFrame | str):
        return (_frame(one, "a replicate") for one in synthetic)
    whole = _frame(synthetic, "the synthetic records")
    if "replicate" not in whole or whole["replicate"].isna().any():
        raise InputError(
            "The synthetic table needs a `replicate` for every row. If it is one replicate, pass [table]."
        )
    return (table for _, table in whole.groupby("replicate", observed=True))


def _frame(table: Table, what: str) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    if not isinstance(table, str | os.PathLike):
        raise InputError(f"Give {what} as a path or a data frame, not as a {type(table).__name__}.")
    frame, description = read_whole(table, what)
    if IS_PRIVATE in description:
        frame.attrs[RULE_KEY] = "private"
    return frame
