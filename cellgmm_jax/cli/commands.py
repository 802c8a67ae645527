"""`cellgmm clean`, `cellgmm fit` and `cellgmm apply`. Each returns its exit status."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import cellgmm_jax
from cellgmm_jax.cleaner.estimator import CellCleaner
from cellgmm_jax.cli import outputs
from cellgmm_jax.cli.publishing import Writers, check_folder, publish, say
from cellgmm_jax.cli.repair import repair_command
from cellgmm_jax.cli.report.page import Run, write_report
from cellgmm_jax.estimators import reports
from cellgmm_jax.estimators.base import CellwiseEstimator, findings, load, notes
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.tables.columns import Column, Kind, is_far_from_gaussian, positions
from cellgmm_jax.tables.dataset import Dataset, Reading, load_dataset, split_names
from cellgmm_jax.tables.frames import Frame
from cellgmm_jax.tables.meanings import why_not_clustered
from cellgmm_jax.tables.parsing import Wanted
from cellgmm_jax.tables.writing import rewritten

CELLS_FLAGGED = 3  # the exit status of a check that fails
_MANY_FLAGS = 0.03
_FILL: dict[str, bool | str] = {"all": True, "applicable": "applicable", "none": False}


def _folder(arguments: argparse.Namespace) -> Path:
    folder = arguments.output or Path(f"{arguments.table.stem}_cellgmm")
    check_folder(folder, outputs.FILES, arguments.table)
    return folder


def _read(arguments: argparse.Namespace, wanted: Wanted) -> Dataset:
    return load_dataset(arguments.table, Reading.from_arguments(arguments), wanted)


def _options(model: CellwiseEstimator, modelled: list[str]) -> dict[str, Any]:
    given = (notes(model) | model.get_params()).items()
    return {"version": cellgmm_jax.__version__, "estimator": type(model).__name__, "modelled": ", ".join(modelled)} | {
        name: value for name, value in given if value is not None and str(value) != "[]" and name != "verbose"
    }


def _table_writers(data: Dataset, found: Findings) -> Writers:
    edits = outputs.edits_of(data, found, with_reasons=data.sheet.title is not None)
    # A mixture's guesses have every digit, so they would change the types of a Parquet file.
    own = None if data.sheet.is_parquet and found.params is not None else rewritten(data, edits)
    data.notes.extend(outputs.notes_on_writing(data, found) + (own.notes if own else []))
    writers: Writers = {"cleaned.csv": lambda path: outputs.write_cleaned(path, data, found, edits, own)}
    if own is not None:
        writers[f"cleaned{own.suffix}"] = lambda path: path.write_bytes(own.content)
    if found.filled.any():
        writers["filled.csv"] = lambda path: outputs.write_filled(path, data, found)
    return writers


def _deliver(
    arguments: argparse.Namespace,
    folder: Path,
    data: Dataset,
    model: CellwiseEstimator,
    judged: Findings,
    with_model: bool = True,
) -> int:
    found, is_check = outputs.in_the_file(data, judged), arguments.check
    found = found.with_notes(found.notes)  # once, for both the report and the summary
    modelled = [name for name, used in zip(found.names, found.modelled, strict=True) if used]
    data.note_strays(modelled)
    if found.doubtful is None and (count := (judged.flagged & ~found.flagged).sum()):
        data.notes.append(f"{count} outlying cell(s) are formulas, and were left as they are.")
    if arguments.missing is not None:
        notes(model)["missing"] = arguments.missing
    writers = {} if is_check else _table_writers(data, found)
    writers["flagged.csv"] = lambda path: outputs.write_cells(path, data, found, found.worst_first())
    if found.doubtful is not None and (found.doubtful.any() or not is_check):
        writers["doubtful.csv"] = lambda path: outputs.write_cells(path, data, found, found.most_doubtful_first())
    run = Run(
        title=arguments.table.name,
        repair=repair_command(arguments),
        options=_options(model, modelled),
        is_check=is_check,
    )
    writers["report.html"] = lambda path: write_report(path, run, data, found)
    writers |= {"model.npz": model.save} if with_model and not is_check else {}
    publish(folder, writers, outdated=["doubtful.csv", *([] if is_check else [*outputs.TABLES, "filled.csv"])])
    say([*reports.summary_lines(found, run.title), *data.notes, f"Wrote {', '.join(writers)} to {folder}"])
    if found.replaced.any() or (found.doubtful is not None and found.doubtful.any()):
        say([f"To choose among the changes, open {folder / 'report.html'}"])
    return CELLS_FLAGGED if is_check and (found.flagged.any() or found.shifted) else 0


def _key_column(data: Dataset, given: str, flag: str, words: dict[str, Any]) -> Any:
    """A column's own name comes before the words that the flag takes."""
    return (
        words[given]
        if given in words and given not in data.names
        else data.names[positions(data.names, [given], f"{flag} names")[0]]
    )


def clean(arguments: argparse.Namespace) -> int:
    folder, data = _folder(arguments), _read(arguments, Wanted(needed=arguments.columns))
    named = arguments.columns and split_names(data.names, arguments.columns, "--columns names")
    model = CellCleaner(
        threshold=arguments.threshold,
        columns=named,
        groups=_key_column(data, arguments.groups, "--groups", {"auto": "auto", "none": None}),
        order=_key_column(data, arguments.order, "--order", {"auto": "auto", "none": None, "rows": True}),
        fill=_FILL[arguments.fill],
        random_state=arguments.seed,
        verbose=sys.stderr.isatty(),
    )
    found = findings(model.fit(data.frame([each.column for each in data.columns])))
    if not found.modelled.any():
        raise ValueError(f"No column can be modelled. {found.notes[-1]} Check --delimiter and --header.")
    return _deliver(arguments, folder, data, model, found)


def _clustered_columns(data: Dataset, named: list[str] | None) -> list[str]:
    """Those named, or else every one that is fit for it."""
    if named is None:
        table = [each.column for each in data.columns]
        reasons = {str(column.name): why_not_clustered(column, table) for column in table}
        named = [name for name, reason in reasons.items() if reason is None]
    else:
        reasons = {name: None if name in named else "not asked for" for name in data.names}
    left_out = ", ".join(f"{name} ({reason})" for name, reason in reasons.items() if reason)
    if not named:
        raise ValueError(f"No column can be modelled: {left_out}. Name some with --columns, or check --delimiter.")
    data.notes.extend([f"Left out of the model: {left_out}."] * bool(left_out))
    return named


def _frame_for_clustering(data: Dataset, names: list[str], logged: list[str]) -> Frame:
    """A value with no logarithm becomes -inf, which is always flagged."""
    frame = data.frame([data.named(name).column for name in names])
    for name in logged:
        if name not in names:
            raise ValueError(f"--log names {name!r}, which is not modelled. Add it with --columns.")
        column = frame.columns[names.index(name)]
        if len(rows := np.flatnonzero(column.values <= 0)):
            first = data.place(rows[0])
            if len(rows) > len(data.rows) / 4:
                raise ValueError(
                    f"--log {name}: {len(rows)} values are 0 or less, first in {first}. Leave it out of --log."
                )
            data.notes.append(
                f"{name}: {len(rows)} value(s) of 0 or less have no logarithm and were flagged, first in {first}."
            )
        with np.errstate(divide="ignore"):
            frame.columns[names.index(name)] = column._replace(values=np.log(np.maximum(column.values, 0)))
    return frame


def _in_own_units(data: Dataset, found: Findings, logged: list[str]) -> Findings:
    """Residuals stay on the scale that was modelled."""
    predictions, is_logged = found.predictions.copy(), [name in logged for name in found.names]
    predictions[:, is_logged] = np.exp(predictions[:, is_logged])
    x = np.column_stack([data.named(name).column.values for name in found.names])
    return found._replace(x=x, predictions=predictions)


def _fit_mixture(arguments: argparse.Namespace, frame: Frame) -> Any:
    options: dict[str, Any] = {"verbose": sys.stderr.isatty()} | (
        {} if arguments.alpha is None else {"alpha": arguments.alpha}
    )
    k, seed = arguments.k, arguments.seed
    if arguments.method == "cellmcd":
        if k not in ("auto", 1):
            raise ValueError("--method cellmcd fits one cluster; leave out -k or choose another method.")
        return cellgmm_jax.CellMCD(**options).fit(frame)
    if arguments.method == "robgmm":
        if k == "auto":
            k = cellgmm_jax.CellGMM(random_state=seed, verbose=options["verbose"]).fit(frame).n_components_
        return cellgmm_jax.RobGMM(k, random_state=seed, **options).fit(frame)
    # Files mix units, and an eigenvalue ratio on raw columns would then swamp the small ones.
    return cellgmm_jax.CellGMM(k, method=arguments.method, standardize=True, random_state=seed, **options).fit(frame)


def fit(arguments: argparse.Namespace) -> int:
    folder, data = _folder(arguments), _read(arguments, Wanted(arguments.columns, numbers=arguments.columns))
    names = _clustered_columns(
        data, arguments.columns and split_names(data.names, arguments.columns, "--columns names")
    )
    for name in names:
        if np.isnan(data.named(name).column.values).all() and len(strays := data.named(name).strays):
            raise ValueError(
                f"Column {name!r} holds text, such as {data.typed(name, strays[:1])[0]!r}. Leave it out of --columns."
            )
    logged = split_names(data.names, arguments.log, "--log names")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = _fit_mixture(arguments, frame := _frame_for_clustering(data, names, logged))
    data.notes.extend(f"Warning: {each.message}" for each in caught if issubclass(each.category, UserWarning))
    if table := getattr(model, "selection_", None):
        data.notes.append(
            f"The number of clusters was chosen by BIC from 1 to {table['n_components'][-1]}; -k sets it."
        )
    notes(model)["log"] = logged
    found = findings(model)
    odd = [str(column.name) for column in frame.columns if is_far_from_gaussian(column, found.labels)]
    if odd or found.flagged.mean() > _MANY_FLAGS:
        sign = (
            f"Skewed or tied: {reports.some_of(odd)}. The table is" if odd else "With so many flags, the table may be"
        )
        data.notes.append(
            f"{sign} far from Gaussian, and good cells would be overwritten. To clean it, use cellgmm clean."
        )
    return _deliver(arguments, folder, data, model, _in_own_units(data, found, logged))


def apply(arguments: argparse.Namespace) -> int:
    folder, model = _folder(arguments), load(arguments.model)
    if not hasattr(model, "feature_names_in_"):
        raise ValueError(
            f"{arguments.model} was fitted without column names, so none can be matched. Fit it on a data frame."
        )
    fitted = findings(model)
    needed = [column for column, used in zip(fitted.columns, fitted.modelled, strict=True) if used]
    numbers, labels = (
        [str(c.name) for c in needed if (c.kind == Kind.LABELS) == as_labels] for as_labels in (False, True)
    )
    if arguments.missing is None:
        arguments.missing = notes(model).get("missing")
    wanted = Wanted(needed=[*numbers, *labels], numbers=numbers, labels=labels)
    known = {str(each.name): {str(level).strip() for level in each.levels} for each in needed}
    data = load_dataset(arguments.table, Reading.from_arguments(arguments), wanted, "The model needs", known)
    if isinstance(model, CellCleaner):
        empty = np.full(len(data.rows), np.nan)
        columns = [
            data.named(name).column if name in data.names else Column(name=name, kind=Kind.NUMBERS, values=empty)
            for name in fitted.names
        ]
        if lacking := [key for key in (model.groups_, model.order_) if isinstance(key, str) and key not in data.names]:
            data.notes.append(f"The table has no column {' or '.join(lacking)}, so each row was judged alone.")
        if arguments.fill:
            model.set_params(fill=_FILL[arguments.fill])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* has shifted since the fit")  # the summary says so
            found = findings(model, data.frame(columns))
    elif arguments.fill not in (None, "all"):
        raise ValueError(f"--fill {arguments.fill} needs a model from cellgmm clean. Leave it out.")
    else:
        logged = notes(model).get("log", [])
        frame = _frame_for_clustering(data, _clustered_columns(data, numbers), logged)
        found = _in_own_units(data, findings(model, frame), logged)
    in_place = (folder / "model.npz").exists() and (folder / "model.npz").samefile(arguments.model)
    return _deliver(arguments, folder, data, model, found, with_model=not in_place)
