"""What every estimator shares: its columns' names, its findings and its file."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from cellgmm_jax.estimators import reports, storage
from cellgmm_jax.estimators.findings import Findings
from cellgmm_jax.tables.frames import Frame, read_frame


def _stand_in(frame: Frame) -> Any:
    """An empty table with the same columns, from which scikit-learn reads their names and number."""
    import pandas as pd

    by_text = frame.is_named and isinstance(frame.names[0], str)
    empty = np.empty((1, len(frame.columns)))
    return pd.DataFrame(empty, columns=list(map(str, frame.names))) if by_text else empty


class TableEstimator(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    _rows: Sequence[Any] | None
    _columns: list[Any]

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
        # scikit-learn checks only names that are text. A saved model holds such names as dates as text.
        if (
            frame.is_named
            and was_named
            and not hasattr(self, "feature_names_in_")
            and not isinstance(frame.names[0], str)
        ):
            for position, (given, fitted) in enumerate(zip(frame.names, self._columns, strict=False)):
                if given != fitted and storage.saved_name(given) != fitted:
                    raise ValueError(
                        f"The feature names should match those of the fit: column {position} is {given!r}, where the "
                        f"fit had {fitted!r}. Put the same columns in the same order."
                    )
        validate_data(self, _stand_in(frame), skip_check_array=True, reset=False)
        return frame


class CellwiseEstimator(TableEstimator):
    """An estimator that flags cells."""

    _notes: dict[str, Any]  # what the command line saves with a model

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "flagged_")

    def _findings(self, X: Any = None) -> Findings:
        """About the training table, or about `X`."""
        raise NotImplementedError

    def flagged_cells(self, X: Any = None) -> Any:
        """A pandas table of the flagged cells of the training table or of `X`, worst first."""
        return reports.flagged_cells(self._findings(X))

    def save(self, path: str | os.PathLike) -> None:
        """Write the fitted model, with its training table, to an `.npz` file that `cellgmm_jax.load` opens."""
        check_is_fitted(self)
        storage.save(self, path)
