"""The part of Python that a formula may use. Anything else is refused before it is evaluated."""

import ast
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from formulaic import Formula
from formulaic.parser.types import Factor
from formulaic.utils.code import sanitize_variable_names

from pyspatial.errors import InputError

_ELEMENTWISE = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan")
}
CONTEXT: dict[str, Any] = {**_ELEMENTWISE, "pi": np.pi}
CONTEXT["np"] = SimpleNamespace(**CONTEXT)

_FORMULAIC = ("scale", "center", "C", "I", "poly", "bs", "cr", "cc", "Treatment", "Sum")
_FUNCTIONS = {*_ELEMENTWISE, *_FORMULAIC}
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
    names: list[str] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            names.append(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            aliases: dict[str, str] = {}
            code = sanitize_variable_names(factor.expr, {}, aliases)
            for name in _names(ast.parse(code, mode="eval").body, factor.expr):
                name = aliases.get(name, name)
                if name not in _CONSTANTS or name in available:
                    names.append(name)
    return list(dict.fromkeys(names))


def _names(node: ast.AST, source: str) -> Iterator[str]:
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
