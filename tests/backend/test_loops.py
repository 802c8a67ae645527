import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cellgmm_jax.backend.loops import MANY_MEMBERS, until_done, when_rare
from experiments.gpu.turns import count_turns

SHARED = np.arange(3.0)


def changed(condition, own, state):
    return when_rare(condition, lambda state: (state[0] * own + SHARED, state[1] + 1), (state, jnp.int32(0)))


alone, mapped, nested = jax.jit(changed), jax.jit(jax.vmap(changed)), jax.jit(jax.vmap(jax.vmap(changed)))


@given(st.integers(0, 10**6), st.sampled_from([0, 0.05, 0.5, 1]))
def test_a_rare_change_reaches_just_the_members_that_need_it(seed, share):
    random = np.random.default_rng(seed)
    needs, own, state = random.random((2, 40)) < share, random.normal(size=(2, 40)), random.normal(size=(2, 40, 3))
    expected = np.where(needs[..., None], state * own[..., None] + SHARED, state)
    for function, index in (alone, (0, 0)), (mapped, 0), (nested, ...):
        values, times = function(needs[index], own[index], state[index])
        np.testing.assert_allclose(values, expected[index])
        np.testing.assert_array_equal(times, needs[index])


def test_a_batch_pays_for_a_rare_change_in_small_groups():
    def arguments(n_needing):
        return np.arange(64)[::-1] < n_needing, np.ones(64), np.ones((64, 3))

    program = jax.make_jaxpr(jax.vmap(changed))(*arguments(0))
    assert [count_turns(program, arguments(n))[0].total() for n in (0, 4, 5)] == [0, 1, 2]
    products = [line for line in str(program).splitlines() if " = mul " in line and "f64" in line]
    assert products and all("f64[4,3]" in line for line in products)


def counted_down(own, left):
    def step(state):
        return state[0] - 1, state[1] + own * SHARED

    return until_done(lambda state: state[0] > 0, step, (left, jnp.zeros(3)))[1]


each, each_of_each = jax.jit(jax.vmap(counted_down)), jax.jit(jax.vmap(jax.vmap(counted_down)))


@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.5, 1]))
def test_each_member_takes_its_own_turns_in_batches_of_any_size(seed, chance):
    random = np.random.default_rng(seed)
    own, turns = random.normal(size=(MANY_MEMBERS, 3)), random.geometric(chance, (MANY_MEMBERS, 3)) - 1
    expected = (own * turns)[..., None] * SHARED
    for function, index in (each, np.s_[:, 0]), (each, 0), (each_of_each, ...):
        np.testing.assert_allclose(function(own[index], turns[index]), expected[index], atol=1e-9)


def test_the_whole_batch_does_not_wait_for_its_last_few():
    arguments = np.ones(64), np.where(np.arange(64) % 8 == 5, 100, 3)
    turns = count_turns(jax.make_jaxpr(jax.vmap(counted_down))(*arguments), arguments)[0]
    assert [turns[loop] for loop in sorted(turns)] == [3, 1, 97]  # of all 64, of the gathering, and of the 8 gathered
