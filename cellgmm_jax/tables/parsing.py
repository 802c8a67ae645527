"""From a sheet's text to typed columns. Arrow parses the plain cells, and Python only the distinct others."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgmm_jax.tables.columns import Column, Kind
from cellgmm_jax.tables.dates import are_written_dates
from cellgmm_jax.tables.numbers import MISSING, Parts, Style, read_digits, split_number
from cellgmm_jax.tables.percents import in_one_unit
from cellgmm_jax.tables.sheet import Sheet, as_flags

_PLAIN = r"^[+-]?([0-9]+(MARK[0-9]*)?|MARK[0-9]+)([eE][+-]?[0-9]+)?$"
_GROUPED = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}([eE].*)?$"  # reads as a number with either mark
_COULD_BE_NUMBER = r"(?i)^[^\pL]*\pN[^\pL]*(e[^\pL]*)?[^\pN]{0,12}[23²³]?\)?$|^[+-]?inf"
_IDENTIFIER = r"^(0[0-9]+|\+[0-9]{8,}|\+[0-9][0-9 ]{9,}|[0-9]{16,})$"  # leading zeros, telephone and card numbers
_GROUP_MARKS = ".,'’ \u00a0\u202f\u2009"
_SAMPLE = 2000
_NO_ROWS = np.zeros(0, int)


class TextColumn(NamedTuple):
    column: Column
    style: Style = Style()
    strays: np.ndarray = _NO_ROWS  # the rows of a numeric column that hold neither a number nor a spelling of missing
    remark: str = ""  # why a column that looks numeric was not read so


class Wanted(NamedTuple):
    """What the caller knows of the columns, by name."""

    needed: list[str] | None = None  # an ambiguous number in any other column is no error; None for all
    numbers: list[str] | None = None  # to be read as numbers, whatever else they hold
    labels: list[str] | None = None  # and as labels


class _Reading(NamedTuple):
    """A column under both decimal marks."""

    text: pa.Array  # trimmed
    missing: np.ndarray
    values: dict[str, np.ndarray]
    affixes: Counter[Parts]

    def is_text(self, mark: str) -> bool:
        numbers = np.count_nonzero(~np.isnan(self.values[mark]))
        return bool(np.count_nonzero(~self.missing) > 2 * numbers)

    def evidence(self) -> Counter[str]:
        """For each mark, the cells that only it can read."""
        point, comma = (~np.isnan(self.values[mark]) for mark in ".,")
        if self.is_text(".") and self.is_text(","):
            return Counter()
        return Counter({".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())})


def _floats(text: pa.Array) -> np.ndarray:
    return np.array(text.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _read(cells: pa.Array, stored: np.ndarray | None) -> _Reading:
    text = pc.utf8_trim_whitespace(cells)
    missing = as_flags(pc.is_in(pc.ascii_lower(text), pa.array(MISSING, text.type)))
    done = missing if stored is None else missing | ~np.isnan(stored)
    values = {mark: np.full(len(text), np.nan) if stored is None else stored.copy() for mark in ".,"}
    rows, affixes = np.flatnonzero(~done), Counter[Parts]()
    for mark, other in (".,", ",."):
        rest = text.take(rows)
        plain = as_flags(pc.match_substring_regex(rest, _PLAIN.replace("MARK", f"[{mark}]")))
        plain = plain & ~as_flags(pc.match_substring_regex(rest, _GROUPED))
        rest = rest.filter(plain)
        values[mark][rows[plain]] = found = _floats(pc.replace_substring(rest, mark, "."))
        values[other][rows[plain]] = np.where(as_flags(pc.match_substring(rest, mark)), np.nan, found)
        rows = rows[~plain]
    rows = rows[as_flags(pc.match_substring_regex(text.take(rows), _COULD_BE_NUMBER))]
    distinct = text.take(rows).dictionary_encode()
    parts, places = [split_number(cell) for cell in distinct.dictionary.to_pylist()], distinct.indices.to_numpy()
    found = np.array([[float(read_digits(each.digits, mark) or "nan") for each in parts] for mark in ".,"])
    values["."][rows], values[","][rows] = found[:, places]
    for each, times, is_number in zip(parts, np.bincount(places), ~np.isnan(found).all(0), strict=True):
        affixes[each._replace(digits="")] += int(times * is_number)
    return _Reading(text=text, missing=missing, values=values, affixes=+affixes)


def _read_plainly(cells: pa.Array) -> _Reading | None:
    """The fast way, for a column of nothing but numbers with decimal points, and spellings of missing."""
    missing = pc.is_in(cells, pa.array(["", "NA", "NaN"], cells.type))
    try:
        values = _floats(pc.if_else(missing, None, cells) if pc.any(missing).as_py() else cells)
    except pa.ArrowInvalid:
        return None
    return _Reading(text=cells, missing=np.isnan(values), values={".": values}, affixes=Counter())


def _choose_mark(reading: _Reading, in_file: Counter[str], sheet: Sheet, name: str, matters: bool) -> str | None:
    """The mark that the column's own cells show, or else the other columns. None if it is unclear and not needed."""
    shown, (point, comma) = reading.evidence(), (reading.values[mark] for mark in ".,")
    unclear = np.flatnonzero((point != comma) & ~np.isnan(point) & ~np.isnan(comma))
    if not len(unclear) or (reading.is_text(".") and reading.is_text(",")):
        return max(".,", key=lambda mark: (shown[mark], in_file[mark]))
    # One stray "1,5" must not turn a column of "1.234" into thousands.
    for evidence, least in ((shown, max(1, len(unclear) / 20)), (in_file, 1)):
        if evidence.total() > least and min(evidence["."], evidence[","]) <= evidence.total() / 10:
            return max(".,", key=evidence.__getitem__)
    if sheet.delimiter != ";" and not pc.any(pc.match_substring(reading.text.take(unclear), ",")).as_py():
        return "."
    if not matters:
        return None
    row = unclear[0]
    raise ValueError(
        f"{reading.text[row].as_py()!r} in column {name!r}, row {sheet.lines[row]}, is ambiguous: "
        "the mark may set off "
        f"decimals or thousands. Give --decimal . to read {point[row]:.15g}, or --decimal , to read {comma[row]:.15g}."
    )


def _labels(name: str, text: pa.Array, missing: np.ndarray) -> TextColumn:
    levels = pc.unique(text.filter(~missing))
    levels = levels.take(pc.sort_indices(levels))
    return TextColumn(
        Column(name=name, kind=Kind.LABELS, values=_floats(pc.index_in(text, levels)), levels=levels.to_pylist())
    )


def read_labels(name: str, cells: pa.Array) -> TextColumn:
    """Only an empty cell is missing; see `missing_labels`. Spaces at the ends are kept, to be reported."""
    return _labels(name, cells, as_flags(pc.equal(pc.utf8_trim_whitespace(cells), "")))


def _style(reading: _Reading, mark: str, numbers: np.ndarray) -> Style:
    sample = [split_number(cell) for cell in reading.text.take(numbers[:200]).to_pylist()]
    (prefix, suffix), _ = Counter((each.prefix, each.suffix) for each in sample).most_common(1)[0]
    places = {len(each.digits.partition(mark)[2]) if "e" not in each.digits.lower() else -1 for each in sample}
    groups = Counter(sign for each in sample for sign in each.digits.partition(mark)[0] if sign in _GROUP_MARKS)
    n_large = sum(sum(map(str.isdigit, each.digits.partition(mark)[0])) > 3 for each in sample)
    return Style(
        group=next((sign for sign, times in groups.most_common(1) if 2 * times > n_large), ""),
        decimal=mark,
        prefix=prefix,
        suffix=suffix,
        decimals=max(places) if len(places) == 1 and max(places) >= 0 else None,
    )


def _without_odd_units(reading: _Reading, values: np.ndarray) -> tuple[np.ndarray, str]:
    """The values in the column's usual unit, and the units if they are too mixed for there to be one."""
    units, total = Counter[str](), np.count_nonzero(~np.isnan(values))
    for parts, times in reading.affixes.items():
        units[parts.unit] += times
    named = [unit for unit, _ in units.most_common() if unit]
    # A bare number is taken to be in the unit of the others, unless theirs is the rare case.
    bare = total - sum(units[unit] for unit in named)
    is_word = any(parts.has_named_unit for parts in reading.affixes)
    usual = "" if not named or (is_word and bare > total / 2) else named[0]
    if not (odd := [unit for unit in named if unit != usual]):
        return values, ""
    mixed = f"mixed units: {', '.join((named + ['none'] * (not usual))[:5])}"
    is_odd = [split_number(cell).unit in odd for cell in reading.text.to_pylist()]
    # A few cells with letters among plain numbers are typing errors, and not units.
    return np.where(is_odd, np.nan, values), mixed if usual or sum(is_odd) > max(1, total / 20) else ""


def _settle(name: str, cells: pa.Array, reading: _Reading, mark: str | None, as_numbers: bool) -> TextColumn:
    # "28 Sep" would pass for a number with its unit.
    are_dates = reading.affixes and are_written_dates(reading.text.filter(~reading.missing)[:_SAMPLE].to_pylist())
    if mark is None or ((reading.is_text(mark) or are_dates) and not as_numbers):
        return read_labels(name, cells)
    values, mixed = _without_odd_units(reading, reading.values[mark])
    if mixed and not as_numbers:
        return TextColumn(Column(name=name, kind=Kind.OTHER, values=np.where(reading.missing, np.nan, 0)), remark=mixed)
    numbers = np.flatnonzero(~np.isnan(values))
    if not len(numbers):
        return TextColumn(Column(name=name, kind=Kind.NUMBERS, values=values), strays=np.flatnonzero(~reading.missing))
    sample = reading.text.take(numbers[:: 1 + len(numbers) // _SAMPLE])
    coded = as_flags(pc.match_substring_regex(sample, _IDENTIFIER)).sum() >= max(1, len(sample) / 50)
    kind = Kind.IDENTIFIER if coded and not (values[numbers] % 1).any() else Kind.NUMBERS
    column, style = Column(name=name, kind=kind, values=values), _style(reading, mark, numbers)
    if pc.any(is_percent := pc.ends_with(reading.text, "%")).as_py():
        column, divided = in_one_unit(column, as_flags(is_percent) & ~np.isnan(values))
        style = style._replace(has_fractions=True, suffix="") if divided else style
    return TextColumn(column=column, style=style, strays=np.flatnonzero(np.isnan(values) & ~reading.missing))


def read_columns(sheet: Sheet, names: list[str], decimal: str | None, wanted: Wanted) -> list[TextColumn]:
    """Each column's decimal mark is `decimal`, or the one its own cells show, or the one the other columns show."""
    stored = [sheet.stored.get(j) for j in range(len(names))]
    quick = decimal == "." or (decimal is None and sheet.delimiter != ";")
    plain = [
        _read_plainly(cells) if quick and numbers is None else None
        for cells, numbers in zip(sheet.cells, stored, strict=True)
    ]
    # A plain column's first rows are enough evidence of the file's mark.
    readings = [
        _read(cells[:_SAMPLE] if read else cells, numbers)
        for cells, read, numbers in zip(sheet.cells, plain, stored, strict=True)
    ]
    in_file = sum((reading.evidence() for reading in readings), Counter[str]())
    found = []
    for name, cells, read, reading in zip(names, sheet.cells, plain, readings, strict=True):
        is_needed = wanted.needed is None or name in wanted.needed
        mark = (
            None if name in (wanted.labels or ()) else decimal or _choose_mark(reading, in_file, sheet, name, is_needed)
        )
        if read and mark:
            reading = read if mark == "." else _read(cells, None)
        settled = _settle(name, cells, reading, mark, name in (wanted.numbers or ()))
        if wanted.needed is not None and is_needed and settled.column.kind == Kind.IDENTIFIER:
            settled = settled._replace(column=settled.column._replace(kind=Kind.NUMBERS))
        found.append(settled)
    return found


def read_alone(name: str, texts: list[str]) -> TextColumn:
    """Some text that is in no file. Where its decimal mark is unclear, it is labels."""
    rows = np.arange(len(texts))
    sheet = Sheet(
        header=[name], cells=[pa.array(texts, pa.large_string())], lines=rows, positions=rows, places=[0], notes=[]
    )
    return read_columns(sheet, [name], None, Wanted(needed=[]))[0]
