import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellgmm_jax.backend import one_kernel, paths
from cellgmm_jax.backend.order import counting_sort
from cellgmm_jax.backend.reductions import add_up, diagonals, set_rows

VALUES = np.arange(12.0).reshape(4, 3)
sorted_by_counting, with_rows_set = jax.jit(counting_sort, static_argnums=1), jax.jit(set_rows)


def centred(a):
    return jnp.exp(a - a.mean(0))


def test_a_function_becomes_one_call_that_is_compiled_whole():
    program = one_kernel.program_for(centred, VALUES)
    entry = program.as_text().split("\nENTRY")[1]
    assert entry.count(" call(") == 1 and "xla_cpu_small_call" in entry and " fusion(" not in entry
    np.testing.assert_allclose(program(VALUES), np.exp(VALUES - VALUES.mean(0)))
    assert one_kernel.program_for(centred, VALUES + 1) is program


@pytest.mark.parametrize("p", [1, 3, 9])
def test_sums_and_diagonals_are_numpys_and_only_a_long_sum_is_a_reduction(p):
    matrices = np.random.default_rng(p).normal(size=(2, p, p))
    program = one_kernel.program_for(lambda a: (add_up(a, 0), add_up(a, -1), diagonals(a)), matrices)
    expected = matrices.sum(0), matrices.sum(-1), np.diagonal(matrices, axis1=1, axis2=2)
    for found, wanted in zip(program(matrices), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-12, strict=True)
    assert program.as_text().count(" reduce(") == (p == 9)


def test_a_result_is_committed_to_its_device_just_if_an_argument_is():
    for values in jnp.asarray(VALUES), jax.device_put(VALUES, jax.devices()[0]):
        assert one_kernel.program_for(centred, values)(values).committed == values.committed


def test_there_is_no_program_if_the_compiler_refuses(monkeypatch):
    monkeypatch.setattr(one_kernel, "accepted_options", lambda _: {"xla_no_such_option": True})
    assert one_kernel.program_for(centred, VALUES[:2]) is None


def test_there_is_no_program_for_a_tracer_or_the_accelerators_path_or_while_debugging():
    assert jax.eval_shape(lambda a: one_kernel.program_for(centred, a), VALUES) is None
    for setting in paths.accelerator_path, jax.disable_jit, lambda: jax.debug_nans(True):
        with setting():
            assert one_kernel.program_for(centred, VALUES) is None


@given(st.lists(st.integers(0, 5), min_size=20, max_size=20))
def test_counting_sort_is_a_stable_argsort(keys):
    np.testing.assert_array_equal(sorted_by_counting(np.int32(keys), 6), np.argsort(keys, kind="stable"))


@given(st.permutations(range(4)), st.integers(0, 4))
def test_set_rows_sets_only_those_that_are_used(rows, used):
    expected = -np.ones((4, 3))
    expected[rows[:used]] = VALUES[:used]
    np.testing.assert_array_equal(with_rows_set(-np.ones((4, 3)), np.int32(rows), VALUES, np.int32(used)), expected)
