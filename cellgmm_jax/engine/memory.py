"""Estimates of a fit's memory, from the arrays that it holds. The tests compare them with XLA's own account."""

from typing import Any

from cellgmm_jax.backend import devices, paths
from cellgmm_jax.core.tiles import tile_width

MOST_CELLS = 2**31 - 1
_NUMBERS_PER_CELL = 14  # the table, its results and their working copies


def kernel_numbers(n: int, p: int, g: int) -> int:
    """For any method built on the kernel: its rows, a tile's workspace, and the bound on the eigenvalues."""
    workspaces = 8 if paths.on_accelerator() else 3
    tile = tile_width(n, g, p) * g * p * (workspaces * (p + 4) + 24)
    return n * (_NUMBERS_PER_CELL * p + 6 * g + 8) + tile + 24 * g * p * p + 4 * (g * p) ** 2 + 2**14


def check_room(n: int, p: int, needed: float, device: Any = None) -> None:
    """Refuse at once a job whose share for one device is past the limits."""
    if n * (p + 2) > MOST_CELLS:
        raise ValueError(
            f"{n} rows of {p} columns are past the limit of 2**31 cells a device, counting two more in each row. "
            "Take a sample of the rows."
        )
    if needed > (available := devices.device_memory(device or devices.default_device())):
        raise ValueError(
            f"{n} rows of {p} columns need about {needed / 2**30:.1f} GiB, past the limit of {available / 2**30:.1f} "
            "GiB on this device. Take a sample of the rows, use float32 (dtype='float32' in an estimator), or spread "
            "the rows over a mesh."
        )
