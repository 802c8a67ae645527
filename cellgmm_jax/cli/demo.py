"""`cellgmm demo`: spoil some cells of a real table, then find them."""

import numpy as np
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

from cellgmm_jax.estimators.mixtures import CellGMM
from cellgmm_jax.estimators.reports import worst_first


def spoil(clean: np.ndarray, seed: int) -> np.ndarray:
    """Shift 5% of the cells up or down by 4 to 8 of their column's standard deviations."""
    random = np.random.default_rng(seed)
    chosen = random.permutation(clean.size).reshape(clean.shape) < round(0.05 * clean.size)
    return clean + chosen * random.choice([-1, 1], clean.shape) * random.uniform(4, 8, clean.shape) * clean.std(0)


def demo(seed: int) -> None:
    wine = load_wine()
    x = spoil(wine.data, seed)
    spoiled = x != wine.data
    print(f"Wine data: {len(x)} wines of 3 cultivars, {x.shape[1]} measurements.")
    print(f"{spoiled.sum()} cells (5%) were shifted by 4 to 8 standard deviations.\n", flush=True)
    model = CellGMM(3, random_state=seed).fit(x)
    plain = GaussianMixture(3, n_init=3, random_state=seed).fit_predict((x - x.mean(0)) / x.std(0))

    print(f"{'':18}{'adjusted Rand index':>20}   wines of each cultivar in each cluster")
    for name, labels in (("CellGMM", model.labels_), ("Gaussian mixture", plain)):
        counts = sorted(
            (np.bincount(wine.target[labels == index], minlength=3).tolist() for index in range(3)), key=np.argmax
        )
        print(
            f"{name:18}{adjusted_rand_score(wine.target, labels):20.2f}   "
            f"{'  '.join('/'.join(map(str, c)) for c in counts)}"
        )

    found, others = (model.flagged_ & spoiled).sum(), (model.flagged_ & ~spoiled).sum()
    print(
        f"\nFlagged {found} of the {spoiled.sum()} shifted cells, and {others} of the {(~spoiled).sum()} "
        "others. The worst:"
    )
    print(f"{'row':>4}  {'column':30}{'value':>10}{'expected':>10}{'true':>10}")
    for i, j in list(zip(*worst_first(model._findings()), strict=True))[:10]:
        print(
            f"{i:4}  {wine.feature_names[j]:30}{x[i, j]:10.2f}{model.predictions_[i, j]:10.2f}{wine.data[i, j]:10.2f}"
        )
