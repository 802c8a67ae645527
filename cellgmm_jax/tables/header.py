"""Which of a file's first lines names its columns."""

import itertools
from collections import Counter

from cellgmm_jax.tables.numbers import is_missing, looks_numeric, split_number

Line = tuple[int, list[str]]  # its number as a row of the sheet, and its fields

LINES_TO_SNIFF = 200


def _count_numbers(fields: list[str]) -> int:
    """Cells such as `5 mm` count only beside others, since a name such as `2nd` looks the same."""
    numeric = [field for field in fields if looks_numeric(field)]
    return len(numeric) if len(numeric) > 1 else sum(not split_number(field).has_named_unit for field in numeric)


def count_filled(fields: list[str]) -> int:
    return sum(bool(field.strip()) for field in fields)


def _count_names(fields: list[str]) -> int:
    return len({field.strip() for field in fields} - {""})


def _spread(groups: list[str], width: int) -> list[str]:
    """A group's name stands over its first column."""
    names = [name.strip() for name in (groups + [""] * width)[:width]]
    for j in range(1, width):
        names[j] = names[j] or names[j - 1]
    return names


def _subdivides(groups: list[str], names: list[str]) -> bool:
    """Whether the line of `names` tells apart the columns that the line above has in groups of two or more."""
    pairs = list(zip(_spread(groups, len(names)), (name.strip() for name in names), strict=True))
    n_grouped = sum(
        first[0] == second[0] != "" and "" not in (first[1], second[1]) for first, second in itertools.pairwise(pairs)
    )
    return 3 * n_grouped >= len(pairs) - 1 > 0 and len(set(pairs)) == len(pairs) and not any(map(looks_numeric, names))


def _among_words(lines: list[Line], width: int) -> int | None:
    """Of the lines above the data, the first with the most different names.

    A line of units may follow a header that leaves its corner blank, and a line of groups may come before one.
    """
    full = [k for k, (_, fields) in enumerate(lines) if min(width, count_filled(fields)) > width / 2]
    if not full:
        return None
    k = max(full, key=lambda k: min(width, _count_names(lines[k][1])))
    return lines[k + (k + 1 < len(lines) and _subdivides(lines[k][1], lines[k + 1][1]))][0]


def find_header(lines: list[Line]) -> int:
    """Its number; 0 if the file begins with data."""
    lines = lines[:LINES_TO_SNIFF]
    counts = [_count_numbers(fields) for _, fields in lines]
    if not (usual := sorted(counts)[len(counts) * 3 // 4]):
        widest = max(count_filled(fields) for _, fields in lines)
        return next(number for number, fields in lines if count_filled(fields) > widest / 2)
    first = next(index for index, count in enumerate(counts) if count > usual / 2)
    if found := _among_words(lines[:first], max(count_filled(fields) for _, fields in lines[first : first + 20])):
        return found
    number, fields = lines[first][0], [field.strip() for field in lines[first][1]]
    if all(looks_numeric(field) or is_missing(field) for field in fields) and not all(
        field.isdigit() or not field for field in fields
    ):
        return 0
    raise ValueError(
        f"Line {number} could be the header or data. Give --header {number} if it names the columns, or "
        "--header 0 if no line does."
    )


def _with_groups(names: list[str], above: list[str]) -> list[str]:
    """A name that is blank or repeated is completed from the line above."""
    if count_filled(above) < 2 or not _subdivides(above, names):
        return names
    times = Counter(names)
    return [
        name if name and times[name] == 1 else f"{group} {name}".strip()
        for name, group in zip(names, _spread(above, len(names)), strict=True)
    ]


def locate_header(lines: list[Line], header_line: int | None, notes: list[str]) -> tuple[int, list[str]]:
    if not (filled := [line for line in lines if count_filled(line[1])]):
        raise ValueError("The file is empty.")
    header_line = find_header(filled) if header_line is None else header_line
    upper = dict(itertools.takewhile(lambda line: line[0] <= header_line, filled))
    if header_line and header_line not in upper:
        raise ValueError(f"--header {header_line} is not a line with text in it.")
    if not header_line:
        notes.append("The file has no header, so its columns are numbered.")
    elif len(upper) > 1:
        notes.append(f"The header is row {header_line}; the rows above it were skipped.")
    return header_line, _with_groups(
        [name.strip() for name in upper.get(header_line, [])], upper.get(header_line - 1, [])
    )
