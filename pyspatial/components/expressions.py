"""The part of Python that a formula may use. Anything else is refused before it is evaluated."""

import ast
import re
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from formulaic import Formula
from formulaic.parser.types import Factor
from formulaic.utils.code import sanitize_variable_names

from pyspatial.errors import InputError, listing

_ELEMENTWISE = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan")
}
CONTEXT: dict[str, Any] = {**_ELEMENTWISE, "pi": np.pi}
CONTEXT["np"] = SimpleNamespace(**CONTEXT)

_LEARNING = ("scale", "center", "poly", "bs", "cr", "cc")  # these learn from the fitted rows
_FUNCTIONS = {*_ELEMENTWISE, *_LEARNING, "C", "I", "Treatment", "Sum"}
_DOTTED_FUNCTIONS = {*(f"np.{name}" for name in _ELEMENTWISE), "contr.treatment", "contr.sum"}
_CONSTANTS = {"pi", "np.pi", "Treatment", "Sum", "contr.treatment", "contr.sum"}


def parse(formula: str) -> Any:
    if not isinstance(formula, str):
        raise InputError(f"A formula is text such as 'y ~ x', not {formula!r}.")
    try:
        return Formula(formula)
    except Exception as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"Cannot read the formula {formula!r}: {reason} "
            "Put a column name that has spaces in backticks: `my column`."
        ) from None


def columns_used(terms: Any, available: Any) -> list[str]:
    """The columns that parsed terms read. Raises if they would do anything else."""
    factors = [factor for term in terms for factor in term.factors]
    names = list(dict.fromkeys(name for each in factors for name in _columns(each, available)))
    for factor in factors:
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            _refuse_lost_scalings(factor.expr, names)
    return names


def columns_as_levels(terms: Any, available: Any) -> set[str]:
    """The columns that are read inside C()."""
    factors = (each for term in terms for each in term.factors if each.expr.startswith("C("))
    return {name for factor in factors for name in _columns(factor, available)}


def _columns(factor: Factor, available: Any) -> list[str]:
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return [factor.expr] if factor.eval_method is Factor.EvalMethod.LOOKUP else []
    tree, quoted = _tree(factor.expr)
    names = (quoted.get(name, name) for name in _names(tree, factor.expr))
    return [name for name in names if name not in _CONSTANTS or name in available]


def _tree(source: str) -> tuple[ast.AST, dict[str, str]]:
    """The syntax tree, and the column for which each stand-in for a name in backticks stands."""
    quoted: dict[str, str] = {}
    code = sanitize_variable_names(source, {}, quoted, template="_quoted_{}")
    try:
        return ast.parse(code, mode="eval").body, quoted
    except SyntaxError:  # formulaic garbles a quoted name that begins with another
        raise InputError(
            f"Cannot read the formula term {source!r}. Give its columns names without spaces."
        ) from None


def _refuse_lost_scalings(source: str, columns: list[str]) -> None:
    """formulaic files what a call learns under the call's text, with `a b` spelt a_b.

    Where that text is ambiguous, it would learn again from new rows, or use another column's scale.
    """
    tree, quoted = _tree(source)
    calls = [
        ast.unparse(node)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _LEARNING
    ]
    if not calls:
        return
    if len(set(calls)) < len(calls) or len(set(quoted.values())) < len(quoted):
        raise InputError(
            f"The formula term {source!r} repeats a scaling or a quoted name, and could not be "
            "applied to new rows. Compute it as a column first."
        )
    for name in quoted.values():
        alike = [other for other in columns if _spelling(other) == _spelling(name)]
        if len(alike) > 1:
            raise InputError(
                f"The formula term {source!r} cannot tell the columns {listing(alike)} apart. "
                "Rename one, so that they differ in a letter or a digit."
            )


def _spelling(name: str) -> str:
    return re.sub(r"\W|^(?=\d)", "_", name)


def _is_condition(node: ast.AST) -> bool:
    match node:
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
            return _is_condition(node.left) and _is_condition(node.right)
        case ast.UnaryOp(op=ast.Invert()):
            return _is_condition(node.operand)
    return isinstance(node, ast.Compare)


def _refuse_misleading_operator(node: ast.AST, source: str) -> None:
    """Operators that NumPy accepts, but with another meaning than a formula's writer expects."""
    match node:
        case ast.BinOp(op=ast.BitXor()):
            advice = "write a power as x**2, not x^2"
        case ast.BinOp(op=ast.Add()) if _is_condition(node.left) and _is_condition(node.right):
            advice = "write 1*(a > 0) + 1*(b > 0) to count conditions, or join them by | for 'or'"
        case ast.UnaryOp(op=ast.Invert()) if not _is_condition(node.operand):
            advice = "write x == 0, not ~x"
        case _:
            return
    raise InputError(f"In the formula term {source!r}, {advice}.")


def _names(node: ast.AST, source: str) -> Iterator[str]:
    _refuse_misleading_operator(node, source)
    children: list[Any]
    match node:
        case ast.Name():
            yield node.id
            return
        case ast.Constant():
            return
        case ast.Attribute() if ast.unparse(node) in _CONSTANTS:
            return
        case ast.Call() if ast.unparse(node.func) in _FUNCTIONS | _DOTTED_FUNCTIONS:
            children = [*node.args, *(keyword.value for keyword in node.keywords)]
        case ast.BinOp():
            children = [node.left, node.right]
        case ast.UnaryOp():
            children = [node.operand]
        case ast.Compare():
            children = [node.left, *node.comparators]
        case ast.List() | ast.Tuple():
            children = node.elts
        case _:
            raise InputError(
                f"The formula term {source!r} is not allowed. A formula may use columns, numbers, "
                f"operators and these functions: {', '.join(sorted(_FUNCTIONS))}. "
                "Compute anything else as a column first."
            )
    for child in children:
        yield from _names(child, source)
