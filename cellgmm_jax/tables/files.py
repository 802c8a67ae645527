"""Read a table from a file. Its kind is told from its first bytes, not its name."""

import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellgmm_jax.tables.delimited import read_delimited
from cellgmm_jax.tables.sheet import Sheet, check_width
from cellgmm_jax.tables.workbooks import MOST_CELLS, read_workbook

MOST_BYTES = 2**31
_MOST_PARQUET_CELLS = 5 * MOST_CELLS


def _as_text(column: pa.Array) -> pa.Array:
    """Arrow writes a number with the fewest digits that give it back in its own precision."""
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type):
        text = pc.cast(column.cast(pa.float32()) if pa.types.is_float16(column.type) else column, pa.large_string())
        return pc.if_else(pc.equal(text, "nan"), "", text).fill_null("")
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return column.cast(pa.large_string()).fill_null("")
    cells = column.to_pylist()
    return pa.array(["" if cell is None else str(cell).removesuffix(" 00:00:00") for cell in cells], pa.large_string())


def _read_parquet(data: bytes) -> Sheet:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        n, width = file.metadata.num_rows, file.metadata.num_columns
        if n * width > _MOST_PARQUET_CELLS:
            raise MemoryError(f"The file has {n * width:,} cells, past the limit of {_MOST_PARQUET_CELLS:,}. Split it.")
        table = file.read()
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
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)
    }
    header = [re.sub(r"^__index_level_\d+__$", "index", table.column_names[j]) for j in order]
    return Sheet(
        header=header, cells=cells, lines=np.arange(1, table.num_rows + 1), places=order, notes=[], stored=stored
    )


def read_sheet(
    path: Path,
    encoding: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> Sheet:
    if (size := path.stat().st_size) > MOST_BYTES:
        raise ValueError(f"{path} has {size / 2**30:.1f} GiB, past the limit of {MOST_BYTES // 2**30} GiB. Split it.")
    data = path.read_bytes()
    if data.startswith(b"PAR1"):
        return _read_parquet(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(data, sheet, header)
    return read_delimited(data, encoding, delimiter, header)
