"""Numbers as people write them."""

import decimal
import math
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
BOUNDS = tuple("<>≤≥~")  # a cell such as `<0.5` is no number, but says more than a guess would
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
_CURRENCY = re.compile(r"(?<![\d.,])[$€£¥]\s*(?=[\d.,+-])")
_UNIT = re.compile(r"(?<=[\d.])\s*(?:[$€£¥%‰]|(?:°|[^\W\d_])(?:[^\W\d_]|[/·°]){0,9}(?:(?<=m)[23]|[²³])?\.?)$")
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_TO_ASCII = str.maketrans("−０１２３４５６７８９．，＋－", "-0123456789.,+-")
ANY_LENGTH = decimal.Context(prec=decimal.MAX_PREC)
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
    group: str = ""  # sets off thousands
    most_decimals: int | None = None  # to which a workbook rounds what it shows

    @property
    def unit(self) -> str:
        return (self.prefix + self.suffix).strip()

    @property
    def bare(self) -> "Style":
        """Which any program reads as a number."""
        return self._replace(prefix="", suffix="", group="")

    def dress(self, digits: str) -> str:
        """From the digits as Python writes them."""
        whole, point, fraction = digits.removeprefix("-").partition(".")
        if self.group and whole.isdigit():
            whole = f"{int(whole):,}".replace(",", self.group)
        return f"{'-' * digits.startswith('-')}{self.prefix}{whole}{self.decimal * len(point)}{fraction}{self.suffix}"

    def write(self, value: float) -> str:
        """With all its digits."""
        padded = "" if self.decimals is None else f"{value:.{self.decimals}f}"
        return self.dress(padded if padded and float(padded) == value else repr(value).removesuffix(".0"))

    def show(self, value: float) -> str:
        """Rounded as a workbook rounds it; or else only if it has more digits than anyone types."""
        if not math.isfinite(value):
            return "" if math.isnan(value) else str(value)
        if self.most_decimals is not None:
            exact, step = decimal.Decimal(f"{value:.15g}"), decimal.Decimal(f"1e-{self.most_decimals}")
            value = float(exact.quantize(step, decimal.ROUND_HALF_UP, ANY_LENGTH)) or value  # never 0 for a small one
        if abs(value) < 1e6 and float(f"{value:.12g}") != value:
            return self.write((self.decimals and round(value, self.decimals)) or float(f"{value:.6g}"))
        return self.write(value if float(f"{value:.12g}") == value else round(value, self.decimals or 0))
