"""Checks of what users pass to an estimator, and the setting in which estimators compute."""

import contextlib
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from cellgmm_jax.backend import devices
from cellgmm_jax.backend.cache import disk_cache
from cellgmm_jax.backend.compiling import raw_key
from cellgmm_jax.backend.forks import refuse_after_fork
from cellgmm_jax.backend.settings import standard_settings
from cellgmm_jax.backend.sharding import within
from cellgmm_jax.backend.threads import one_blas_thread, workers
from cellgmm_jax.backend.trees import T
from cellgmm_jax.engine.options import check_size
from cellgmm_jax.estimators.findings import Values
from cellgmm_jax.starts.scales import MAD_TO_SD
from cellgmm_jax.tables.columns import FEW_VALUES, MOST_TIED

CHUNK = 4096  # new rows judged in one call
_MANY_CHUNKS = 4  # with fewer, setting a limit on BLAS costs more than it saves
_WIDEST_SPREAD = {8: 1e140, 4: 1e15}  # by the bytes of a number: squares must stay finite


def as_dtype(dtype: Any) -> np.dtype:
    with contextlib.suppress(TypeError):
        if dtype is not None and np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ValueError(f"dtype must be 'float64' or 'float32'; got {dtype!r}.")


@contextlib.contextmanager
def computing(dtype: Any) -> Iterator[None]:
    """In that precision and with the disk cache, changing no setting of the process."""
    refuse_after_fork()
    with jax.enable_x64(as_dtype(dtype) == np.float64), standard_settings(), disk_cache(), within(None):
        yield


def as_key(random_state: Any) -> np.ndarray:
    """A whole number gives `jax.random.key` of it, so that an estimator and its function agree."""
    if isinstance(random_state, numbers.Integral) and 0 <= int(random_state) < 2**32:
        return raw_key(int(random_state))
    if not (random_state is None or isinstance(random_state, np.random.RandomState)):
        raise ValueError(
            f"random_state must be None, a RandomState or a whole number from 0 to 2**32 - 1; got {random_state!r}."
        )
    return raw_key((random_state or np.random).randint(2**31 - 1))


def _median(values: Float[np.ndarray, "n"]) -> float:
    """`np.median`, in a third of its time for a short column."""
    middle = [(len(values) - 1) // 2, len(values) // 2]
    return np.partition(values, middle)[middle].mean()


def centre_and_spread(values: Float[np.ndarray, "n"]) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    deviation = np.abs(finite - (centre := _median(finite) if len(finite) else 0.0))
    return centre, MAD_TO_SD * _median(deviation[deviation > 0]) if deviation.any() else 0.0


def checked_scales(x: Values, names: list[Any], n_components: int, dtype: np.dtype) -> Float[np.ndarray, "2 p"]:
    """Each column's median and robust spread, once the table is known to be fit for a Gaussian mixture."""
    check_size(len(x), x.shape[1], n_components)
    scales, few = [], []
    for name, column in zip(names, x.T, strict=True):
        values, counts = np.unique(column := column[np.isfinite(column)], return_counts=True)
        if len(values) < 2 or counts.max() >= MOST_TIED * counts.sum():
            fault = "is empty" if not len(values) else f"is constant ({values[0]:g})"
            if len(values) > 1:
                fault = (
                    f"has most of its values tied ({counts.max() / counts.sum():.0%} are {values[counts.argmax()]:g})"
                )
            raise ValueError(
                f"Column {name!r} {fault}, so it has no spread to model. Leave it out, or use CellCleaner."
            )
        if len(values) <= FEW_VALUES < counts.sum() / 4:
            few.append(f"Column {name!r} has only {len(values)} values")
        scales.append(centre_and_spread(column))
        if not 1 / _WIDEST_SPREAD[dtype.itemsize] < scales[-1][1] < _WIDEST_SPREAD[dtype.itemsize]:
            raise ValueError(
                f"Column {name!r} has a spread of {scales[-1][1]:g}, whose square is out of range. Rescale it."
            )
    check_size(int((~np.isnan(x)).any(1).sum()), x.shape[1], n_components)
    for words in few:
        warnings.warn(f"{words}, which no Gaussian describes. Leave it out, or use CellCleaner.", stacklevel=4)
    return np.transpose(scales)


def padded_length(n: int, finely: bool = False) -> int:
    """One of a few sizes, so that similar tables share compiled code: powers of two at first, and then finer steps."""
    step = max(256, 1 << (n - 1).bit_length())
    return n + -n % (step if step <= (256 if finely else 4096) else step // 8 if step <= 2**17 else step // 32)


def pad_rows(a: Any, length: int, empty: float = np.nan) -> Any:
    """Add empty rows, which change no result."""
    return np.pad(a, [(0, length - len(a))] + [(0, 0)] * (a.ndim - 1), constant_values=empty) if length > len(a) else a


def by_chunks(judge: Callable[[slice], T], n: int, size: int = CHUNK) -> T:
    """Join the results for slices of the rows, each cut to its length. Every core takes some, in bounded memory."""
    whole: list[Any] = []

    def keep(first: int, part: T) -> None:
        for into, values in zip(jax.tree.leaves(whole[0]), jax.tree.leaves(part), strict=True):
            into[first : first + size] = np.asarray(values)[: min(size, n - first)]

    first_part = judge(slice(0, size))  # alone, so that only one thread compiles
    whole.append(jax.tree.map(lambda a: np.empty((n, *a.shape[1:]), a.dtype), first_part))
    keep(0, first_part)
    # Every core is taken, so BLAS's own threads would only compete with ours.
    limit = one_blas_thread() if n > _MANY_CHUNKS * size else contextlib.nullcontext()
    with limit, workers(devices.cores()) as submit:
        for done in [
            submit(lambda first: keep(first, judge(slice(first, first + size))), f) for f in range(size, n, size)
        ]:
            done.result()
    return whole[0]
