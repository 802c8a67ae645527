"""How a workbook's cell shows its number."""

import datetime
import functools
import re
from typing import Any

import numpy as np
from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, to_excel

from cellgmm_jax.tables.numbers import Style

# Quoted text, an escaped character, a space as wide as a character, a filler, and a colour, currency or condition.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[\$([^\]-]*)[^\]]*\]|\[[^\]]*\]')
_DIGITS = re.compile(r"[#0?][#0?,]*(\.[#0?]*)?|\.[#0?]+")


@functools.cache
def is_percent(code: str) -> bool:
    return "%" in _LITERAL.sub("", code)


@functools.cache
def _is_date(code: str) -> bool:
    return is_timedelta_format(code) or is_date_format(_LITERAL.sub("", code))


def _date(value: float, code: str, counts_from_1904: bool) -> Any:
    try:
        return from_excel(value, MAC_EPOCH if counts_from_1904 else WINDOWS_EPOCH, is_timedelta_format(code))
    except (OverflowError, ValueError):  # no calendar goes so far
        return value


def serial_of(text: str, code: str, counts_from_1904: bool) -> float | None:
    """The number that a cell of this format holds for a date such as 2022-01-31, if it is a format of dates."""
    try:
        moment = datetime.datetime.fromisoformat(text)
        return to_excel(moment, MAC_EPOCH if counts_from_1904 else WINDOWS_EPOCH) if _is_date(code) else None
    except (TypeError, ValueError):
        return None


def as_read(value: Any, code: str, counts_from_1904: bool) -> tuple[str, float]:
    """A cell's text, and its number or NaN. 0.021 that shows as 2.1% is 2.1, like a typed `2.1%`."""
    if isinstance(value, str):
        return str(value), np.nan
    if code and type(value) in (int, float) and _is_date(code):
        value = _date(value, code, counts_from_1904)
    if type(value) not in (int, float):
        return str(value).removesuffix(" 00:00:00"), np.nan
    if code and is_percent(code):
        shown = f"{value * 100:.15g}"
        return f"{shown}%", float(shown)
    if code and re.fullmatch("00+", code) and value % 1 == 0:
        return f"{int(value):0{len(code)}d}", float(value)
    return repr(value).removesuffix(".0"), float(value)


def style_of(code: str) -> Style | None:
    """That of positive numbers; None for a format that does more than round, group and label them."""
    section = _LITERAL.sub(lambda found: "\0" * len(found[0]), code).partition(";")[0]
    digits = _DIGITS.search(section)
    if digits is None or digits[0].endswith(",") or re.search(r"[#0?/@,]|[eE][+-]", section[digits.end() :]):
        return None
    prefix, suffix = (
        _LITERAL.sub(lambda found: "".join(found.groups("")), part)
        for part in (code[: digits.start()], code[digits.end() : len(section)])
    )
    whole, _, fraction = digits[0].partition(".")
    return Style(
        prefix=prefix.lstrip(),
        suffix=suffix.rstrip(),
        decimals=fraction.count("0"),
        most_decimals=len(fraction),
        group="," * ("," in whole),
    )
