"""`cellgmm check-device`: fit the same batches on the CPU and on the accelerators, compare them, and time both."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import cellgmm_jax as cg
from cellgmm_jax.backend import paths
from cellgmm_jax.simulate import scenario

# Rounding differs between devices, so a cell on its threshold may go either way, and now and then a start.
_MOST_FLAGS = 0.005  # the share of cells that may be flagged on one device alone
_MOST_GAP = 0.01  # in standard deviations of the column
DIFFERENT = 3  # the exit status

_FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "refined": ("fit_cellgmm", {}),
    "penalized": ("fit_cellgmm", {"method": "penalized", "max_ratio": 250}),
    "unpenalized": ("fit_cellgmm", {"method": "unpenalized", "max_ratio": 250}),
    "robgmm": ("fit_robgmm", {}),
    "tclust": ("fit_tclust", {}),
    "gradient": ("fit_gradient", {}),
    "cellmcd": ("fit_cellmcd", {}),
    "cleaner": ("fit_cleaner", {}),
}


class Agreement(NamedTuple):
    flags: float  # the share of cells that only one flags
    gap: float  # the median over the fits of the root mean square gap between their predictions
    failures: int  # fits that only one device failed

    @property
    def holds(self) -> bool:
        return self.flags <= _MOST_FLAGS and self.gap <= _MOST_GAP and not self.failures

    def beyond(self, rounding: "Agreement") -> "Agreement":
        """What is left after allowing twice the differences that rounding alone makes."""
        return Agreement(flags=self.flags - 2 * rounding.flags, gap=self.gap - 2 * rounding.gap, failures=self.failures)


def compare(ours: Any, theirs: Any, xs: np.ndarray) -> Agreement:
    """Of two batches of results, by what does not depend on the order of the components."""
    flags = [fits.flagged if hasattr(fits, "flagged") else fits.reliable for fits in (ours, theirs)]
    gaps = (ours.predictions - theirs.predictions) / np.nanstd(xs, 1, keepdims=True)
    sound = [fits.status <= cg.Status.ITERATION_LIMIT for fits in (ours, theirs)]
    gap = np.median(np.nan_to_num(np.sqrt((gaps**2).mean((1, 2))), nan=np.inf))
    return Agreement(
        flags=float(np.mean(flags[0] != flags[1])), gap=float(gap), failures=int((sound[0] != sound[1]).sum())
    )


def verdict(found: Agreement, by_rounding: Callable[[], Agreement]) -> tuple[bool, str]:
    """In float32 a last bit can send a published method to another local optimum, on any device."""
    if found.holds:
        return True, "agree"
    rounding = by_rounding()
    own = f"the CPU's own flags differ by {rounding.flags:.3%} when the data's last bits change"
    if found.beyond(rounding).holds:
        return True, f"agree within rounding: {own}"
    return False, f"DIFFER: {found.failures} fits failed on one alone; {own}"


def _by_rounding(batch: Callable[..., Any], xs: np.ndarray, expected: Any) -> Agreement:
    with jax.default_device(cpu_device()):
        return compare(jax.device_get(batch(np.nextafter(xs, xs.dtype.type(np.inf)))), expected, xs)


def _timed(batch: Callable[[], Any]) -> tuple[Any, float, float]:
    """The results, and the seconds of the first call and of the second."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        fits = jax.block_until_ready(batch())
        seconds.append(time.perf_counter() - began)
    return jax.device_get(fits), seconds[0], seconds[1]


def cpu_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise ValueError("JAX has no CPU to compare with. Add cpu to JAX_PLATFORMS, or unset it.") from None


def check_device(methods: Sequence[str], scenarios: Sequence[int], n_fits: int, seed: int) -> int:
    cpu, found = cpu_device(), jax.local_devices()
    mesh = jax.sharding.Mesh(np.array(found), ("devices",)) if len(found) > 1 else None
    print(f"JAX {jax.__version__}; {len(found)} x {found[0].device_kind}; {n_fits} fits in each batch.")
    if found[0].platform == "cpu":
        print("JAX finds no accelerator, so the CPU stands in. That checks the code, and says nothing of its speed.")
    print("Each batch compiles first, which takes a minute or so.\n")
    print(f"{'':29}{'fits a second':>18}{'first call (s)':>18}{'flags':>9}{'prediction':>12}")
    print(f"{'method':12}{'scenario':9}{'type':8}" + 2 * f"{'CPU':>9}{'device':>9}" + f"{'differ':>9}{'gap (sd)':>12}")
    all_agree = True
    for number in scenarios:
        with jax.default_device(cpu):
            keys: Any = np.asarray(jax.random.key_data(jax.random.split(jax.random.key(seed), n_fits)))
            samples = jax.device_get(jax.vmap(functools.partial(scenario, number=number))(keys))
        for method in methods:
            name, options = _FITS[method]
            if method not in ("cellmcd", "cleaner"):
                options = options | {"n_components": samples.params.weights.shape[1]}
            batch = functools.partial(cg.fit_batch, getattr(cg, name), keys, **options)
            with jax.default_device(cpu):
                expected, cpu_cold, cpu_warm = _timed(functools.partial(batch, samples.x))
            with paths.accelerator_path():
                fits, cold, warm = _timed(functools.partial(batch, samples.x, mesh=mesh))
            agreement = compare(fits, expected, samples.x)
            agrees, words = verdict(agreement, functools.partial(_by_rounding, batch, samples.x, expected))
            all_agree &= agrees
            print(
                f"{method:12}{number:<9}{samples.x.dtype.name:8}{n_fits / cpu_warm:9.1f}{n_fits / warm:9.1f}"
                f"{cpu_cold:9.0f}{cold:9.0f}{agreement.flags:9.3%}{agreement.gap:12.1e}  {words}",
                flush=True,
            )
    return 0 if all_agree else DIFFERENT
