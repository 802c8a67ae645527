"""A study's settings, and the keys of each one's samples."""

import hashlib
import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int, UInt32

from cellgmm_jax.backend.settings import with_standard_settings

OWN_COLUMNS = "sample", "method", "status", "failed"

Setting = dict[str, Any]


def _plain(name: str, value: Any) -> Any:
    """As JSON holds it, with 0.0 the same as 0."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _plain(name, value.tolist())
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    if isinstance(value, tuple | list):
        return [_plain(name, each) for each in value]
    if isinstance(value, Mapping):
        return {str(entry): _plain(name, each) for entry, each in value.items()}
    if isinstance(value, int | str | None):
        return value
    raise ValueError(
        f"settings[{name!r}] holds a {type(value).__name__}, which cannot name a sample. Give numbers, strings or "
        "lists of them, and let generate look other things up by name."
    )


def text_of(setting: Setting) -> str:
    return json.dumps({name: _plain(name, value) for name, value in setting.items()}, sort_keys=True)


def as_columns(setting: Setting) -> Setting:
    """One value for each cell of the table, so a list is written out."""
    plain = {name: _plain(name, value) for name, value in setting.items()}
    numbers = {name: float(value) for name, value in setting.items() if isinstance(value, float)}
    return {name: json.dumps(v) if isinstance(v, list | dict) else v for name, v in plain.items()} | numbers


def _choices(name: Any, values: Any) -> list[Any]:
    if not isinstance(name, str) or name in OWN_COLUMNS:
        raise ValueError(f"A setting's name must be a string other than {', '.join(OWN_COLUMNS)}; got {name!r}.")
    is_one = isinstance(values, str | Mapping) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0
    choices = [values] if is_one else list(values)
    if not choices:
        raise ValueError(f"settings[{name!r}] is empty; give at least one value.")
    return [each.item() if getattr(each, "ndim", 1) == 0 else each for each in choices]


def crossed(settings: Any) -> list[Setting]:
    """Every combination of a dict's lists; or those of several dicts, one after another."""
    grids = [settings] if isinstance(settings, Mapping) else settings
    if not isinstance(grids, list | tuple) or not grids or not all(isinstance(grid, Mapping) for grid in grids):
        raise ValueError(f"settings must map names to lists, such as {{'share': [0, 0.1]}}; got {settings!r}.")
    found: dict[str, Setting] = {}
    for grid in grids:
        for values in itertools.product(*itertools.starmap(_choices, grid.items())):
            if (text := text_of(setting := dict(zip(grid, values, strict=True)))) in found:
                raise ValueError(f"settings give {setting} twice, so its samples would count twice. Remove one.")
            found[text] = setting
    return list(found.values())


@jax.jit
@with_standard_settings
def _keys(words: UInt32[Array, "words"], setting: Int[Array, ""], numbers: Int[Array, "m"]) -> Array:
    # Other kinds of key give other values under `vmap`, so their words are folded into this kind.
    root = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    for word in (*words[2:], setting):
        root = jax.random.fold_in(root, word)
    return jax.random.key_data(jax.vmap(lambda number: jax.random.split(jax.random.fold_in(root, number)))(numbers))


def sample_keys(words: Any, setting: Setting, count: int) -> UInt32[np.ndarray, "count 2 2"]:
    """For each sample, the words of its fits' key and then of its draw's."""
    code = int(hashlib.sha256(json.dumps([text_of(setting)]).encode()).hexdigest()[:7], 16)
    return np.asarray(_keys(words, np.int32(code), np.arange(count, dtype=np.int32)))
