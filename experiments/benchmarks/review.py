"""The report in a browser."""

import contextlib
import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from cellgmm_jax.cli.main import main
from experiments.benchmarks.timing import Row

_ROUNDS = 5
_ACTIONS = {
    "tick one cell": "find('#cells tbody input').click()",
    "tick a column": "find('#whole input').click()",
    "sort": "find('#cells th:nth-child(4) button').click()",
    "search": "find('#find').value = 'part 1'; find('#find').dispatchEvent(new Event('input', {bubbles: true}))",
}
# Asking for a height makes the browser lay the page out.
_TIMED = """const find = (selector) => document.querySelector(selector), began = {}; {};
document.body.offsetHeight; return performance.now() - began"""


def _report(folder: Path, n_entries: int) -> str:
    """Of a table with that many slips, in 2% of its cells."""
    random = np.random.default_rng(0)
    x = (50 + 5 * random.normal(size=(10 * n_entries, 1)) + random.normal(size=(10 * n_entries, 5))).round(1)
    x.flat[random.choice(x.size, n_entries, replace=False)] *= -1
    pd.DataFrame(x, [f"part {i}" for i in range(len(x))], list("abcde")).to_csv(path := folder / "parts.csv")
    with contextlib.redirect_stdout(io.StringIO()):
        main(["clean", str(path), "--check", "-o", str(folder / str(n_entries))])
    return (folder / str(n_entries) / "report.html").as_uri()


def review() -> Iterator[Row]:
    """report.html with 10,000 entries in Chromium, against one with 100."""
    from selenium import webdriver

    options, times = webdriver.ChromeOptions(), []
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for argument in ("--headless", "--disable-dev-shm-usage", "--disable-background-networking", *as_root):
        options.add_argument(argument)
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    scripts = [_TIMED.format(0, ""), *(_TIMED.format("performance.now()", each) for each in _ACTIONS.values())]
    with tempfile.TemporaryDirectory() as folder, webdriver.Chrome(options, service) as browser:
        for address in [_report(Path(folder), size) for size in (10_000, 100)] * _ROUNDS:
            browser.get(address)
            times.append([browser.execute_script(script) for script in scripts])
    for name, ours, peer in zip(["open", *_ACTIONS], np.median(times[::2], 0), np.median(times[1::2], 0), strict=True):
        yield {"action": name, "10,000 (ms)": ours, "100 (ms)": peer, "ratio": ours / peer}
