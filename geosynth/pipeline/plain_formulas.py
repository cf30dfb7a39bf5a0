"""Telling a formula that only does arithmetic on columns from one that could run any Python."""

import ast

from geosynth.audit.formulas import split_family

_CONTRASTS = {"Treatment", "Sum", "Diff", "Helmert", "Poly"}
_FUNCTIONS = {"C", "I", "Q", "center", "standardize", "scale", "bs", "cr", "cc", "te", "abs", *_CONTRASTS}
# As in np.log(price).
_OF_NUMPY = {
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
            return name in (_OF_NUMPY if getattr(owner, "id", "") == "np" else _OF_A_COLUMN)
        case ast.Call(func=ast.Name("C"), args=arguments, keywords=keywords):
            # patsy calls whatever it is given as a contrast.
            contrasts = [*arguments[1:2], *(one.value for one in keywords if one.arg != "levels")]
            return all(getattr(getattr(one, "func", one), "id", "") in _CONTRASTS for one in contrasts)
        case ast.Call(func=function):
            return isinstance(function, ast.Attribute) or getattr(function, "id", "") in _FUNCTIONS
    return isinstance(node, _PLAIN)
