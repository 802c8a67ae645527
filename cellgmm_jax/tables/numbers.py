"""Numbers as people write them."""

import re
from typing import NamedTuple

MISSING = [
    "",
    "na",
    "n/a",
    "#n/a",
    "#na",
    "<na>",
    "n.a.",
    "nan",
    "null",
    "none",
    "nil",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
    r"\n",
]
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_CURRENCY = re.compile(r"(?<![\d.,])[$€£¥]\s*(?=[\d.,+-])")
_UNIT = re.compile(r"(?<=[\d.])\s*(?:[$€£¥%‰]|(?:°|[^\W\d_])(?:[^\W\d_]|[/·°]){0,9}(?:(?<=m)[23]|[²³])?\.?)$")
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_TO_ASCII = str.maketrans("−０１２３４５６７８９．，＋－", "-0123456789.,+-")
_SIGNS = frozenset("$€£¥%")


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Parts(NamedTuple):
    """A cell, split around its digits."""

    prefix: str
    digits: str
    suffix: str

    @property
    def unit(self) -> str:
        return (self.prefix + self.suffix).strip()

    @property
    def has_named_unit(self) -> bool:
        return bool(self.suffix) and self.suffix.strip() not in _SIGNS


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def split_number(text: str) -> Parts:
    text = text.strip().translate(_TO_ASCII).removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    prefix, suffix = (found[0] if (found := pattern.search(text)) else "" for pattern in (_CURRENCY, _UNIT))
    return Parts(prefix=prefix, digits=text.replace(prefix, "", 1).removesuffix(suffix), suffix=suffix)


def read_digits(digits: str, decimal: str) -> str | None:
    """The same digits as Python writes them, or None if they are no number with this decimal mark."""
    if _INFINITY.fullmatch(digits):
        return digits
    digits = _SPACED_GROUP.sub("", digits)
    if not _PATTERNS[decimal].fullmatch(digits):
        return None
    return digits.removeprefix("+").replace("," if decimal == "." else ".", "").replace(",", ".")


def read_number(text: str, decimal: str) -> str | None:
    """With any currency sign or unit set aside."""
    return read_digits(split_number(text).digits, decimal)


def looks_numeric(text: str) -> bool:
    return len(text) < 400 and (read_number(text, ".") is not None or read_number(text, ",") is not None)


class Style(NamedTuple):
    """How a column writes its numbers."""

    decimal: str = "."
    prefix: str = ""
    suffix: str = ""
    decimals: int | None = None  # if every cell has that many
    has_fractions: bool = False  # whether 41% was read as 0.41, to suit the other cells

    def write(self, value: float) -> str:
        padded = "" if self.decimals is None else f"{value:.{self.decimals}f}"
        text = padded if padded and float(padded) == value else repr(value).removesuffix(".0")
        sign = "-" * text.startswith("-")
        return f"{sign}{self.prefix}{text.removeprefix('-').replace('.', self.decimal)}{self.suffix}"
