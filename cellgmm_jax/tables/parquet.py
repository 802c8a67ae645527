"""Read a Parquet file as text, and write it back with its own types."""

import io
import json
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgmm_jax.tables.frame_changes import Changes, with_changes
from cellgmm_jax.tables.sheet import Sheet, check_width

_MOST_PARQUET_CELLS = 250_000_000


def is_parquet(data: bytes) -> bool:
    """A text file may begin with the same four letters."""
    head = data[:4096]
    return head.startswith(b"PAR1") and not (re.search(rb"[\r\n]", head) and not re.search(rb"[\0-\x08\x15]", head))


def _read_table(data: bytes) -> pa.Table:
    # pandas stores periods and intervals as numbers, and this module tells Arrow what they mean.
    import pandas.core.arrays.arrow.extension_types  # noqa: F401
    from pyarrow import parquet

    file = parquet.ParquetFile(pa.BufferReader(data))
    if (size := file.metadata.num_rows * file.metadata.num_columns) > _MOST_PARQUET_CELLS:
        raise MemoryError(f"The file has {size:,} cells, past the limit of {_MOST_PARQUET_CELLS:,}. Split it.")
    return file.read()


def _holds_numbers(column: pa.Array) -> bool:
    return bool(
        pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)
    )


def _as_text(column: pa.Array) -> pa.Array:
    """Arrow writes a number with the fewest digits that give it back in its own precision."""
    if _holds_numbers(column):
        text = pc.cast(column.cast(pa.float32()) if pa.types.is_float16(column.type) else column, pa.large_string())
        return pc.if_else(pc.equal(text, "nan"), "", text).fill_null("")
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return column.cast(pa.large_string()).fill_null("")
    if getattr(column.type, "extension_name", "").startswith("pandas."):
        pairs = zip(pa.table([column], ["cells"]).to_pandas().cells, column.is_null().to_pylist(), strict=True)
        cells = [None if is_null else cell for cell, is_null in pairs]
    else:
        cells = column.to_pylist()
    return pa.array(["" if cell is None else str(cell).removesuffix(" 00:00:00") for cell in cells], pa.large_string())


def read_parquet(data: bytes) -> Sheet:
    try:
        table = _read_table(data)
        table.validate(full=True)
        # pandas stores its index after the other columns.
        index = [
            name for name in (table.schema.pandas_metadata or {}).get("index_columns", []) if isinstance(name, str)
        ]
        order = sorted(range(table.num_columns), key=lambda j: table.column_names[j] not in index)
        columns = [table.column(j).combine_chunks() for j in order]
        cells = [_as_text(column) for column in columns]
    except (pa.ArrowException, OSError, ValueError, OverflowError, AttributeError) as fault:
        raise ValueError(f"The Parquet file is damaged ({fault}). Export it again.") from None
    except MemoryError as fault:
        raise ValueError(str(fault)) from None
    check_width(len(cells))
    if not cells or not table.num_rows:
        raise ValueError("The file has a header but no rows.")
    stored = {
        j: pc.if_else(pc.equal(text, ""), "nan", text).cast(pa.float64()).to_numpy()
        for j, (column, text) in enumerate(zip(columns, cells, strict=True))
        if _holds_numbers(column)
    }
    header = [re.sub(r"^__index_level_\d+__$", "index", table.column_names[j]) for j in order]
    rows = np.arange(table.num_rows)
    return Sheet(header=header, cells=cells, lines=rows + 1, positions=rows, places=order, notes=[], stored=stored)


def changed_parquet(data: bytes, changes: dict[int, Changes]) -> bytes:
    """`changes` are by the columns' places in the file."""
    from pyarrow import parquet

    table = _read_table(data)
    described = table.schema.pandas_metadata or {}
    for j, change in changes.items():
        field, column = table.field(j), with_changes(table.select([j]), {0: change}).column(0)
        table = table.set_column(
            j, field.with_type(column.type).with_nullable(field.nullable or column.null_count > 0), column
        )
        for each in described.get("columns", []) if column.type != field.type else []:
            if each.get("field_name") == field.name:  # or pandas would turn it back
                each["pandas_type"] = each["numpy_type"] = "float64" if pa.types.is_floating(column.type) else "object"
                table = table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(described)})
    parquet.write_table(table, buffer := io.BytesIO())
    return buffer.getvalue()
