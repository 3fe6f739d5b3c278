"""The part of Python that a formula may use. Anything else is refused before it is evaluated."""

import ast
import re
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import DataMismatchWarning
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term
from formulaic.utils.code import sanitize_variable_names

from pyspatial.components.columns import as_numbers
from pyspatial.components.r_habits import advice_for
from pyspatial.errors import InputError, listing, warn
from pyspatial.threads import warnings_ignored, warnings_raised

_ELEMENTWISE = {
    name: getattr(np, name)
    for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tan")
}
CONTEXT: dict[str, Any] = {**_ELEMENTWISE, "pi": np.pi}
CONTEXT["np"] = SimpleNamespace(**CONTEXT)
CONTEXT["number"] = as_numbers

_LEARNING = ("scale", "center", "poly", "bs", "cr", "cc")  # these learn from the fitted rows
_FUNCTIONS = {*_ELEMENTWISE, *_LEARNING, "C", "I", "number", "Treatment", "Sum"}
_DOTTED_FUNCTIONS = {*(f"np.{name}" for name in _ELEMENTWISE), "contr.treatment", "contr.sum"}
_CONSTANTS = {"pi", "np.pi", "Treatment", "Sum", "contr.treatment", "contr.sum"}


def parse(formula: str) -> Any:
    if not isinstance(formula, str):
        raise InputError(f"A formula is text such as 'y ~ x', not {formula!r}.")
    try:
        return Formula(formula)
    except Exception as error:
        reason = advice_for(formula) or (
            f"{str(error).splitlines()[0].rstrip('.')}. Put arithmetic inside I(), and a column "
            "name that has spaces in backticks: `my column`."
        )
        raise InputError(f"Cannot read the formula {formula!r}: {reason}") from None


def refuse_vanishing_terms(formula: str) -> None:
    """Between terms, operators cross them. So x**2 and x:x are just x."""
    for node in _operations(DefaultFormulaParser().get_ast(formula)):
        symbol, (left, right) = node.operator.symbol, node.args
        if symbol == "-" and _is_absent(right, left):
            warn(
                f"In the formula, '- {_written(right)}' removes a term that is not there. "
                "For a difference, write it inside I()."
            )
        is_one_term = not any(x.operator.symbol in "+-*/" for x in _operations(left))
        if symbol in ("**", "^") and is_one_term and _written(right) != "1":
            power = _written(right)
        elif symbol in (":", "*") and _written(right) in _crossed(left, symbol):
            left, power = right, "2"
        else:
            continue
        base = _written(left)
        raise InputError(
            f"In a formula, {base}{symbol}{_written(right)} crosses {base} with itself, which adds "
            f"no term. For a power write I({base}**{power}), or for a curve poly({base}, {power})."
        )


def _crossed(node: Any, symbol: str) -> list[str]:
    """The parts of a:b:c."""
    if isinstance(node, ASTNode) and node.operator.symbol == symbol:
        return [part for side in node.args for part in _crossed(side, symbol)]
    return [_written(node)]


def _is_absent(term: Any, others: Any) -> bool:
    is_single = not isinstance(term, ASTNode) and not term.token.isdigit()
    parts = [others, *(side for node in _operations(others) for side in node.args)]
    return is_single and _written(term) not in map(_written, parts)


def _operations(node: Any) -> Iterator[Any]:
    """The operations with two sides in a parsed formula."""
    if isinstance(node, ASTNode):
        if len(node.args) == 2:
            yield node
        for side in node.args:
            yield from _operations(side)


def _written(node: Any) -> str:
    if isinstance(node, ASTNode):
        return f"({node.operator.symbol.join(map(_written, node.args))})"
    is_name = node.kind is node.Kind.NAME
    return f"`{node.token}`" if is_name and not node.token.isidentifier() else node.token


def calls_in(factor: Factor) -> list[tuple[ast.Call, dict[str, str]]]:
    """The calls in a term, outermost first, each with the columns behind its quoted names."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return []
    tree, quoted = _tree(factor.expr)
    return [(node, quoted) for node in ast.walk(tree) if isinstance(node, ast.Call)]


def evaluate(spec: Any, frame: pd.DataFrame, **functions: Any) -> Any:
    try:
        with np.errstate(all="ignore"), warnings_ignored(), warnings_raised(DataMismatchWarning):
            return spec.get_model_matrix(frame.reset_index(drop=True), context=CONTEXT | functions)
    except DataMismatchWarning as error:
        raise InputError(
            "A factor has values that are not among its levels. List them all in levels=."
        ) from error
    except Exception as error:
        others = [name for name in frame if frame[name].dtype.kind not in "if"]
        suspects = [name for name in others if re.search(rf"\b{re.escape(name)}\b", str(error))]
        advice = f" For the text or dates in {listing(suspects)}, write number()." * bool(suspects)
        raise InputError(f"Cannot evaluate the formula: {error}{advice}") from error


def column_named(node: ast.expr, quoted: dict[str, str]) -> str | None:
    """The column that an argument is, if it is just that."""
    return quoted.get(node.id, node.id) if isinstance(node, ast.Name) else None


def only_as_numbers(factors: list[Factor], available: Any) -> set[str]:
    """The columns that stand nowhere but in number(), which can be converted beforehand."""
    inside: set[str] = set()
    outside: set[str] = set()
    for factor in factors:
        calls = [x for x in calls_in(factor) if ast.unparse(x[0].func) == "number"]
        wrapped = {column_named(node, quoted) or "" for call, quoted in calls for node in call.args}
        inside |= wrapped
        outside |= set(columns_used([Term([factor])], available)) - wrapped
    return inside - outside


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
    used = [name for name in names if name not in _CONSTANTS or name in available]
    if truths := [name for name in used if name in ("TRUE", "FALSE") and name not in available]:
        raise InputError(f"In the formula term {factor.expr!r}, write {truths[0].title()}.")
    return used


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
            advice = advice_for(source) or (
                "A formula may use columns, numbers, operators and these functions: "
                f"{', '.join(sorted(_FUNCTIONS))}. Compute anything else as a column first."
            )
            raise InputError(f"The formula term {source!r} is not allowed. {advice}")
    for child in children:
        yield from _names(child, source)
