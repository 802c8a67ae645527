"""Check an accelerator's results against the CPU's, and measure its speed and memory. docs/gpu.md has the method.

The exit status is 3 if any result differs, 1 if a job failed or ran out of time, and otherwise 0.
"""

import argparse
import json
import math
import os
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from cellgmm_jax.backend import devices
from cellgmm_jax.cli.device import DIFFERENT
from experiments.device import jobs
from experiments.device.jobs import Case
from experiments.device.parts import INFINITE, PARTS, scenario_of
from experiments.device.schedule import Row, run_jobs

_MOST_WORKERS = 16
_DEFAULTS: Row = {"fits": [8192, 256], "scenario": None, "seconds": 525}
_DEFAULTS_ON_CPU: Row = {"fits": [8], "scenario": 1, "seconds": math.inf}  # it runs the accelerator's path very slowly
# The order of a row's first entries. Each ratio is of two others.
_LEADING = "part", "size", "agrees", "fits_a_second"
_RATIOS = {
    "over_scikit_learn": ("fits_a_second", "scikit_learn_fits_a_second"),
    "over_cpu": ("fits_a_second", "cpu_fits_a_second"),
    "over_plain_em": ("fits_a_second", "plain_em_fits_a_second"),
    "peak_over_estimate": ("peak_bytes", "estimated_bytes"),
    "least_seconds": ("bytes_moved", "bandwidth"),
    "share_of_bandwidth": ("least_seconds", "seconds"),
}
_PRINTED = {
    "fits_a_second": "{:,.1f} fits a second",
    "over_cpu": "{:.3g} times our CPU path",
    "over_scikit_learn": "{:.3g} times scikit-learn",
    "over_plain_em": "{:.2g} times plain EM",
    "share_of_bandwidth": "{:.0%} of the bandwidth",
    "first_call_seconds": "first call {:.0f} s",
    "peak_over_estimate": "peak memory {:.2f} of the estimate",
    "verdict": "{}",
}


def _arguments(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks device", description=__doc__)
    add, names = parser.add_argument, ", ".join(PARTS)
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART", help=f"default: all of {names}")
    add("--fits", nargs="+", type=int, metavar="N", help="the batches' sizes (default: 8192 and 256; on a CPU, 8)")
    add("--scenario", type=int, choices=(1, 2, 3), help="in place of each simulated part's own (on a CPU, 1)")
    add("--checked", type=int, default=64, metavar="N", help="members that the CPU fits too (default: 64)")
    add("--traffic", nargs="*", choices=PARTS, default=["default"], metavar="PART", help="count these parts' bytes")
    add("--no-peers", action="store_true", help="leave out scikit-learn and plain EM")
    add("--seconds", type=float, help="after which unfinished jobs are given up (default: 525; on a CPU, never)")
    add("--workers", type=int, default=min(devices.cores(), _MOST_WORKERS), metavar="N", help="that compile at once")
    add("--seed", type=int, default=0)
    add("-o", "--output", type=Path, default=Path("runs/benchmarks"), metavar="DIR", help="for device.json")
    arguments = parser.parse_args(argv)
    if arguments.fits and min(arguments.fits) <= INFINITE:
        parser.error(f"--fits must be at least {INFINITE + 1}, to hold the bad members")
    if min(arguments.checked, arguments.workers) < 1:
        parser.error("--checked and --workers must be at least 1")
    return arguments


def _plan(arguments: argparse.Namespace) -> Iterator[partial[Row]]:
    """The jobs, the most important first."""
    for part in filter(arguments.parts.__contains__, PARTS):
        for size in sorted(set(arguments.fits), reverse=True):
            scenario = PARTS[part] and (arguments.scenario or scenario_of(part, size))
            case = Case(part=part, scenario=scenario, size=size, seed=arguments.seed, n_checked=arguments.checked)
            yield partial(jobs.fits, case)
            if size < max(arguments.fits):  # each of the others compiles the fit once more
                continue
            if part == "default" and not arguments.no_peers:
                yield partial(jobs.rivals, case)
            if part in arguments.traffic:
                yield partial(jobs.traffic, case)


def _with_ratios(row: Row) -> Row:
    row = dict(row)
    for name, (numerator, denominator) in _RATIOS.items():
        if row.get(numerator) and row.get(denominator):
            row[name] = row[numerator] / row[denominator]
    return {name: row[name] for name in (*_LEADING, *_RATIOS, *row) if name in row}


def _line(row: Row) -> str:
    figures = [words.format(row[name]) for name, words in _PRINTED.items() if name in row]
    tables = f"Scenario {row['scenario']}" if row["scenario"] else "real tables"
    return f"{row['part']}, {row['size']:,} fits of {tables}: {'; '.join(figures) or 'waiting for its fits'}"


class _Report:
    """The results so far, which are written again as each job ends."""

    def __init__(self, planned: list[partial[Row]], machine: Row, path: Path) -> None:
        self.cases: list[Case] = [job.args[0] for job in planned]
        self.rows = {case: case._asdict() for case in self.cases}
        names = [f"{job.func.__name__} of {job.args[0].part}, {job.args[0].size}" for job in planned]
        self.unfinished, self.errors = dict(enumerate(names)), dict[str, str]()
        self.machine, self.path = machine, path

    def add(self, number: int, found: Row) -> str:
        """Returns the news."""
        name, row = self.unfinished.pop(number), self.rows[self.cases[number]]
        if "error" in found:
            self.errors[name] = found["error"]
            return f"FAILED: {name}\n{found['error']}"
        row |= found
        return _line(_with_ratios(row))

    def save(self, seconds: float) -> None:
        results, unfinished = list(map(_with_ratios, self.rows.values())), list(self.unfinished.values())
        report = {"results": results, "errors": self.errors, "unfinished": unfinished, "machine": self.machine}
        self.path.write_text(json.dumps(report | {"seconds": seconds}, indent=1), encoding="utf-8")

    @property
    def exit_status(self) -> int:
        if not all(row.get("agrees", True) for row in self.rows.values()):
            return DIFFERENT
        return 1 if self.errors or self.unfinished else 0


def main(argv: list[str]) -> int:
    arguments, began = _arguments(argv), time.perf_counter()

    def elapsed() -> float:
        return time.perf_counter() - began

    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or the first process would take three quarters of the GPU
    ((_, machine),) = run_jobs([jobs.machine], 1, math.inf)  # this process must not hold the device
    if "error" in machine:
        print(f"JAX could not start.\n{machine['error']}")
        return 1
    print("JAX {jax} on {device}, in {float}, with {cores} cores.".format(**machine), flush=True)
    defaults = _DEFAULTS
    if machine["platform"] == "cpu":
        print("JAX finds no accelerator, so the CPU stands in. That checks the code, and says nothing of its speed.")
        defaults = _DEFAULTS_ON_CPU
    vars(arguments).update({name: value for name, value in defaults.items() if getattr(arguments, name) is None})
    planned = list(_plan(arguments))
    print(f"{len(planned)} jobs. Each compiles first, which takes a minute or more.", flush=True)

    arguments.output.mkdir(parents=True, exist_ok=True)
    report = _Report(planned, machine, arguments.output / "device.json")
    report.save(elapsed())
    for number, found in run_jobs(planned, arguments.workers, arguments.seconds - elapsed()):
        print(f"[{elapsed():3.0f} s] {report.add(number, found)}", flush=True)
        report.save(elapsed())
    if report.unfinished:
        print(f"Out of time for: {'; '.join(report.unfinished.values())}. Raise --seconds, or choose --parts.")
    print(f"Wrote {report.path}.")
    return report.exit_status
