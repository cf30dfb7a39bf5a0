"""One formula fitted to each replicate and pooled, so that a coefficient means the same in every table.

statsmodels and patsy are slow to load, and most jobs have no formula, so each function imports its own.
"""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import qr, solve_triangular

from geosynth.audit.combining import Rule, beside_real, check_rule, combine
from geosynth.errors import GeosynthWarning, InputError
from geosynth.records import Array

DEFAULT_FAMILY = "gaussian"
# A logistic regression of each label against the commonest, on the rows that have either (Begg and Gray).
MULTINOMIAL = "multinomial"
FAMILIES = {"gaussian": "Gaussian", "poisson": "Poisson", "binomial": "Binomial", MULTINOMIAL: "Binomial"}
# A fitted chance or count this near its limit is a sign of separation.
CERTAIN = 1e-7
# If the tables have this column, its whole numbers are the units by which standard errors are clustered.
UNIT = "<unit>"


def split_family(text: str, family: Any = DEFAULT_FAMILY) -> tuple[str, Any]:
    """The formula and the family of "[FAMILY:] outcome ~ terms". `family` is for a text that names none."""
    prefix = re.match(r"([\w\s-]*):", text)
    if prefix is None or "~" not in text:
        return text.strip(), family
    named = prefix[1].strip().lower()
    if family not in (None, DEFAULT_FAMILY, named):
        raise InputError(f"The formula {text!r} names a family, and `family` names another. Give only one.")
    return text[prefix.end() :].strip(), named


def names_in(formula: str) -> set[str]:
    """Every word that may be a column: those outside quotes, and those quoted with Q()."""
    quoted = [name for _, name in re.findall(r"""Q\(\s*(['"])(.*?)\1""", formula)]
    return {*quoted, *re.findall(r"\w+", re.sub(r"""(['"]).*?\1""", "", formula))}


def regress_tables(
    formula: str,
    replicates: Iterable[pd.DataFrame],
    real: pd.DataFrame | None,
    family: Any,
    rule: Rule = "reiter",
    size_ratio: float | None = None,
    level: float = 0.95,
    factor: Callable[[str], Any] | None = None,
) -> pd.DataFrame:
    """`geosynth.regress`, for tables that hold all the columns of a formula without a family.

    A `family` of None is multinomial for labels, and Gaussian for numbers. `factor` makes what works out a
    factor from its code, which is otherwise run as Python.
    """
    check_rule(rule, 1.0 if size_ratio is None else size_ratio, level)
    truth, fits = _fit_all(formula, replicates, real, family, factor)
    if size_ratio is None:
        records = np.mean([fit.records for fit in fits])
        size_ratio = 1.0 if truth is None else float(records / max(truth.records, 1))
    estimates = pd.DataFrame([fit.estimates for fit in fits])
    variances = pd.DataFrame([fit.variances for fit in fits])
    table = combine(estimates, variances, rule=rule, size_ratio=size_ratio, level=level)
    short = int((table.replicates < len(fits)).sum())
    if short:
        message = (
            f"{short} of {len(table)} coefficients could not be estimated in every replicate, as when a "
            "level is absent or predicts the outcome perfectly. See the column `replicates`; merging rare "
            "levels helps."
        )
        warnings.warn(message, GeosynthWarning, stacklevel=3)
    return table if truth is None else beside_real(table, truth.estimates, truth.variances, level)


@dataclass(frozen=True)
class _Fit:
    """Coefficients and their variances, NaN where the table cannot give them."""

    estimates: pd.Series
    variances: pd.Series
    records: int


def _fit_all(
    formula: str,
    replicates: Iterable[pd.DataFrame],
    real: pd.DataFrame | None,
    family: Any,
    factor: Callable[[str], Any] | None,
) -> tuple[_Fit | None, list[_Fit]]:
    """The fit to the real table, if there is one, and to each replicate."""
    import patsy

    _family(family or DEFAULT_FAMILY)
    if formula.count("~") != 1 or not formula.split("~")[0].strip():
        raise InputError(f"The formula {formula!r} needs the form 'outcome ~ terms'.")
    tables = [_named(formula, table) for table in replicates]
    if not tables:
        raise InputError("There are no replicates to fit.")
    if real is not None:
        tables.append(_named(formula, real))
    sizes, tables = [len(table) for table in tables], _harmonised(tables)
    try:
        names = patsy.EvalEnvironment([{"np": np}])
        terms = patsy.ModelDesc.from_formula(formula)
        if factor is not None:
            for term in (*terms.lhs_termlist, *terms.rhs_termlist):
                term.factors = tuple(factor(one.code) for one in term.factors)
        with np.errstate(all="ignore"):
            designs = patsy.incr_dbuilders(terms, lambda: (t for t in tables if len(t)), names)
        family = family or (MULTINOMIAL if _is_labelled(designs) else DEFAULT_FAMILY)
        reference = _commonest(designs, tables) if family == MULTINOMIAL else None
        fit = partial(_fit, designs, _family(family), reference)
        fits = [fit(table, size) for table, size in zip(tables, sizes, strict=True)]
    except patsy.PatsyError as error:
        # Only a name is passed on: the rest of the library's message can quote the data.
        unknown = re.search(r"name '(\w+)' is not defined", str(error))
        cause = f"there is no column {unknown[1]!r}" if unknown else "check its syntax and its columns' types"
        raise InputError(f"The formula {formula!r} cannot be used: {cause}.") from None
    except InputError as error:
        raise InputError(f"The formula {formula!r} cannot be used. {error}") from None
    return (None, fits) if real is None else (fits[-1], fits[:-1])


def _family(family: Any) -> Any:
    """One of statsmodels's families, given itself or its name."""
    from statsmodels.genmod import families

    if isinstance(family, families.Family):
        return family
    if family not in FAMILIES:
        raise InputError(f"There is no family {family!r}; choose from {', '.join(FAMILIES)}.")
    return getattr(families, FAMILIES[family])()


def _is(family: Any, *kinds: str) -> bool:
    from statsmodels.genmod import families

    return any(isinstance(family, getattr(families, kind)) for kind in kinds)


def _named(formula: str, table: pd.DataFrame) -> pd.DataFrame:
    """Only the formula's columns are kept, so that the replicates need not all be in memory whole."""
    names = {*names_in(formula), UNIT}
    return pd.DataFrame(table[[name for name in table.columns if name in names]])


def _harmonised(tables: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Complete rows only, with one plain type and one list of levels for each column."""
    if absent := set().union(*tables) - set.intersection(*map(set, tables)):
        raise InputError(f"The column {min(absent)!r} is not in every table.")
    complete = [table.dropna() for table in tables]
    if not any(map(len, complete)):
        raise InputError("No row has a value in all of the formula's columns.")
    whole = pd.concat([table for table in complete if len(table)], ignore_index=True)
    for name, column in whole.items():
        if pd.api.types.is_numeric_dtype(column):
            whole[name] = column.to_numpy(getattr(column.dtype, "numpy_dtype", None))
        else:
            whole[name] = column.astype("category").cat.remove_unused_categories()
    return [whole[start:stop] for start, stop in pairwise(np.cumsum([0, *map(len, complete)]))]


def _is_labelled(designs: Any) -> bool:
    return any(factor.type == "categorical" for factor in designs[0].factor_infos.values())


def _commonest(designs: Any, tables: list[pd.DataFrame]) -> int | None:
    """The outcome's commonest label, if it has more than two."""
    import patsy

    if not _is_labelled(designs) or len(designs[0].column_names) <= 2:
        return None
    outcomes = (patsy.build_design_matrices(designs[:1], table)[0] for table in tables if len(table))
    return int(np.sum([np.sum(outcome, axis=0) for outcome in outcomes], axis=0).argmax())


def _fit(designs: Any, family: Any, reference: int | None, table: pd.DataFrame, records: int) -> _Fit:
    """With a `reference` label, each other label is set against it."""
    labels, terms = (design.column_names for design in designs)
    with warnings.catch_warnings():
        # Whatever the libraries would warn of ends as NaN, which the caller reports once.
        warnings.simplefilter("ignore")
        outcome, design, kept = _matrices(designs, table, family, reference is not None)

        def coefficients(label: int, rows: Array | slice) -> Array:
            units = table[UNIT].to_numpy()[kept][rows] if UNIT in table else None
            return _coefficients(outcome[rows, label], design[rows], family, units)

        if reference is None:
            found = coefficients(-1, slice(None))
        else:
            others = [label for label in range(len(labels)) if label != reference]
            rows = {label: outcome[:, label] + outcome[:, reference] > 0 for label in others}
            found = np.hstack([coefficients(label, own) for label, own in rows.items()])
            terms = [f"{labels[label]}: {term}" for label in others for term in terms]
    return _Fit(pd.Series(found[0], terms), pd.Series(found[1], terms), records)


def _coefficients(outcome: Array, design: Array, family: Any, units: Array | None) -> Array:
    """(2, terms): the estimates and their variances."""
    found, basis = np.full((2, design.shape[1]), np.nan), _independent(design)
    if len(design) > len(basis) > 0:
        # The fit is to orthonormal columns. Those of a coordinate and its square are so nearly parallel,
        # and so unlike in size, that it would drop one of them without a word.
        orthonormal, triangle = qr(design[:, basis], mode="economic")
        result = _glm(outcome, orthonormal, family, units)
        if result is not None and (result.converged or _is(family, "Gaussian")):
            back = solve_triangular(triangle, np.eye(len(basis)))
            variances = np.diag(back @ result.cov_params() @ back.T)
            found[:, basis] = back @ result.params, np.where(variances < 0, np.nan, variances)
            found[:, ~_estimable(design[_informative(result.mu, family)])] = np.nan
    return found


def _glm(outcome: Array, design: Array, family: Any, units: Array | None) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM

    clustered = (
        {} if units is None else {"cov_type": "cluster", "cov_kwds": {"groups": pd.factorize(units)[0]}}
    )
    try:
        return GLM(outcome, design, family).fit(**clustered)
    except (ValueError, ZeroDivisionError):  # An outcome that never varies, or a single unit.
        return None


def _matrices(designs: Any, table: pd.DataFrame, family: Any, by_label: bool) -> tuple[Array, Array, Array]:
    """The outcome, with a column for each label; the design; and the table's rows that they have.

    A row is lost where a term has no value, as the logarithm of a negative number has not.
    """
    import patsy

    if not len(table):
        outcome, design = (np.zeros((0, len(one.column_names))) for one in designs)
        return outcome, design, np.zeros(0, int)
    built = patsy.build_design_matrices(designs, table.reset_index(drop=True), return_type="dataframe")
    outcome, design = map(np.asarray, built)
    binomial = _is(family, "Binomial")
    labelled = _is_labelled(designs)
    if (outcome.shape[1] > 1 + labelled and not by_label) or (labelled and outcome.shape[1] == 1):
        raise InputError(
            "The outcome must be one number, or have two labels; try I(column == 'label'), or the "
            "multinomial family."
        )
    if not (np.isfinite(outcome).all() and np.isfinite(design).all()):
        raise InputError("It gives an infinite value, as the logarithm of zero does.")
    if binomial and ((outcome < 0) | (outcome > 1)).any():
        raise InputError("A binomial outcome must be 0 or 1, or have two labels; try I(column > value).")
    if _is(family, "Poisson") and (outcome < 0).any():
        raise InputError("A Poisson outcome cannot be negative; try the gaussian family.")
    return outcome, design, built[0].index.to_numpy()


def _informative(fitted: Array, family: Any) -> Array:
    """Under separation some rows are fitted with certainty, and tell nothing of a coefficient's size."""
    if _is(family, "Binomial"):
        return np.minimum(fitted, 1 - fitted) > CERTAIN
    counts = _is(family, "Poisson", "NegativeBinomial")
    return fitted > CERTAIN if counts else np.ones(len(fitted), bool)


def _triangle(design: Array) -> Array:
    return qr(design / np.maximum(np.linalg.norm(design, axis=0), 1e-300), mode="r")[0][: design.shape[1]]


def _independent(design: Array) -> Array:
    """A largest set of linearly independent columns."""
    if not design.size:
        return np.zeros(0, int)
    triangle, order = qr(_triangle(design), mode="r", pivoting=True)
    return np.sort(order[: int((np.abs(np.diag(triangle)) > 1e-9).sum())])


def _estimable(design: Array) -> Array:
    """A coefficient is estimable when its own axis lies in the span of the rows."""
    if not len(design):
        return np.zeros(design.shape[1], bool)
    _, sizes, axes = np.linalg.svd(_triangle(design), full_matrices=False)
    return (axes[sizes > 1e-9] ** 2).sum(axis=0) > 1 - 1e-8
