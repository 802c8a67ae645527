"""Time and memory against the size of the table."""

import inspect
import resource
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import cellgmm_jax as cg
from cellgmm_jax.methods import pieces
from cellgmm_jax.simulate import scenario, score
from cellgmm_jax.simulate.samples import autoregressive, contaminate, draw
from experiments.benchmarks.timing import Row, in_new_process, plain_mixture, seconds

_BASE = {"rows": 5000, "columns": 15, "components": 4}
_VARIED = {"rows": [100_000, 1_000_000], "columns": [40, 100], "components": [2, 12]}


def iteration() -> Iterator[Row]:
    """One iteration at 100,000 rows, early in a stage when most cells flip, against one of scikit-learn's."""
    x, stage = np.asarray(scenario(jax.random.key(0), 3, n_rows=100_000).x), np.int32(0)
    method, *arguments = inspect.unwrap(cg.fit_cellgmm)(jax.random.key(0), x, 4)[:4]
    problem, run = pieces.begin(method, *arguments)

    def ours() -> float:
        state = jax.block_until_ready(pieces.enter(method, problem, run, stage))
        return seconds(pieces.advance, method, problem, state, stage, np.int32(4)) / 4

    def peer(count: int) -> float:
        return seconds(lambda: plain_mixture(x, 4, n_init=1, max_iter=count, tol=0, init_params="random"))

    mine, theirs = np.median([(ours(), (peer(11) - peer(1)) / 10) for _ in range(6)][1:], 0)
    yield {"ours (s)": mine, "peer (s)": theirs, "ratio": mine / theirs}


def peak_gib() -> float:
    """Of this process. On Linux `getrusage` would include the peak of the process that started it."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30  # macOS counts bytes


def one_size(rows: int, columns: int, components: int) -> Row:
    keys = jax.random.split(jax.random.key(0), 3)
    if (columns, components) == (15, 4):
        sample = scenario(keys[0], 3, n_rows=rows)
    else:
        means = jax.random.uniform(keys[0], (components, columns), maxval=10)
        params = cg.Params(
            jnp.full(components, 1 / components), means, jnp.tile(autoregressive(columns, 0.9), (components, 1, 1))
        )
        sample = contaminate(keys[2], draw(keys[1], params, rows), 0.1, -10, 10, redraw=True)
    cold = seconds(cg.fit_cellgmm, keys[0], sample.x, components)
    fits: list[cg.Fit] = []
    warm = seconds(lambda: fits.append(jax.block_until_ready(cg.fit_cellgmm(keys[0], sample.x, components))))
    peak, scores = peak_gib(), score(sample, fits[0])._asdict()
    return {"cold (s)": cold, "warm (s)": warm, "peak (GiB)": peak} | {
        name: float(scores[name]) for name in scores if name != "mae"
    }


def sizes() -> Iterator[Row]:
    """Scenario 3's design at other sizes, each in its own process. Peak memory includes drawing the sample."""
    for size in [_BASE, *(_BASE | {name: value} for name, values in _VARIED.items() for value in values)]:
        yield size | in_new_process(one_size, *size.values())


def plot_sizes(table: pd.DataFrame, path: Path) -> None:
    figure = Figure((9, 4.6), layout="constrained")
    for (top, bottom), name in zip(figure.subplots(2, 3, sharex="col", sharey="row").T, _BASE, strict=True):
        rows = table.query(
            " and ".join(f"{other} == {value}" for other, value in _BASE.items() if other != name)
        ).sort_values(name)
        top.loglog(rows[name], rows["cold (s)"], "s--", color="#D55E00", label="cold")
        top.loglog(rows[name], rows["warm (s)"], "o-", color="#0072B2", label="warm")
        bottom.plot(rows[name], rows["peak (GiB)"], "o-", color="#0072B2")
        bottom.set_xticks(rows[name], [f"{value:,}" for value in rows[name]])
        bottom.set_xticks([], minor=True)
        bottom.set(xlabel=name, ylim=(0, 1.1 * table["peak (GiB)"].max()))
    figure.axes[0].set_ylabel("seconds")
    figure.axes[0].legend(frameon=False)
    figure.axes[3].set_ylabel("peak memory (GiB)")
    figure.savefig(path, dpi=100)
