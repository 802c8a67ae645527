"""Estimates of a fit's memory, from the arrays that it holds. The tests hold them within twice XLA's own account."""

from typing import Any

from cellgmm_jax.backend import devices, paths
from cellgmm_jax.core.constraints import eigenvalue_bound_numbers
from cellgmm_jax.core.tiles import shallow_and_deep_widths, tile_width

MOST_CELLS = 2**31 - 1
_NUMBERS_PER_CELL = 12  # the table, its results and their working copies


def fit_numbers(n: int, p: int, g: int, *phases: int) -> int:
    """The rows, and the largest of the kernel's workspace and those of other `phases`, since each frees its own."""
    return n * (_NUMBERS_PER_CELL * p + 4 * g + 8) + 12 * g * p * p + max([_kernel_numbers(n, p, g), *phases])


def _kernel_numbers(n: int, p: int, g: int) -> int:
    if paths.on_accelerator():
        shallow, deep = shallow_and_deep_widths(n, g, p)
        return g * max(shallow * (8 * p + 40), deep * 7 * p * p // 2) + eigenvalue_bound_numbers(g, p)
    return tile_width(n, g, p) * g * p * (3 * p + 36) + eigenvalue_bound_numbers(g, p)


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
