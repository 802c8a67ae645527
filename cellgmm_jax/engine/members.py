"""Sort `fit_batch`'s arguments into those that fix the compiled code, are shared, or differ by member."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cellgmm_jax.backend.settings import with_standard_settings
from cellgmm_jax.backend.trees import is_traced
from cellgmm_jax.core.arguments import as_numbers
from cellgmm_jax.engine import options as check
from cellgmm_jax.engine.sensitivity import call_fit

# Array options, and their number of axes when every member shares them.
_ARRAY_OPTIONS = {"penalty": 2, "location": 1, "scale": 1, "sample_weight": 1, "labels": 1}

Work = Callable[[dict[str, Any], dict[str, Any]], Any]  # hashable, from the shared and a member's own arrays


@dataclasses.dataclass(frozen=True)
class Call:
    """The hashable part of a batch: equal calls share their compiled code."""

    fit: Callable[..., PyTree]
    static: tuple[tuple[str, Hashable], ...]

    def __call__(self, shared: dict[str, Any], own: dict[str, Any]) -> Any:
        arguments: dict[str, Any] = {}
        for path, value in (dict(self.static) | shared | own).items():
            group, _, name = path.rpartition(".")
            (arguments.setdefault(group, {}) if group else arguments)[name] = value
        key = arguments.pop("key", None)
        return call_fit(self.fit, key, arguments.pop("x"), arguments)


class Members(NamedTuple):
    call: Work
    shared: dict[str, PyTree]
    own: dict[str, PyTree]  # each with the members on its first axis
    size: int
    table_shape: tuple[int, int]
    memory: int | None = None  # the bytes that one needs, if known


def _stack_tables(xs: Any) -> Any:
    """One table, or a stack of them in which the shorter ones end in empty rows."""
    if not isinstance(xs, list | tuple):
        xs = as_numbers("xs", xs)
        if xs.ndim not in (2, 3):
            raise ValueError(f"xs must be a stack or list of tables, or one table; got shape {xs.shape}.")
        return check.as_table(xs.reshape(-1, xs.shape[-1])).reshape(xs.shape)
    tables = [check.as_table(x) for x in xs]
    if not tables:
        raise ValueError("xs is empty; give at least one table.")
    for index, table in enumerate(tables):
        if table.shape[1] != tables[0].shape[1]:
            raise ValueError(f"Table {index} has {table.shape[1]} columns, but table 0 has {tables[0].shape[1]}.")
    library, longest = jnp if any(map(is_traced, tables)) else np, max(map(len, tables))

    def padded(x: Any) -> Any:
        return x if len(x) == longest else library.pad(x, ((0, longest - len(x)), (0, 0)), constant_values=np.nan)

    return library.stack(list(map(padded, tables)))


def _keys(keys: Any) -> tuple[Any, bool]:
    """Their words, and whether each member has its own."""
    words = check.key_data(jnp.stack(keys) if isinstance(keys, list | tuple) else keys)
    if getattr(words, "dtype", None) != np.uint32 or words.ndim not in (1, 2):
        raise ValueError("keys must be JAX random keys, such as jax.random.split(jax.random.key(0), len(xs)).")
    return words, words.ndim == 2


def _array_option(name: str, value: Any, xs: Any, n_members: int | None) -> tuple[Any, bool]:
    """The option, and whether it differs by member. Rows that are padded get no weight and no label."""
    n, p = xs.shape[-2:]
    if name in ("sample_weight", "labels") and isinstance(value, list | tuple) and np.ndim(value[0]):
        value = [np.pad(each, (0, max(n - len(each), 0)), constant_values=-(name == "labels")) for each in value]
    value = jnp.asarray(as_numbers(name, value))
    if name != "penalty":
        return value, value.ndim > _ARRAY_OPTIONS[name]
    if value.shape == (p,) and n_members == p > 1:
        raise ValueError(
            f"penalty has {p} values, which could be one for each member or one for each column. Give shape "
            f"({p}, 1, 1) for the members, or (1, {p}) for the columns."
        )
    by_member = (
        value.ndim == 3 or (value.ndim == 1 and len(value) != p) or (value.ndim == 2 and len(value) not in (1, n))
    )
    if by_member and value.ndim < 3:
        value = value.reshape(len(value), 1, -1)
    if value.shape[-2:] in ((1, 1), (1, p)):
        value = jnp.broadcast_to(value[..., 0, :], (*value.shape[:-2], p))
    return value, by_member


def _numbers(name: str, value: Any, dtype: Any) -> Any:
    if is_traced(value):
        return value.astype(np.int32 if name == "max_iter" else dtype)
    if not np.ndim(value):
        return check.numbers_as(dtype, **{name: value})[name]
    return np.array([check.numbers_as(dtype, **{name: each})[name] for each in np.asarray(value)])


def _flattened(options: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """A dict's entries come as `option.entry`, so that its numbers are traced like any others."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{entry}", each) for entry, each in value.items())
        else:
            yield name, value


@with_standard_settings
def sort_arguments(fit: Callable[..., Any], keys: Any, xs: Any, options: dict[str, Any]) -> Members:
    xs = _stack_tables(xs)
    arrays, static = {"x": (xs, xs.ndim == 3)}, {}
    if keys is not None:
        arrays["key"] = _keys(keys)
    n_members = next((len(value) for value, differs in arrays.values() if differs), None)
    for name, value in _flattened(options):
        if value is not None and not isinstance(value, str) and (last := name.rpartition(".")[2]) in check.RANGES:
            value = _numbers(last, value, xs.dtype)
            arrays[name] = value, value.ndim == 1
        elif value is not None and name in _ARRAY_OPTIONS:
            arrays[name] = _array_option(name, value, xs, n_members)
        elif value is not None and name == "start":
            arrays[name] = value, jnp.ndim(jax.tree.leaves(value)[0]) == 2
        elif name in ("columns", "categorical") and isinstance(value, list):
            static[name] = tuple(value)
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
    return Members(
        call=Call(fit=fit, static=tuple(sorted(static.items()))),
        shared=shared,
        own=own,
        size=max(sizes.values()),
        table_shape=xs.shape[-2:],
    )
