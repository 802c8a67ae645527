"""Run one study from its config file."""

import argparse
import sys
import time
import tomllib
from pathlib import Path

import jax
import pandas as pd

from experiments.real.study import RealStudy, read_real_study, run_real_study
from experiments.real.summary import draw_curves, report
from experiments.real.whole_tables import natural_rows, panel_rows
from experiments.studies.config import Study, read_study
from experiments.studies.pictures import PICTURES
from experiments.studies.runner import run_study
from experiments.studies.summary import draw_figures, side_by_side, summarise
from experiments.tables import markdown


def _simulation(study: Study, folder: Path, quick: bool) -> str:
    rows = run_study(study, folder, overlap=quick)
    rows.to_csv(folder / "results.csv", index=False)
    summary = summarise(study, rows)
    summary.to_csv(folder / "summary.csv", index=False, float_format="%.4g")
    draw_figures(study, summary, folder)
    for name in study.pictures:
        PICTURES[name](folder)
    return f"Ours ± Monte Carlo standard error [published].\n\n{markdown(side_by_side(study, summary))}\n"


def _real_tables(study: RealStudy, folder: Path) -> str:
    rows = run_real_study(study, folder)
    rows.to_csv(folder / "results.csv", index=False)
    draw_curves(rows, folder)
    parts = [report(rows)]
    for title, name, found in (
        ("Natural errors", "natural", list(natural_rows(study.natural))),
        ("Panels", "panels", panel_rows(study.panels, study.panel_seeds) if study.panels else []),
    ):
        if found:
            (table := pd.DataFrame(found)).to_csv(folder / f"{name}.csv", index=False)
            parts.append(f"## {title}\n\n{markdown(table)}\n")
    return "\n".join(parts)


def _with_only(study: Study | RealStudy, wanted: list[str]) -> Study | RealStudy:
    if isinstance(study, Study):
        names = [method["name"] for method in study.methods]
        study = study._replace(methods=[each for each in study.methods if each["name"] in (*wanted, study.relative_to)])
    else:
        names = [name for task in study.tasks for name in task.methods]
        tasks = [task._replace(methods=[name for name in task.methods if name in wanted]) for task in study.tasks]
        study = (
            study._replace(tasks=tasks)
            if "CellCleaner" in wanted
            else study._replace(tasks=tasks, natural=[], panels=[])
        )
    if unknown := set(wanted) - set(names):
        raise ValueError(f"--method {unknown.pop()!r} is not one of: {', '.join(dict.fromkeys(names))}.")
    return study


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("config", type=Path, help="such as configs/cellgmm_main.toml")
    parser.add_argument("--quick", action="store_true", help="two samples of the smallest tables")
    parser.add_argument("--samples", type=int, metavar="N", help="in place of the config's number")
    parser.add_argument("--method", action="append", metavar="NAME", help="only this method; may be repeated")
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: runs/NAME; a run resumes from it")
    arguments, began = parser.parse_args(argv), time.perf_counter()
    jax.config.update("jax_enable_x64", True)
    try:
        is_real = tomllib.loads(arguments.config.read_text(encoding="utf-8")).get("design") == "real_tables"
        study = (read_real_study if is_real else read_study)(arguments.config, arguments.quick, arguments.samples)
        study = _with_only(study, arguments.method) if arguments.method else study
    except (ValueError, OSError) as mistake:
        print(f"{arguments.config}: {mistake}", file=sys.stderr)
        return 2
    folder = arguments.output or Path("runs", study.name)
    try:
        text = _simulation(study, folder, arguments.quick) if isinstance(study, Study) else _real_tables(study, folder)
    except KeyboardInterrupt:
        print("Interrupted. The same command resumes the run.", file=sys.stderr)
        return 130
    (folder / "summary.md").write_text(text, encoding="utf-8")
    print(f"{text}\nWrote {folder} in {time.perf_counter() - began:.0f} s.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
