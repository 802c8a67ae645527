"""Run benchmarks by name, on whatever device JAX finds."""

import argparse
import os
from pathlib import Path

import jax
import pandas as pd

from experiments.benchmarks import ablation, accuracy, cleaning, first_call, gpu, research, review, scale, speed
from experiments.tables import markdown

_BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        *(speed.default, speed.tables, speed.published, speed.cellmcd, speed.batch, speed.gradient, gpu.gpu),
        *(first_call.startup, first_call.shapes, scale.long, scale.wide, scale.release, scale.files, scale.sizes),
        *(accuracy.scenarios, accuracy.hard_cases, accuracy.clusters, accuracy.coverage, accuracy.selection),
        *(accuracy.optimiser, cleaning.real, cleaning.categories, cleaning.awkward, cleaning.natural),
        *(cleaning.survey, research.steps, research.study, review.review, ablation.ablation),
    )
}


def main(argv: list[str]) -> int:
    listing = "\n".join(f"{name:12}{benchmark.__doc__}" for name, benchmark in _BENCHMARKS.items())
    listing += f"\n{'device':12}A GPU against the CPU. It runs alone, and has options of its own: see device --help."
    parser = argparse.ArgumentParser(
        prog="python -m experiments.benchmarks",
        description=__doc__,
        epilog=listing,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="default: all but gpu, which needs its compiler")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/benchmarks"))
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.names) - set(_BENCHMARKS):
        parser.error(f"no benchmark is named {unknown.pop()}; choose from {', '.join(_BENCHMARKS)}")
    # Some benchmarks start processes that need the device too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_x64", True)
    arguments.output.mkdir(parents=True, exist_ok=True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    for name in arguments.names or [name for name in _BENCHMARKS if name != "gpu"]:
        table = pd.DataFrame(_BENCHMARKS[name]())
        table.to_csv(arguments.output / f"{name}.csv", index=False)
        print(f"\n{name}: {_BENCHMARKS[name].__doc__}\n\n{markdown(table)}", flush=True)
        if name == "sizes":
            scale.plot_sizes(table, arguments.output / "sizes.png")
    return 0
