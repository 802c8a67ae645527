"""Model files: `.npz` with a format version and no pickle. `docs/reference.md` states the format."""

import importlib
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cellgmm_jax.core.types import Params

FORMAT_VERSION = 1

# Version 1: each array in the file, with the attribute it fills and its shape. Renaming an attribute must
# leave the file's names as they are.
_SHARED = {
    "x": ("_x", "np"),
    "column_scales": ("_scales", "2p"),
    "responsibilities": ("_responsibilities", "ng"),
    "history": ("history_", "h"),
    **{name: (f"{name}_", "np") for name in ("flagged", "imputed", "predictions", "conditional_sd", "residuals")},
}
_MIXTURE = {
    "weights": ("weights_", "g"),
    "means": ("means_", "gp"),
    "covariances": ("covariances_", "gpp"),
    "labels": ("labels_", "n"),
}
_GAUSSIAN = {
    "location": ("location_", "p"),
    "covariance": ("covariance_", "pp"),
    "raw_covariance": ("raw_covariance_", "pp"),
    "mcd_scales": ("_mcd_scales", "2p"),
}
_ARRAYS = {"CellGMM": _SHARED | _MIXTURE, "RobGMM": _SHARED | _MIXTURE, "CellMCD": _SHARED | _GAUSSIAN}
_VALUES = {
    **{name: f"_{name}" for name in ("rows", "columns", "shrinkage", "notes")},
    **{name: f"{name}_" for name in ("converged", "n_iter", "objective", "n_components", "selection")},
    "n_features": "n_features_in_",
}


def _to_json(value: Any) -> Any:
    """Plain JSON, with a one-key object for what JSON lacks. Unknown labels, such as dates, become text."""
    if hasattr(value, "params") and hasattr(value, "reliable"):
        value = value.params, value.reliable
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.random.RandomState):
        return {"random": _to_json(value.get_state())}
    if isinstance(value, Mapping):
        return {"dict": {name: _to_json(each) for name, each in value.items()}}
    if isinstance(value, list):
        return [_to_json(each) for each in value]
    if isinstance(value, tuple):
        return {"params" if isinstance(value, Params) else "tuple": [_to_json(each) for each in value]}
    return {"array": np.asarray(value).tolist()} if hasattr(value, "__array__") else str(value)


def _from_json(value: Any) -> Any:
    if isinstance(value, list):
        return [_from_json(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "random":
        random = np.random.RandomState()
        random.set_state(_from_json(content))
        return random
    if kind == "dict":
        return {name: _from_json(each) for name, each in content.items()}
    return {"array": np.array, "tuple": tuple, "params": Params._make}[kind](_from_json(content))  # type: ignore[operator]


def save(model: Any, path: str | os.PathLike) -> None:
    kind = next(cls.__name__ for cls in type(model).__mro__ if cls.__name__ in _ARRAYS)
    values = {name: getattr(model, attribute) for name, attribute in _VALUES.items() if hasattr(model, attribute)}
    header = {
        "class": kind,
        "options": model.get_params(),
        "values": values,
        "named": hasattr(model, "feature_names_in_"),
    }
    arrays = {name: getattr(model, attribute) for name, (attribute, _) in _ARRAYS[kind].items()}
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path}: there is no folder {path.parent}. Create it first.")
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            np.savez(
                file,
                allow_pickle=False,
                format_version=FORMAT_VERSION,
                header=json.dumps(_to_json(header)).encode(),
                **arrays,
            )
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _restore(archive: Any) -> Any:
    header = _from_json(json.loads(archive["header"].item()))
    layout, sizes = _ARRAYS[header["class"]], {"2": 2}
    model = getattr(importlib.import_module("cellgmm_jax"), header["class"])(**header["options"])
    for name, (attribute, axes) in layout.items():
        array = archive[name]
        if (
            array.dtype.kind not in "bif"
            or array.shape != tuple(map(sizes.setdefault, axes, array.shape))
            or array.ndim != len(axes)
        ):
            raise ValueError(f"{name} has the wrong shape or type")
        setattr(model, attribute, array)
    for name, value in header["values"].items():
        setattr(model, _VALUES[name], value)
    if len(model._columns) != sizes["p"] or not all(np.isfinite(a).all() for a in model._mixture()):
        raise ValueError("its parameters are not sound")
    np.linalg.cholesky(model._mixture().covariances)
    if header["named"]:
        model.feature_names_in_ = np.array(model._columns, object)
    return model


def load(path: str | os.PathLike) -> Any:
    """Open a model written by an estimator's `save`, or by `cellgmm fit`."""
    faults = (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        EOFError,
        OSError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    )
    with open(path, "rb") as file:
        try:
            archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
            version = int(archive["format_version"])
            if 1 <= version <= FORMAT_VERSION:
                return _restore(archive)
        except faults as fault:
            raise ValueError(
                f"{path} is damaged, or is not a cellgmm model ({fault}). Restore it or fit again."
            ) from fault
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. It needs a "
        "newer cellgmm-jax."
    )
