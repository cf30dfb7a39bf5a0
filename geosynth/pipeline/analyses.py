"""The analyses that `--keep` names: reading each one, and the marks that its terms join.

Their text may come from a settings file or a stored model, so it is parsed and never run.
"""

import ast
import keyword
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from geosynth.audit.regression import FAMILIES, MULTINOMIAL, split_family
from geosynth.errors import InputError, Note
from geosynth.io.names import find_name, matches
from geosynth.marks.schema import Categorical, Marks
from geosynth.model.specification import Specification
from geosynth.pipeline.plain_formulas import OF_NUMPY, RESERVED, is_plain

# Each label of an outcome has a regression of its own.
MOST_OUTCOMES = 30
MOST_TERMS = 200
# R's names, for those who know no other.
_SYNONYMS = {"factor": "C", "ns": "cr"}


@dataclass(frozen=True)
class Analysis:
    """One of `--keep`.

    Attributes
    ----------
    text, formula : str
        As it was typed; and without its family, term by term, with each column under its released name.
    family : str or None
        None leaves it to the outcome: labels get a logistic regression, and numbers a linear one.
    terms : tuple of sets
        The columns of each term, together with those of the outcome.
    """

    text: str
    formula: str
    family: str | None
    terms: tuple[frozenset[str], ...]

    @property
    def names(self) -> set[str]:
        return set().union(*self.terms)


def read_analyses(
    texts: Sequence[Any], marks: Marks, of_place: Collection[str], labelled: Collection[str] = ()
) -> list[Analysis]:
    """`of_place` are the columns that come from the place, and `labelled` those of them that are labels."""
    columns = {name: name for name in of_place} | {
        mark.column: mark.name for mark in marks.columns if mark.column
    }
    columns |= {mark.name: mark.name for mark in marks.columns}
    coded = {mark.name for mark in marks.categorical if not _holds_words(mark)} | set(labelled)
    return [_read(text, marks, columns, coded) for text in dict.fromkeys(str(one).strip() for one in texts)]


def _holds_words(mark: Categorical) -> bool:
    return all(isinstance(level, str | bool | None) for level in mark.levels)


def _read(text: str, marks: Marks, columns: dict[str, str], coded: set[str]) -> Analysis:
    """`coded` are the labels that would pass for numbers."""
    import patsy

    def refusal(cause: str) -> InputError:
        return InputError(f"--keep {text!r} {cause}")

    formula, family = split_family(_quoted(text, columns), None)
    if family not in (None, *FAMILIES):
        raise refusal(f"names no known family. Choose from {', '.join(FAMILIES)}, or leave it out.")
    try:
        parsed = patsy.ModelDesc.from_formula(formula)
        terms = [*parsed.lhs_termlist, *parsed.rhs_termlist]
        trees = {one: ast.parse(one.code, mode="eval") for term in terms for one in term.factors}
    except Exception:  # patsy, the tokenizer and Python's parser each have their own errors.
        raise refusal('cannot be read. Write it as "outcome ~ a * b + c".') from None
    if len(parsed.lhs_termlist) != 1 or len(terms[0].factors) != 1:
        raise refusal('needs one outcome before the ~, as in "outcome ~ a * b + c". Repeat --keep for more.')
    if len(terms) > MOST_TERMS:
        raise refusal(f"has over {MOST_TERMS} terms. Name only those that recipients will use.")
    codes, names = {}, {}
    for factor, tree in trees.items():
        renamer = _Renamer(columns)
        code, names[factor] = ast.unparse(renamer.visit(tree)), renamer.found
        codes[factor] = f"C({code})" if code in map(_spelt, coded) else code
    spelt = [":".join(codes[factor] for factor in term.factors) or "1" for term in terms]
    formula = f"{spelt[0]} ~ {' + '.join(['0'] * ('1' not in spelt) + spelt[1:])}"
    if not is_plain(formula):
        raise refusal(
            "may hold only columns, numbers, labels, operators and the usual transforms, such as C(), I(), "
            "log() and bs(). It is parsed, never run."
        )
    outcome, *used = (set().union(*(names[factor] for factor in term.factors)) for term in terms)
    if not outcome or not any(own - outcome for own in used) or outcome in used:
        raise refusal("needs a column as its outcome, and other columns after the ~.")
    for mark in marks.categorical:
        if spelt[0] in (_spelt(mark.name), f"C({_spelt(mark.name)})"):
            if len(mark.levels) > MOST_OUTCOMES:
                raise refusal(
                    f"has an outcome of over {MOST_OUTCOMES} labels. Name one, as in I({_spelt(mark.name)} "
                    "== 'label')."
                )
            if family in ("gaussian", "poisson") and not _holds_words(mark):
                formula = _spelt(mark.name) + formula.removeprefix(spelt[0])
            elif family in ("gaussian", "poisson"):
                raise refusal("has labels as its outcome, which need no family. Leave it out.")
            elif family == "binomial":
                family = MULTINOMIAL
    return Analysis(text, formula, family, tuple(frozenset(outcome | own) for own in used if own))


def _spelt(name: str) -> str:
    return (
        name
        if name.isidentifier() and not keyword.iskeyword(name) and name not in RESERVED
        else f"Q({name!r})"
    )


def _quoted(text: str, columns: Collection[str]) -> str:
    """With Q() around each name that is in backquotes, or is a column's and no word; and ** for R's ^."""
    odd = [name for name in columns if _spelt(name) != name and name not in RESERVED]
    odd = sorted((name for name in odd if not re.fullmatch(r"[\d.]+", name)), key=len, reverse=True)
    names = "|".join([*map(re.escape, odd), "(?!)"])

    def spelt(found: re.Match[str]) -> str:
        name = found["ticked"] or found["odd"]
        return f"Q({name!r})" if name else "**" if found[0] == "^" else found[0]

    pattern = rf"""(?<![\w.])(?P<odd>{names})(?!\w)|`(?P<ticked>[^`]+)`|'[^']*'|"[^"]*"|\^"""
    return re.sub(pattern, spelt, text)


class _Renamer(ast.NodeTransformer):
    """Gives each column its released name, whatever its case and spaces, and each function its full one."""

    def __init__(self, columns: dict[str, str]) -> None:
        self._columns, self.found = columns, set[str]()

    def _column(self, typed: str) -> ast.AST:
        meant = {self._columns[name] for name in matches(typed, self._columns)}
        where = "the release, which --keep names"
        name = (
            min(meant) if len(meant) == 1 else find_name(typed, set(self._columns.values()), "column", where)
        )
        self.found.add(name)
        return ast.parse(_spelt(name), mode="eval").body

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in RESERVED and node.id not in self._columns else self._column(node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if getattr(node.value, "id", "") == "np" else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return self._column(name)
            case ast.Call(ast.Name(name)):
                called: ast.expr = ast.Name(f"np.{name}" if name in OF_NUMPY else _SYNONYMS.get(name, name))
            case _:
                # What is not plain is refused as such, and not for its names.
                called = self.visit(node.func) if is_plain(f"y ~ {ast.unparse(node)}") else node.func
        return ast.Call(called, [*map(self.visit, node.args)], [*map(self.visit, node.keywords)])


def interactions(analyses: Sequence[Analysis], marks: Marks) -> tuple[tuple[int, ...], ...]:
    """For `Specification.interactions`. A column that comes from the place is no mark, and is passed over."""
    joined = (
        tuple(column for column, name in enumerate(marks.names) if name in term)
        for analysis in analyses
        for term in analysis.terms
    )
    return tuple(dict.fromkeys(columns for columns in joined if len(columns) > 1))


def beyond_the_model(analyses: Sequence[Analysis], specification: Specification) -> list[Note]:
    """Of the columns whose terms `--keep` cannot add to the model."""
    marks, notes = {mark.name: mark for mark in specification.marks}, []
    for name in sorted(set().union(*(analysis.names for analysis in analyses))):
        if name not in marks:
            cause = "comes from the place, on which the marks depend only through the model's maps and layers"
        elif marks[name].family != "auto":
            cause = f"has the paper's {marks[name].family} regression, whose terms are fixed"
        else:
            continue
        notes.append(
            Note(f"'{name}' {cause}. So --keep adds no term for it, and only has the audit check it.")
        )
    return notes
