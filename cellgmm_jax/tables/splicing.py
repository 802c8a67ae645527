"""Change some fields of a text file, and no other byte."""

import re

from cellgmm_jax.tables.delimited import has_padded_quotes
from cellgmm_jax.tables.sheet import Sheet


def _quoted(text: str, delimiter: str, always: bool) -> str:
    return '"' + text.replace('"', '""') + '"' if always or any(mark in text for mark in f'"\r\n{delimiter}') else text


def spliced(sheet: Sheet, texts: dict[int, dict[int, str]]) -> bytes:
    """The file with new `texts`, by line and place."""
    assert sheet.delimiter is not None
    whole, mark = sheet.content.decode(sheet.text_format.encoding), re.escape(sheet.delimiter)
    text = whole.rstrip("\x1a")
    padding = " *+" * has_padded_quotes(text.lstrip("\ufeff"), sheet.delimiter)
    field = re.compile(rf'{padding}(?:"(?:[^"]++|"")*+"?)?[^{mark}\r\n]*+')
    record = re.compile(rf"({field.pattern}(?:{mark}{field.pattern})*+)(?:\r\n?|\n|\Z)")
    pieces, done = [], 0
    records = record.finditer(text, len(text) - len(text.lstrip("\ufeff")))
    for number, found in zip(range(1, max(texts, default=0) + 1), records, strict=False):
        if number not in texts:
            continue
        fields, at = list[str](), found.start()
        while at <= found.end(1) or len(fields) <= max(texts[number]):  # a short row is filled out
            fields.append(match[0] if at <= found.end(1) and (match := field.match(text, at)) else "")
            at += len(fields[-1]) + 1
        for place, new in texts[number].items():
            old = fields[place].lstrip(" " * bool(padding))
            fields[place] = fields[place].removesuffix(old) + _quoted(new, sheet.delimiter, old.startswith('"'))
        pieces += [text[done : found.start()], sheet.delimiter.join(fields)]
        done = found.end(1)
    return "".join([*pieces, whole[done:]]).encode(sheet.text_format.encoding)
