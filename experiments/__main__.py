"""Run one study from its config file."""

import argparse
import sys
import time
from pathlib import Path

import jax

from experiments.studies.config import read_study
from experiments.studies.pictures import PICTURES
from experiments.studies.runner import run_study
from experiments.studies.summary import draw_figures, side_by_side, summarise
from experiments.tables import markdown


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("config", type=Path, help="such as configs/cellgmm_main.toml")
    parser.add_argument("--quick", action="store_true", help="two samples of the smallest tables")
    parser.add_argument("--samples", type=int, metavar="N", help="in place of the config's number")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: runs/NAME; a run resumes from it")
    arguments, began = parser.parse_args(argv), time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    try:
        study = read_study(arguments.config, arguments.quick, arguments.samples)
    except (ValueError, OSError) as mistake:
        print(f"{arguments.config}: {mistake}", file=sys.stderr)
        return 2
    folder = arguments.output or Path("runs", study.name)
    try:
        rows = run_study(study, folder, overlap=arguments.quick)
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes the run.", file=sys.stderr)
        return 130
    rows.to_csv(folder / "results.csv", index=False)
    summary = summarise(study, rows)
    summary.to_csv(folder / "summary.csv", index=False, float_format="%.4g")
    table = f"Ours ± Monte Carlo standard error [published].\n\n{markdown(side_by_side(study, summary))}\n"
    (folder / "summary.md").write_text(table, encoding="utf-8")
    draw_figures(study, summary, folder)
    for name in study.pictures:
        PICTURES[name](folder)
    print(f"{table}\nWrote {folder} in {time.perf_counter() - began:.0f} s.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
