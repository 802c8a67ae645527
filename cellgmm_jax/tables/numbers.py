"""Numbers as people write them."""

import re

_MISSING = {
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
}
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_DECORATION = re.compile(r"^'|(?<![\d.,])[$€£¥]\s*(?=[\d.,+-])|\s*[$€£¥%]$")
_SPACED_GROUP = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_TO_ASCII = str.maketrans("−０１２３４５６７８９．，＋－", "-0123456789.,+-")
_PLAIN = re.compile(r"-?[0-9]+\.[0-9]+|-?[0-9]+")


def _pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Typed(str):
    """The text of a cell that its file stores as a number, so that no convention applies to it."""


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def read_number(text: str, decimal: str) -> str | None:
    """The same digits as Python writes them, or None if `text` is no number with this decimal mark."""
    if isinstance(text, Typed) or (decimal == "." and _PLAIN.fullmatch(text)) or _INFINITY.fullmatch(text):
        return text
    text = text.translate(_TO_ASCII)
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    text = _SPACED_GROUP.sub("", _DECORATION.sub("", text))
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return text.removeprefix("+").replace("," if decimal == "." else ".", "").replace(",", ".")


def looks_numeric(text: str) -> bool:
    return read_number(text, ".") is not None or read_number(text, ",") is not None
