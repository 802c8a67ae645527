"""Sort `fit_batch`'s arguments into those that fix the compiled code, are shared, or differ by member."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cellgmm_jax.core.types import Fit
from cellgmm_jax.methods import options as check
from cellgmm_jax.methods.sensitivity import call_fit

# Array options, and their number of axes when every member shares them.
_ARRAY_OPTIONS = {"penalty": 2, "location": 1, "scale": 1}


@dataclasses.dataclass(frozen=True)
class Call:
    """The hashable part of a batch: equal calls share their compiled code."""

    fit: Callable[..., Fit]
    static: tuple[tuple[str, Any], ...]

    def __call__(self, shared: dict[str, Any], own: dict[str, Any]) -> Fit:
        arguments: dict[str, Any] = {}
        for path, value in (dict(self.static) | shared | own).items():
            group, _, name = path.rpartition(".")
            (arguments.setdefault(group, {}) if group else arguments)[name] = value
        key = arguments.pop("key", None)
        return call_fit(self.fit, key, arguments.pop("x"), arguments)


class Members(NamedTuple):
    call: Call
    shared: dict[str, Any]
    own: dict[str, Any]  # each with the members on its first axis
    size: int
    table_shape: tuple[int, int]


def _stack_tables(xs: Any) -> Any:
    """One table, or a stack of them in which the shorter ones end in empty rows."""
    if not isinstance(xs, list | tuple):
        xs = xs if isinstance(xs, jax.Array) else np.asarray(xs)
        if xs.ndim not in (2, 3):
            raise ValueError(f"xs must be a stack or list of tables, or one table; got shape {xs.shape}.")
        return check.as_table(xs.reshape(-1, xs.shape[-1])).reshape(xs.shape)
    tables = [check.as_table(x) for x in xs]
    if not tables:
        raise ValueError("xs is empty; give at least one table.")
    for index, table in enumerate(tables):
        if table.shape[1] != tables[0].shape[1]:
            raise ValueError(f"Table {index} has {table.shape[1]} columns, but table 0 has {tables[0].shape[1]}.")
    library, longest = jnp if any(map(check.is_traced, tables)) else np, max(map(len, tables))
    return library.stack([library.pad(x, ((0, longest - len(x)), (0, 0)), constant_values=np.nan) for x in tables])


def _key_data(keys: Any) -> Any:
    keys = jnp.stack(keys) if isinstance(keys, list | tuple) else keys
    if isinstance(keys, jax.Array) and jnp.issubdtype(keys.dtype, jax.dtypes.prng_key):
        keys = jax.random.key_data(keys)
    if getattr(keys, "dtype", None) != np.uint32 or keys.ndim not in (1, 2):
        raise ValueError("keys must be JAX random keys, such as jax.random.split(jax.random.key(0), len(xs)).")
    return keys


def _numbers(name: str, value: Any, dtype: Any) -> Any:
    if check.is_traced(value) or not np.ndim(value):
        return check.numbers_as(dtype, **{name: value})[name]
    return np.array([check.numbers_as(dtype, **{name: each})[name] for each in np.asarray(value)])


def _flattened(options: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """A dict's entries come as `option.entry`, so that its numbers are traced like any others."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{entry}", each) for entry, each in value.items())
        else:
            yield name, value


def sort_arguments(fit: Callable[..., Fit], keys: Any, xs: Any, options: dict[str, Any]) -> Members:
    xs = _stack_tables(xs)
    arrays, static = {"x": (xs, xs.ndim == 3)}, {}
    if keys is not None:
        keys = _key_data(keys)
        arrays["key"] = keys, keys.ndim == 2
    for name, value in _flattened(options):
        if value is not None and (last := name.rpartition(".")[2]) in check.RANGES:
            value = _numbers(last, value, xs.dtype)
            arrays[name] = value, value.ndim == 1
        elif value is not None and name in _ARRAY_OPTIONS:
            arrays[name] = jnp.asarray(value), jnp.ndim(value) > _ARRAY_OPTIONS[name]
        elif value is not None and name == "start":
            arrays[name] = value, jnp.ndim(jax.tree.leaves(value)[0]) == 2
        elif isinstance(value, list | np.ndarray | jax.Array):
            raise ValueError(f"{name} fixes the compiled code, so it must be one value; call fit_batch for each.")
        else:
            static[name] = value
    own = {name: value for name, (value, differs) in arrays.items() if differs}
    sizes = {name: len(jax.tree.leaves(value)[0]) for name, value in own.items()}
    if len(set(sizes.values())) != 1 or 0 in sizes.values():
        raise ValueError(
            f"Give one or more members, and the same number in keys, xs and each swept option; got {sizes}."
        )
    shared = {name: value for name, (value, differs) in arrays.items() if not differs}
    return Members(Call(fit, tuple(sorted(static.items()))), shared, own, max(sizes.values()), xs.shape[-2:])
