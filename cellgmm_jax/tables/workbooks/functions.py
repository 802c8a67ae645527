"""The commonest operators and functions of a spreadsheet. An empty cell is None."""

import decimal
import math
import operator
import re
import statistics
from collections.abc import Callable
from typing import Any

from cellgmm_jax.tables.workbooks.book import ErrorValue

_COMPARISONS = {
    "<>": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}


class Unknown(Exception):
    """Only a spreadsheet program can tell this formula's value."""


class Fails(Exception):
    """With the error value that its cell shows."""


class Range(list[Any]):
    """Its cells, row by row."""

    def __init__(self, cells: list[Any], width: int) -> None:
        super().__init__(cells)
        self.width, self.results = width, dict[str, Any]()  # of functions of it alone, which a whole column may share


def single(value: Any) -> Any:
    if isinstance(value, list):
        if len(value) != 1:
            raise Unknown
        value = value[0]
    if isinstance(value, ErrorValue):
        raise Fails(value)
    return value


def number(value: Any) -> float:
    if (value := single(value)) is not None and not isinstance(value, int | float):
        raise Unknown  # which text counts as a number depends on the program and its language
    return float(value or 0)


def _cells(arguments: tuple[Any, ...]) -> list[Any]:
    return [cell for each in arguments for cell in (each if isinstance(each, list) else [number(each)])]


def _of_numbers(function: Callable[[list[float]], float]) -> Callable[..., float]:
    """Text and empty cells in a range are passed over."""
    return lambda *arguments: function([cell for cell in map(single, _cells(arguments)) if type(cell) in (int, float)])


def _of_each(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: function(*map(number, arguments))


def _key(value: Any, other: Any = 0) -> tuple[int, Any]:
    """Numbers come before text, and agree if they do to 15 digits. An empty cell is both 0 and ""."""
    if isinstance(value, str) or (value is None and isinstance(other, str)):
        return 1, (value or "").casefold()
    return 2 * isinstance(value, bool), float(f"{number(value):.15g}")


def _comparison(holds: Callable[[Any, Any], bool]) -> Callable[[Any, Any], bool]:
    return lambda a, b: holds(_key(single(a), single(b)), _key(single(b), single(a)))


def _matching(cells: list[Any], sign: str, wanted: Any) -> list[int]:
    if wanted in (None, "") or (isinstance(wanted, str) and set(wanted) & set("*?~")):
        raise Unknown  # programs differ on empty cells and patterns
    key, holds = _key(wanted), _COMPARISONS[sign]
    keys = (None if cell is None else _key(cell) for cell in cells)
    return [k for k, own in enumerate(keys) if (holds(own, key) if own and own[0] == key[0] else sign == "<>")]


def _where(tested: Range, criterion: Any, taken: Range | None = None) -> list[Any]:
    """The cells `taken` where those `tested` meet a criterion such as 3, "pin" or ">=2.5"."""
    sign, wanted = "=", single(criterion)
    if isinstance(wanted, str):
        sign = next((each for each in _COMPARISONS if wanted.startswith(each)), "")
        sign, wanted = sign or "=", wanted.removeprefix(sign)
        wanted = float(wanted) if re.fullmatch(r"-?\d+(\.\d+)?", wanted) else wanted
    if taken is not None and len(taken) != len(tested):
        raise Unknown
    return [(taken or tested)[k] for k in _matching(tested, sign, wanted)]


def _look_up(wanted: Any, table: Range, column: Any, is_approximate: Any = True) -> Any:
    if number(is_approximate) or not isinstance(table, Range) or not 1 <= number(column) <= table.width:
        raise Unknown
    rows = _matching(table[:: table.width], "=", single(wanted))
    return table[rows[0] * table.width + int(number(column)) - 1] if rows else ErrorValue("#N/A")


def _rank(value: Any, cells: Range, is_rising: Any = 0) -> int:
    return 1 + len(_matching(cells, "<" if number(is_rising) else ">", number(value)))


def _text(value: Any) -> str:
    if isinstance(value := single(value), bool):
        return str(value).upper()
    return value or "" if value is None or isinstance(value, str) else f"{number(value):.15g}"


def _rounding(way: str) -> Callable[..., float]:
    return _of_each(
        lambda value, places=0: float(
            decimal.Decimal(f"{value:.15g}").quantize(decimal.Decimal(f"1e{-int(places)}"), way)
        )
    )


def _unless_error(value: Any, otherwise: Any) -> Any:
    try:
        return single(value)
    except Fails:
        return otherwise


OPERATORS: dict[str, tuple[int, Callable[[Any, Any], Any]]] = {  # each with how tightly it binds
    **{sign: (1, _comparison(holds)) for sign, holds in _COMPARISONS.items()},
    "&": (2, lambda a, b: _text(a) + _text(b)),
    "+": (3, _of_each(operator.add)),
    "-": (3, _of_each(operator.sub)),
    "*": (4, _of_each(operator.mul)),
    "/": (4, _of_each(operator.truediv)),
    "^": (5, _of_each(math.pow)),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "SUM": _of_numbers(math.fsum),
    "PRODUCT": _of_numbers(lambda values: math.prod(values or [0])),
    "AVERAGE": _of_numbers(statistics.fmean),
    "MEDIAN": _of_numbers(statistics.median),
    **dict.fromkeys(("STDEV", "STDEV.S"), _of_numbers(statistics.stdev)),
    **dict.fromkeys(("STDEVP", "STDEV.P"), _of_numbers(statistics.pstdev)),
    **dict.fromkeys(("VAR", "VAR.S"), _of_numbers(statistics.variance)),
    **dict.fromkeys(("RANK", "RANK.EQ"), _rank),
    "SUMIF": lambda *arguments: FUNCTIONS["SUM"](_where(*arguments)),
    "AVERAGEIF": lambda *arguments: FUNCTIONS["AVERAGE"](_where(*arguments)),
    "COUNTIF": lambda cells, criterion: len(_where(cells, criterion)),
    "VLOOKUP": _look_up,
    "MIN": _of_numbers(lambda values: min(values, default=0)),
    "MAX": _of_numbers(lambda values: max(values, default=0)),
    "COUNT": lambda *arguments: sum(type(cell) in (int, float) for cell in _cells(arguments)),
    "COUNTA": lambda *arguments: sum(cell is not None for cell in _cells(arguments)),
    "ROUND": _rounding(decimal.ROUND_HALF_UP),
    "ROUNDUP": _rounding(decimal.ROUND_UP),
    "ROUNDDOWN": _rounding(decimal.ROUND_DOWN),
    "INT": _of_each(math.floor),
    "ABS": _of_each(abs),
    "SQRT": _of_each(math.sqrt),
    "POWER": _of_each(math.pow),
    "EXP": _of_each(math.exp),
    "LN": _of_each(math.log),
    "LOG": _of_each(lambda value, base=10: math.log(value, base)),
    "LOG10": _of_each(math.log10),
    "PI": lambda: math.pi,
    "CONCATENATE": lambda *parts: "".join(map(_text, parts)),
    "TRUE": lambda: True,
    "FALSE": lambda: False,
    "IF": lambda test, then, otherwise=False: then if number(test) else otherwise,
    "IFERROR": _unless_error,
    "AND": _of_each(lambda *tests: all(tests)),
    "OR": _of_each(lambda *tests: any(tests)),
    "NOT": _of_each(operator.not_),
}
SEARCHES = "RANK(", "RANK.EQ(", "SUMIF(", "AVERAGEIF(", "COUNTIF(", "VLOOKUP("  # which go through their range each time
