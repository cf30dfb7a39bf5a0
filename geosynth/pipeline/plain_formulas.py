"""Formulas that only do arithmetic on columns: telling one from any other Python, and working it out."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from geosynth.audit.regression import split_family
from geosynth.times import DAYS_PER_YEAR

_CONTRASTS = {"Treatment", "Sum", "Diff", "Helmert", "Poly"}
_FUNCTIONS = {"C", "I", "Q", "center", "standardize", "scale", "bs", "cr", "cc", "te", "abs", *_CONTRASTS}
# The words that a column's name would be taken for.
RESERVED = {"np", "Q", *_CONTRASTS}
# As in np.log(price).
OF_NUMPY = {
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "cbrt", "square", "power", "hypot"),
    *("abs", "sign", "floor", "ceil", "round", "clip", "minimum", "maximum", "where", "digitize"),
    *("sin", "cos", "tan", "tanh", "arcsin", "arcsinh", "pi", "inf", "mean", "median", "std", "isnan"),
}
# As in died.dt.year. None of these calls what it is given.
_OF_A_COLUMN = {
    *("isin", "between", "isna", "notna", "abs", "round", "mean", "median", "std"),
    *("dt", "year", "quarter", "month", "day", "days", "dayofweek", "dayofyear", "weekday", "hour"),
}
_PLAIN = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop, ast.BoolOp, ast.boolop, ast.Compare, ast.cmpop),
)


def is_plain(text: object) -> bool:
    """Whether it holds only columns, numbers, labels, operators and the usual transforms. Nothing is run.

    >>> is_plain("poisson: visits ~ np.log(age) * C(sex)"), is_plain("age ~ I(open('notes').read())")
    (True, False)
    """
    import patsy

    try:
        terms = patsy.ModelDesc.from_formula(split_family(str(text))[0])
        # Each factor's code is just what patsy would hand to Python.
        factors = [factor for term in terms.lhs_termlist + terms.rhs_termlist for factor in term.factors]
        trees = [ast.parse(factor.code, mode="eval") for factor in factors]
    except Exception:  # patsy, the tokenizer and Python's parser each have their own errors.
        return False
    return all(_is_harmless(node) for tree in trees for node in ast.walk(tree))


def _is_harmless(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(value=owner, attr=name):
            return name in (OF_NUMPY if getattr(owner, "id", "") == "np" else _OF_A_COLUMN)
        case ast.Call(func=ast.Name("C"), args=arguments, keywords=keywords):
            # patsy calls whatever it is given as a contrast.
            contrasts = [*arguments[1:2], *(one.value for one in keywords if one.arg != "levels")]
            return all(getattr(getattr(one, "func", one), "id", "") in _CONTRASTS for one in contrasts)
        case ast.Call(func=function):
            return isinstance(function, ast.Attribute) or getattr(function, "id", "") in _FUNCTIONS
    return isinstance(node, _PLAIN)


# Working a plain formula out from its parse tree, so that none of its text reaches Python.

_OPERATORS: dict[type, Callable[..., Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: np.float_power},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert, ast.Not: np.logical_not},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.And: np.logical_and, ast.Or: np.logical_or},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge, ast.In: pd.Series.isin},
    ast.NotIn: lambda column, labels: ~column.isin(labels),
}
# A date counts as the years since this one, and the time between two as days.
_EPOCH = pd.Timestamp("2000-01-01")


@dataclass(frozen=True)
class PlainFactor:
    """One factor of a formula, by patsy's protocol. It stands in for patsy's own, which runs its code."""

    code: str
    origin = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: dict[str, Any], environment: Any) -> int:
        tree = ast.parse(self.code, mode="eval")
        if not all(map(_is_harmless, ast.walk(tree))):
            raise ValueError("The factor is not plain.")
        state.update(tree=tree.body, tables=[], transforms={})
        return 1

    def memorize_chunk(self, state: dict[str, Any], which_pass: int, data: pd.DataFrame) -> None:
        state["tables"].append(data)

    def memorize_finish(self, state: dict[str, Any], which_pass: int) -> None:
        """Means and knots are those of all the tables together."""
        self.eval(state, pd.concat(state.pop("tables"), ignore_index=True))

    def eval(self, state: dict[str, Any], data: pd.DataFrame) -> Any:
        import patsy

        try:
            return _as_number(_value(state["tree"], data, state["transforms"]))
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise patsy.PatsyError(type(error).__name__) from None


def _value(node: ast.AST, table: pd.DataFrame, transforms: dict[ast.AST, Any]) -> Any:
    """`transforms` holds those that have learned their means or knots."""
    import patsy.builtins

    def of(part: ast.AST) -> Any:
        return _value(part, table, transforms)

    match node:
        case ast.Name(name) if name in _CONTRASTS:
            return getattr(patsy.builtins, name)
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            column = table[name]
            is_dated = (
                isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind == "M"
            )
            return column.astype(column.cat.categories.dtype) if is_dated else column
        case ast.Constant(value):
            return value
        case ast.List(items) | ast.Tuple(items):
            return [of(item) for item in items]
        case ast.Attribute(ast.Name("np"), name):
            return getattr(np, name)
        case ast.Attribute(owner, name):
            return getattr(of(owner), name)
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](of(operand))
        case ast.BinOp(left, sign, right):
            sides = of(left), of(right)
            if any(isinstance(side, str | bytes | list) for side in sides):
                raise TypeError("Text times a number could fill the memory.")
            return _OPERATORS[type(sign)](*sides)
        case ast.BoolOp(sign, parts):
            return reduce(_OPERATORS[type(sign)], map(of, parts))
        case ast.Compare(first, signs, rest):
            sides = tuple(map(of, [first, *rest]))
            held = (_OPERATORS[type(sign)](*sides[at : at + 2]) for at, sign in enumerate(signs))
            return reduce(operator.and_, held)
        case ast.Call(called, arguments, keywords):
            function = getattr(patsy.builtins, called.id) if isinstance(called, ast.Name) else of(called)
            given, named = list(map(of, arguments)), {str(one.arg): of(one.value) for one in keywords}
            if not hasattr(function, "__patsy_stateful_transform__"):
                return function(*given, **named)
            given = list(map(_as_number, given))
            if node not in transforms:
                transforms[node] = function.__patsy_stateful_transform__()
                transforms[node].memorize_chunk(*given, **named)
                transforms[node].memorize_finish()
            return transforms[node].transform(*given, **named)
    raise TypeError("It is no part of a plain formula.")


def _as_number(value: Any) -> Any:
    kind, day = value.dtype.kind if isinstance(value, pd.Series) else "", pd.Timedelta(days=1)
    return (value - _EPOCH) / day / DAYS_PER_YEAR if kind == "M" else value / day if kind == "m" else value
