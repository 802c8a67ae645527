"""Read a table from a file. Its kind is told from its first bytes, not its name."""

from pathlib import Path

from cellgmm_jax.tables.delimited import read_delimited
from cellgmm_jax.tables.parquet import is_parquet, read_parquet
from cellgmm_jax.tables.sheet import Sheet

MOST_BYTES = 2**31


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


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
    if is_workbook(data):
        from cellgmm_jax.tables.workbooks.reading import read_workbook  # openpyxl is slow to load

        return read_workbook(data, sheet, header)._replace(content=data)
    found = read_parquet(data) if is_parquet(data) else read_delimited(data, encoding, delimiter, header)
    return found._replace(content=data)
