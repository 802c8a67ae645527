"""`cellgmm repair`. It needs no model, and does not load JAX."""

import argparse
import re
import shlex
from pathlib import Path

from cellgmm_jax.cli.publishing import Writers, check_folder, publish, say
from cellgmm_jax.tables import writing
from cellgmm_jax.tables.cell_lists import read_list
from cellgmm_jax.tables.dataset import Reading, load_dataset
from cellgmm_jax.tables.file_repairs import edits_from
from cellgmm_jax.tables.parsing import Wanted


def repair_command(arguments: argparse.Namespace) -> list[str]:
    """Its words before and after the name of the list, for a table that is read as in this run."""

    def quoted(word: object) -> str:
        """Double quotes, where they will do, suit every shell."""
        if re.fullmatch(r"[\w.-]+", text := str(word)):
            return text
        return shlex.quote(text) if re.search(r'["$`!\\]', text) else f'"{text}"'

    given = Reading.from_arguments(arguments)._replace(missing=None)._asdict()
    flags = "".join(f" --{name} {quoted(value)}" for name, value in given.items() if value is not None)
    return [f"cellgmm repair {quoted(arguments.table.name)} ", flags]


def repair(arguments: argparse.Namespace) -> int:
    table, folder = arguments.table, arguments.output or Path(f"{arguments.table.stem}_repaired")
    cells = [listed for path in arguments.cells for listed in read_list(path)]
    data = load_dataset(table, Reading.from_arguments(arguments), Wanted(needed=[]))
    edits = edits_from(data, cells)
    writers: Writers
    if (own := writing.rewritten(data, edits)) is None:
        name = "cleaned.tsv" if data.sheet.delimiter == "\t" else "cleaned.csv"
        writers = {name: lambda path: path.write_bytes(writing.rewritten_text(data, edits))}
    else:
        columns = writing.edited_columns(data, data.sheet.cells, edits, own)
        writers = {
            f"cleaned{own.suffix}": lambda path: path.write_bytes(own.content),
            "cleaned.csv": lambda path: writing.write_csv(path, data.header, columns, writing.dialect_of(data.sheet)),
        }
    check_folder(folder, writers, table, *arguments.cells)
    publish(folder, writers)
    count, emptied = (
        sum(len(each.rows) for each in edits.values()),
        sum(each.texts.count("") for each in edits.values()),
    )
    by_column = ", ".join(f"{len(each.rows)} in {name}" for name, each in edits.items())
    say(
        [
            f"{table.name}: {count} cell{'s' * (count != 1)} changed{': ' * bool(count)}{by_column}",
            *[f"{emptied} of them had no new value in the list, and became empty."] * bool(emptied),
            *(own.notes if own else []),
            f"Wrote {', '.join(writers)} to {folder}",
        ]
    )
    return 0
