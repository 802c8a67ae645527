"""`cellgmm demo`: spoil some cells of a real table, then find them."""

import json
import subprocess
import sys

import numpy as np

_CULTIVARS = 3


def adjusted_rand_index(counts: np.ndarray) -> float:
    """From the table of two labellings. scikit-learn's would take longer to import than the demo to run."""
    both, first, second, total = ((a * (a - 1)).sum() for a in (counts, counts.sum(0), counts.sum(1), counts.sum()))
    return (both - first * second / total) / ((first + second) / 2 - first * second / total)


def demo(seed: int) -> None:
    # scikit-learn and JAX each take seconds to load, so they load side by side.
    with subprocess.Popen([sys.executable, "-m", "cellgmm_jax.cli.wine", str(seed)], stdout=subprocess.PIPE) as child:
        print("Wine data: 178 wines of 3 cultivars, 13 measurements. The first run compiles for a while.", flush=True)
        import jax

        from cellgmm_jax import fit_cellgmm
        from cellgmm_jax.backend.cache import disk_cache
        from cellgmm_jax.backend.compiling import raw_key
        from cellgmm_jax.backend.threads import workers
        from cellgmm_jax.cleaner.table import default_posterior

        data = child.communicate()[0]
    if child.returncode:
        raise OSError("scikit-learn could not load the wine data; check that it is installed.")
    x, clean, cultivars, names, plain = map(np.array, json.loads(data))
    with jax.enable_x64(True), disk_cache(), workers(2) as submit:
        pending = submit(fit_cellgmm, raw_key(seed), x, _CULTIVARS), submit(default_posterior, raw_key(seed), x)
        clustered, cleaned = jax.device_get([each.result() for each in pending])
    labels, flagged, expected = clustered.labels, cleaned.log_odds > 0, cleaned.expected
    spoiled = x != clean
    print(f"{spoiled.sum()} cells (5%) were shifted by 4 to 8 standard deviations.\n")

    print(f"{'':18}{'adjusted Rand index':>20}   wines of each cultivar in each cluster")
    for name, found in (("CellGMM", labels), ("Gaussian mixture", plain)):
        counts = np.array([np.bincount(cultivars[found == index], minlength=_CULTIVARS) for index in range(_CULTIVARS)])
        clusters = "  ".join("/".join(map(str, row)) for row in sorted(counts, key=np.argmax))
        print(f"{name:18}{adjusted_rand_index(counts):20.2f}   {clusters}")

    caught, others = (flagged & spoiled).sum(), (flagged & ~spoiled).sum()
    print(
        f"\nCellCleaner flagged {caught} of the {spoiled.sum()} shifted cells, "
        f"and {others} of the {(~spoiled).sum()} others."
    )
    print(f"The likeliest errors:\n{'row':>4}  {'column':30}{'value':>10}{'expected':>10}{'true':>10}")
    for i, j in zip(*np.unravel_index(np.argsort(-cleaned.log_odds, axis=None)[:10], x.shape), strict=True):
        print(f"{i:4}  {names[j]:30}{x[i, j]:10.2f}{expected[i, j]:10.2f}{clean[i, j]:10.2f}")
