"""What every estimator shares: its columns' names, its findings and its file."""

import importlib
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from cellgmm_jax.estimators import layouts, reports, storage
from cellgmm_jax.estimators.encoding import as_text
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.tables.frames import Frame, read_frame

_SAVED_CLASSES = "CellGMM", "RobGMM", "CellMCD", "CellCleaner"

Notes = dict[str, list[str]]  # what the command line keeps with a model


def _stand_in(frame: Frame) -> Any:
    """An empty table with the same columns, from which scikit-learn reads their names and number."""
    import pandas as pd

    by_text = frame.is_named and isinstance(frame.names[0], str)
    empty = np.empty((1, len(frame.columns)))
    return pd.DataFrame(empty, columns=list(map(str, frame.names))) if by_text else empty


def own_output(model: BaseEstimator) -> str | None:
    """What `set_output` asked for, which scikit-learn has no public way to read."""
    return getattr(model, "_sklearn_output_config", {}).get("transform")


class TableEstimator(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    _rows: Sequence[Hashable] | None
    _columns: list[Hashable]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.input_tags.allow_nan = "transformer", True
        return tags

    def _remember_columns(self, frame: Frame) -> None:
        validate_data(self, _stand_in(frame), skip_check_array=True)
        self._rows, self._columns = None if frame.rows is None else list(frame.rows), frame.names

    def _read_new(self, X: Any) -> Frame:
        """New rows, once their columns are known to be those of the fit."""
        check_is_fitted(self)
        frame = read_frame(X)
        was_named = self._rows is not None or self._columns != list(range(len(self._columns)))
        # scikit-learn checks only names that are text. An older model file holds such names as dates as text.
        if (
            frame.is_named
            and was_named
            and not hasattr(self, "feature_names_in_")
            and not isinstance(frame.names[0], str)
        ):
            for position, (given, fitted) in enumerate(zip(frame.names, self._columns, strict=False)):
                if given != fitted and as_text(given) != fitted:
                    raise ValueError(
                        f"The feature names should match those of the fit: column {position} is {given!r}, where the "
                        f"fit had {fitted!r}. Put the same columns in the same order."
                    )
        validate_data(self, _stand_in(frame), skip_check_array=True, reset=False)
        return frame


class CellwiseEstimator(TableEstimator):
    """An estimator that flags cells."""

    _notes: Notes

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "flagged_")

    def _findings(self, X: Any = None) -> Findings:
        """About the training table, or about `X`."""
        raise NotImplementedError

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """For its file: the header's values beyond `layouts.VALUES`, and the arrays."""
        raise NotImplementedError

    def _restore(self, values: dict[str, Any], archive: Mapping[str, np.ndarray], sizes: dict[str, int]) -> None:
        """From those contents. `sizes` has the lengths of the axes that are known."""
        raise NotImplementedError

    def flagged_cells(self, X: Any = None) -> Any:
        """A pandas table of the flagged cells of the training table or of `X`, worst first."""
        return reports.flagged_cells(self._findings(X))

    def save(self, path: str | os.PathLike) -> None:
        """Write the fitted model, with its training table, to an `.npz` file that `cellgmm_jax.load` opens."""
        check_is_fitted(self)
        values, arrays = self._contents()
        header = {
            "class": next(cls.__name__ for cls in type(self).__mro__ if cls.__name__ in _SAVED_CLASSES),
            "options": self.get_params(),
            "values": {name: vars(self)[own] for name, own in layouts.VALUES.items() if own in vars(self)} | values,
            "named": hasattr(self, "feature_names_in_"),
            "output": own_output(self),
        }
        storage.write(path, header, arrays)


# What the plots, the command line and `load` need of a model. These are functions, so that its methods stay few.


def findings(model: CellwiseEstimator, X: Any = None) -> Findings:
    """What a model says about its training table, or about `X`."""
    return model._findings(X)


def notes(model: CellwiseEstimator) -> Notes:
    """They may be added to, and are saved with the model."""
    return model._notes


def _restored(header: dict[str, Any], archive: Mapping[str, np.ndarray]) -> CellwiseEstimator:
    if header["class"] not in _SAVED_CLASSES:
        raise ValueError(f"{header['class']!r} is not an estimator")
    # The class is looked up when it is needed, since every estimator imports this module.
    model = getattr(importlib.import_module("cellgmm_jax"), header["class"])(**header["options"])
    values = header["values"]
    vars(model).update({own: values[name] for name, own in layouts.VALUES.items() if name in values})
    if header["named"]:
        model.feature_names_in_ = np.array(values["columns"], object)
    n_rows = {} if values["rows"] is None else {"n": len(values["rows"])}
    model._restore(values, archive, {"2": 2, "p": len(values["columns"])} | n_rows)
    return model.set_output(transform=header.get("output"))


def load(path: str | os.PathLike) -> Any:
    """Open a model written by an estimator's `save`, or by the command line."""
    return storage.read(path, _restored)
