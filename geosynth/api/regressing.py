"""A regression on the replicates, with what their points and the public layers add to the marks."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from geosynth.api.replicate_tables import Table, frame_of, own_id, own_rule, replicates_of
from geosynth.api.signatures import Data, DataOrColumn
from geosynth.audit.combining import Rule
from geosynth.audit.regression import DEFAULT_FAMILY, UNIT, names_in, regress_tables, split_family
from geosynth.errors import GeosynthWarning, InputError
from geosynth.io.names import find_name
from geosynth.options import resolve
from geosynth.pipeline.formulas import unit_numbers, with_place_columns

# With fewer clusters than this, their standard errors tend to be too small.
FEW_CLUSTERS = 30


def regress(
    formula: str,
    synthetic: Table | Iterable[Table],
    real: Table | None = None,
    *,
    family: Any = DEFAULT_FAMILY,
    cluster: str | Literal[False] | None = None,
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
    cluster : str or False, optional
        A column of ids, such as a household's, by which standard errors are clustered in every fit. A row
        without an id stands alone. A release with `linked` is clustered by its own id, if it is given as a
        path or comes straight from `sample`; False turns that off. For a frame that you read from its file,
        name the column.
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
        and overlap, which runs from 0 for intervals that do not meet to 1 for equal ones. If the errors
        are clustered, `cluster` says by what.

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
    replicates = replicates_of(synthetic)
    rule = own_rule(replicates, rule)
    reals = [] if real is None else [frame_of(real, "the real records")]
    cluster = own_id(replicates) if cluster is None else cluster
    if cluster is not False:
        replicates = _with_units(replicates, cluster, "the synthetic records")
        reals = _with_units(reals, cluster, "the real records")
    tables = with_place_columns([*replicates, *reals], {*names_in(formula), UNIT}, settings)
    truth = None if real is None else tables.pop()
    table = regress_tables(formula, tables, truth, family, rule, size_ratio, level)
    return table if cluster is False else table.assign(cluster=cluster)


def _with_units(tables: Sequence[pd.DataFrame], cluster: str, what: str) -> list[pd.DataFrame]:
    if not isinstance(cluster, str):
        raise InputError("`cluster` takes the name of one column of ids, as in cluster='household'.")
    names = (find_name(cluster, table.columns, "column", f"{what}, to cluster by") for table in tables)
    numbered = [
        one.assign(**{UNIT: unit_numbers(one[name])}) for one, name in zip(tables, names, strict=True)
    ]
    fewest = min((table[UNIT].nunique() for table in numbered if len(table)), default=FEW_CLUSTERS)
    if fewest == 1:
        raise InputError(
            f"'{cluster}' is the same in all rows of a table. Cluster by the id of smaller units."
        )
    if fewest < FEW_CLUSTERS:
        message = f"'{cluster}' has as few as {fewest} clusters in {what}, so intervals may be too narrow."
        warnings.warn(message, GeosynthWarning, stacklevel=3)
    return numbered
