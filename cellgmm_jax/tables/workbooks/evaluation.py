"""The value of a formula, by precedence climbing."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

from cellgmm_jax.tables.workbooks.book import Area, ErrorValue
from cellgmm_jax.tables.workbooks.formulas import Constant, Token
from cellgmm_jax.tables.workbooks.functions import FUNCTIONS, OPERATORS, Fails, Range, Unknown, single

Lookup = Callable[[Area], Range]

_END = ""


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    """An error is a value like any other, since the branch that holds it may not be taken."""
    try:
        return function(*arguments)
    except Fails as failure:
        return failure.args[0]
    except ZeroDivisionError:
        return ErrorValue("#DIV/0!")
    except (ArithmeticError, ValueError, TypeError):
        raise Unknown from None


def _operand(left: deque[Token], lookup: Lookup) -> Any:
    token = left.popleft()
    if isinstance(token, Area):
        return lookup(token)
    if isinstance(token, Constant):
        return token.value
    if token in ("+", "-"):  # a sign binds more tightly than ^
        return _call(OPERATORS[token][1], 0, _operand(left, lookup))
    if token != "(" and not (token.endswith("(") and token[:-1] in FUNCTIONS):
        raise Unknown
    arguments = [] if left[0] == ")" else [_expression(left, lookup)]
    while (mark := left.popleft()) == ",":
        arguments.append(_expression(left, lookup))
    if mark != ")":
        raise Unknown
    function = FUNCTIONS.get(token[:-1], lambda inner: inner)
    if len(arguments) == 1 and isinstance(cells := arguments[0], Range):
        return (
            cells.results[token] if token in cells.results else cells.results.setdefault(token, _call(function, cells))
        )
    return _call(function, *arguments)


def _expression(left: deque[Token], lookup: Lookup, least: int = 1) -> Any:
    value = _operand(left, lookup)
    if left[0] == "%":
        left.popleft()
        value = _call(OPERATORS["/"][1], value, 100)
    while isinstance(sign := left[0], str) and sign in OPERATORS and OPERATORS[sign][0] >= least:
        left.popleft()
        value = _call(OPERATORS[sign][1], value, _expression(left, lookup, OPERATORS[sign][0] + 1))
    return value


def evaluate(tokens: list[Token], lookup: Lookup) -> Any:
    """Raises `Unknown` for a formula that goes beyond `functions`."""
    left = deque([*tokens, _END])
    try:
        value = _call(single, _expression(left, lookup))
    except RecursionError:
        raise Unknown from None
    if left[0] != _END or (isinstance(value, float) and not math.isfinite(value)):
        raise Unknown
    return float(value or 0) if value is None or type(value) is int else value
