"""`cellgmm fit` and `cellgmm apply`."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import cellgmm_jax
from cellgmm_jax.cli import outputs
from cellgmm_jax.cli.dataset import Dataset, load_dataset
from cellgmm_jax.cli.report import write_report
from cellgmm_jax.estimators import reports
from cellgmm_jax.estimators.base import CellwiseEstimator, Findings
from cellgmm_jax.estimators.cellmcd import CellMCD
from cellgmm_jax.estimators.mixtures import CellGMM, RobGMM
from cellgmm_jax.estimators.storage import load


def _folder(arguments: argparse.Namespace) -> Path:
    folder = arguments.output or Path(f"{arguments.table.stem}_cellgmm")
    outputs.check_folder(folder, arguments.table)
    return folder


def _fit_model(arguments: argparse.Namespace, frame: Any) -> CellwiseEstimator:
    options: dict[str, Any] = {"verbose": sys.stderr.isatty()} | (
        {} if arguments.alpha is None else {"alpha": arguments.alpha}
    )
    if arguments.method == "cellmcd":
        if arguments.k not in ("auto", 1):
            raise ValueError("--method cellmcd fits one cluster; leave out -k or choose another method.")
        return CellMCD(**options).fit(frame)
    if arguments.method == "robgmm":
        k = arguments.k
        if k == "auto":
            k = CellGMM(random_state=arguments.seed, verbose=options["verbose"]).fit(frame).n_components_
        return RobGMM(k, random_state=arguments.seed, **options).fit(frame)
    # Files mix units, and an eigenvalue ratio on raw columns would then swamp the small ones.
    return CellGMM(arguments.k, method=arguments.method, standardize=True, random_state=arguments.seed, **options).fit(
        frame
    )


def _deliver(
    table: Path, folder: Path, data: Dataset, model: CellwiseEstimator, found: Findings, with_model: bool
) -> None:
    found = data.in_own_units(found)
    options = {
        "version": cellgmm_jax.__version__,
        "estimator": type(model).__name__,
        "columns": ", ".join(found.columns),
        "log": ", ".join(data.logged) or "none",
    }
    options |= {name: value for name, value in model.get_params().items() if value is not None and name != "verbose"}
    writers: dict[str, Any] = {
        "cleaned.csv": lambda path: outputs.write_cleaned(path, data, found),
        "flagged.csv": lambda path: outputs.write_flagged(path, data, found),
        "report.html": lambda path: write_report(path, table.name, found, data.notes, options),
    } | ({"model.npz": model.save} if with_model else {})
    outputs.publish(folder, writers)
    lines = [*reports.summary(found, table.name).split("\n"), *data.notes, f"Wrote {', '.join(writers)} to {folder}"]
    print("\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines))


def fit(arguments: argparse.Namespace) -> None:
    folder = _folder(arguments)
    data = load_dataset(arguments, arguments.columns, arguments.log, "--columns names")
    if text := next((column for column in data.modelled if column.is_text and not any(column.numbers)), None):
        raise ValueError(
            f"Column {text.name!r} holds text, such as {text.cells[text.strays[0]]!r}. Leave it out of --columns."
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = _fit_model(arguments, data.frame())
    data.notes.extend(f"Warning: {each.message}" for each in caught if issubclass(each.category, UserWarning))
    if table := getattr(model, "selection_", None):
        data.notes.append(
            f"The number of clusters was chosen by BIC from 1 to {table['n_components'][-1]}; -k sets it."
        )
    model._notes = {"log": data.logged}
    _deliver(arguments.table, folder, data, model, model._findings(), with_model=True)


def apply(arguments: argparse.Namespace) -> None:
    folder, model = _folder(arguments), load(arguments.model)
    if not hasattr(model, "feature_names_in_"):
        raise ValueError(
            f"{arguments.model} was fitted without column names, so none can be matched. Fit it on a data frame."
        )
    data = load_dataset(arguments, list(model.feature_names_in_), model._notes.get("log", []), "The model needs")
    in_place = (folder / "model.npz").exists() and (folder / "model.npz").samefile(arguments.model)
    _deliver(arguments.table, folder, data, model, model._findings(data.frame()), with_model=not in_place)
