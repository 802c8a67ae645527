"""The demo's data and its plain Gaussian mixture. Run as a script with a seed, it prints them as JSON."""

import json
import sys

import numpy as np
from sklearn.datasets import load_wine
from sklearn.mixture import GaussianMixture


def spoil(clean: np.ndarray, seed: int) -> np.ndarray:
    """Shift 5% of the cells up or down by 4 to 8 of their column's standard deviations."""
    random = np.random.default_rng(seed)
    chosen = random.permutation(clean.size).reshape(clean.shape) < round(0.05 * clean.size)
    return clean + chosen * random.choice([-1, 1], clean.shape) * random.uniform(4, 8, clean.shape) * clean.std(0)


if __name__ == "__main__":
    wine, seed = load_wine(), int(sys.argv[1])
    x = spoil(wine.data, seed)
    plain = GaussianMixture(3, n_init=3, random_state=seed).fit_predict((x - x.mean(0)) / x.std(0))
    print(json.dumps([np.asarray(a).tolist() for a in (x, wine.data, wine.target, wine.feature_names, plain)]))
