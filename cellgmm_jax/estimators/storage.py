"""Model files: `.npz` with a format version and no pickle. `docs/reference.md` states the format."""

import json
import math
import os
import secrets
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cellgmm_jax.backend import devices
from cellgmm_jax.backend.trees import T
from cellgmm_jax.estimators.encoding import from_json, to_json

FORMAT_VERSION = 3
MOST_BYTES = 2**34  # of all arrays, unpacked
_MOST_HEADER_BYTES = 2**30


def write(path: str | os.PathLike, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: there is no folder {path.parent}. Create it first.")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            np.savez(file, format_version=FORMAT_VERSION, header=json.dumps(to_json(header)).encode(), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _check_sizes(archive: zipfile.ZipFile) -> None:
    """Before anything is allocated: NumPy believes the shape that an array's header claims."""
    limit = min(MOST_BYTES, devices.host_memory())
    if (total := sum(entry.file_size for entry in archive.infolist())) > limit:
        raise MemoryError(f"its arrays unpack to {total / 2**30:.0f} GiB, past the limit of {limit / 2**30:.0f} GiB")
    for entry in archive.infolist():
        with archive.open(entry) as file:
            major, _ = np.lib.format.read_magic(file)
            read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
            shape, _, dtype = read(file)
        if math.prod(shape) * max(dtype.itemsize, 1) > entry.file_size:
            raise ValueError(f"{entry.filename} claims the shape {shape}, which is more than it holds")
        if entry.filename == "header.npy" and entry.file_size > _MOST_HEADER_BYTES:
            raise MemoryError(f"its header is past the limit of {_MOST_HEADER_BYTES // 2**30} GiB")


def read(path: str | os.PathLike, restore: Callable[[dict[str, Any], Mapping[str, np.ndarray]], T]) -> T:
    """`restore` of the header and the arrays. Whatever goes wrong in it is put down to damage."""
    with open(path, "rb") as file:
        try:
            archive: Any = np.lib.npyio.NpzFile(file, allow_pickle=False)
            _check_sizes(archive.zip)
            version = int(archive["format_version"])
            if 1 <= version <= FORMAT_VERSION:
                return restore(from_json(json.loads(archive["header"].item())), archive)
        except MemoryError as fault:
            raise ValueError(f"{path} cannot be opened: {fault}. If it is not damaged, fit on fewer rows.") from None
        except Exception as fault:  # zipfile, zlib, NumPy and json each have several kinds for damage
            raise ValueError(
                f"{path} is damaged, or is not a cellgmm model ({fault}). Restore it or fit again."
            ) from fault
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. It needs a "
        "newer cellgmm-jax."
    )
