"""`cellgmm demo`: put slips into a real table and find them; then spoil much of it, and cluster it."""

import numpy as np
import pandas as pd
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from cellgmm_jax import CellCleaner, CellGMM
from cellgmm_jax.backend.threads import workers

_CULTIVARS = 3
_SLIPS = {
    "alcohol": ("the decimal point moved", lambda value: round(value / 10, 3)),
    "proline": ("a 0 too many", lambda value: 10 * value),
    "magnesium": ("0 typed for a missing value", lambda value: 0),
    "hue": ("the decimal point left out", lambda value: round(100 * value)),
    "ash": ("a stray minus sign", lambda value: -value),
}
_NEXT = """What to try next:
  cellgmm clean TABLE              find the wrong cells of your own CSV, Excel or Parquet file
  open TABLE_cellgmm/report.html   tick the changes that you accept, and download the list
  cellgmm repair TABLE CELLS.csv   make those changes, and no others
  cellgmm fit TABLE                cluster its rows
In Python, begin with cellgmm_jax.CellCleaner().fit(frame).flagged_cells(), or docs/tutorial.ipynb."""


def _with_slips(wines: pd.DataFrame, random: np.random.Generator) -> tuple[pd.DataFrame, dict[tuple[int, str], str]]:
    table, slips = wines.copy(), {}
    for row, (name, (words, slip)) in zip(random.choice(wines.index, len(_SLIPS), False), _SLIPS.items(), strict=True):
        table.loc[row, name], slips[row, name] = slip(wines[name][row]), words
    return table, slips


def spoil(clean: np.ndarray, seed: int) -> np.ndarray:
    """With 5% of the cells shifted up or down by 4 to 8 of their column's standard deviations."""
    random = np.random.default_rng(seed)
    chosen = random.permutation(clean.size).reshape(clean.shape) < round(0.05 * clean.size)
    return clean + chosen * random.choice([-1, 1], clean.shape) * random.uniform(4, 8, clean.shape) * clean.std(0)


def _show_slips(wines: pd.DataFrame, slips: dict[tuple[int, str], str], cleaner: CellCleaner) -> None:
    flagged = cleaner.flagged_cells()
    cells = list(zip(flagged.row, flagged.column, strict=True))
    found, others = len(set(cells) & set(slips)), len(set(cells) - set(slips))
    print(
        f"\nWe mistyped {len(slips)} of its {wines.size:,} cells. "
        f"The cleaner repairs {found} of them, and {others} others:\n"
    )
    for (row, name), reason in zip(cells, flagged.reason, strict=True):
        truth = (
            f"it was {wines[name][row]:g}, with {slips[row, name]}" if (row, name) in slips else "we had not touched it"
        )
        print(f"  wine {row}: {reason}\n    ({truth})")


def demo(seed: int) -> None:
    print("A real table: 178 wines, with 13 measurements of each. The first run compiles for a while.", flush=True)
    data = load_wine(as_frame=True)
    wines = data.data.set_axis(data.data.index + 1)
    (mistyped, slips), clean = _with_slips(wines, np.random.default_rng(seed)), wines.to_numpy()
    x = spoil(clean, seed)
    with workers(2) as submit:  # each compiles its own code
        mixture = submit(CellGMM(_CULTIVARS, random_state=seed).fit, x)
        _show_slips(wines, slips, submit(CellCleaner(random_state=seed).fit, mistyped).result())
        labels = mixture.result().labels_
    spoiled, flagged = x != clean, CellCleaner(random_state=seed).fit(x).flagged_
    print(
        f"\nThen we spoilt 5% of the cells. The cleaner flagged {(flagged & spoiled).sum()} of the {spoiled.sum()}, "
        f"and {(flagged & ~spoiled).sum()} of the {(~spoiled).sum():,} others.\n"
        "How well clusters of that table match the 3 kinds of grape (adjusted Rand index; 1 is perfect):"
    )
    plain = GaussianMixture(_CULTIVARS, n_init=3, random_state=seed).fit_predict((x - x.mean(0)) / x.std(0))
    for name, found in (("CellGMM", labels), ("Gaussian mixture", plain)):
        print(f"  {name:18}{adjusted_rand_score(data.target, found):.2f}")
    print(f"\n{_NEXT}")
