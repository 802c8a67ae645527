"""The counts, on small programs whose cost is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from experiments.gpu import hlo
from experiments.gpu.counts import measure, tallies
from experiments.gpu.turns import count_turns

X = np.ones((1024, 1024), np.float32)
PROGRAM = """
%part (a: f32[100,10], i: s32[]) -> f32[1,10] {
  %a = f32[100,10]{1,0} parameter(0)
  %i = s32[] parameter(1)
  ROOT %row = f32[1,10]{1,0} dynamic-slice(%a, %i, %i), dynamic_slice_sizes={1,10}
}
ENTRY %main (x: f32[100,10], k: s32[]) -> (f64[3], pred[5]) {
  %x = f32[100,10]{1,0} parameter(0)
  %k = s32[] parameter(1)
  %taken = f32[1,10]{1,0} fusion(%x, %k), kind=kLoop, calls=%part, metadata={op_name="f(x)"}
  ROOT %call = (f64[3]{0}, /*index=1*/pred[5]{0}) custom-call(%taken), custom_call_target="library"
}
"""


def sines(x, n):
    def one_sine(state):
        return state[0] + 1, jnp.sin(state[1])

    return lax.while_loop(lambda state: state[0] < n, one_sine, (0, x))[1]


def turns_of(function, *args):
    return dict(count_turns(jax.make_jaxpr(function)(*args), args)[0])


def test_reads_kernels_and_their_bytes_from_text():
    assert [each.counts for each in tallies(hlo.parse(PROGRAM), None)] == [(1, 40 + 4 + 40, 0), (1, 40 + 24 + 5, 0)]


def test_a_batch_in_lockstep_turns_as_often_as_its_slowest_member_in_each_round():
    def rounds(lengths):
        return lax.scan(lambda x, n: (jax.jit(sines)(x, n), None), 1.0, lengths)[0]

    lengths = np.array([[5, 1, 0], [2, 7, 0]])
    assert turns_of(rounds, lengths[0]) == {(1, 0): 6}
    assert turns_of(jax.vmap(rounds), lengths) == {(1, 0): 5 + 7}


def test_each_use_of_a_loop_and_each_branch_is_counted_apart():
    loop = jax.jit(sines)

    def program(x, n):
        x = loop(loop(x, n), 2 * n)
        return lax.fori_loop(0, 5, lambda i, x: lax.cond(i < n, jnp.cos, jnp.exp, x), x)

    assert turns_of(program, 1.0, 2) == {(0, 0): 2, (1, 0): 4, (3, 0): 3, (3, 1): 2}


def arrays_moved(measured):
    return pytest.approx(measured.total.moved / X.nbytes, abs=0.01)


@pytest.mark.gpu
def test_fused_arithmetic_is_one_launch_that_reads_and_writes_once():
    measured = measure(lambda x, y: jnp.sin(x) * y + x, X, X)
    assert measured.total == (1, 3 * X.nbytes, 0) and measured.held == 3 * X.nbytes


@pytest.mark.gpu
def test_a_loop_costs_its_turns_and_waits_only_if_its_length_is_open():
    few, many = (measure(sines, X, np.int32(n)) for n in (3, 13))
    assert (few.total.waits, many.total.waits) == (4, 14)
    assert (many.total.moved - few.total.moved) / X.nbytes == pytest.approx(2 * 10, abs=0.01)
    assert many.total.launches - few.total.launches == 10 * 3  # the sine, the counter and the test
    assert many.a_turn("one_sine").moved / X.nbytes == pytest.approx(2, abs=0.01)
    assert many.outside("one_sine").moved <= 2.01 * X.nbytes  # the argument's copy
    fixed = measure(lambda x: lax.fori_loop(0, 13, lambda _, x: jnp.sin(x), x), X)
    assert fixed.total.waits == 0 and arrays_moved(fixed) == many.total.moved / X.nbytes


@pytest.mark.gpu
def test_only_the_branch_that_is_taken_costs():
    def program(x, is_long):
        return lax.cond(is_long, lambda: sines(x, 10).max(), lambda: x[0, 0])

    short, long = (measure(program, X, np.bool_(each)) for each in (False, True))
    assert short.total.waits == 1 and arrays_moved(short) == 0 and long.total.moved > 20 * X.nbytes


@pytest.mark.gpu
def test_a_row_that_is_read_and_replaced_costs_only_its_own_bytes():
    def double_rows(x):
        return lax.fori_loop(0, 1024, lambda i, x: lax.dynamic_update_index_in_dim(x, 2 * x[i], i, 0), x)

    assert 2 <= measure(double_rows, X).total.moved / X.nbytes <= 6.1  # with one copy, and each row stored between


@pytest.mark.gpu
@pytest.mark.parametrize(("dtype", "found"), [(np.float32, 1), (np.int32, 0)])
def test_finds_a_scatter_that_adds_floats(dtype, found):
    measured = measure(lambda x, i: x.at[i].add(1).at[i + 1].max(2), np.zeros(99, dtype), np.zeros(9, np.int32))
    assert len(hlo.float_scatter_adds(measured.program)) == found


@pytest.mark.gpu
def test_a_product_moves_its_three_matrices_and_none_of_the_librarys_scratch_space():
    stack = np.ones((64, 32, 32), np.float32)
    assert measure(lambda a, b: a @ b, stack, stack).total.moved == 3 * stack.nbytes
