import dataclasses
from collections import namedtuple
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from cellgmm_jax.backend.trees import take
from cellgmm_jax.engine.chunks import members_at_once, memory_of_one
from cellgmm_jax.engine.members import sort_arguments
from tests.support import KEY, assert_trees_close, draw

KEYS = jax.random.split(KEY, 5)
SimpleFit = namedtuple("SimpleFit", "status trim")


@pytest.mark.parametrize("settings", [{}, {"memory_budget": 1}, {"strategy": "vmap", "memory_budget": 5e6}], ids=str)
def test_members_equal_single_fits_and_a_failure_stays_alone(settings):
    tables, alphas = [draw(seed).x[: 256 - 9 * seed] for seed in range(5)], np.linspace(0.005, 0.03, 5)
    tables[2][:] = np.nan
    fits = cg.fit_batch(cg.fit_cellgmm, KEYS, tables, n_components=2, alpha=alphas, **settings)
    assert fits.status.tolist() == [0, 0, cg.Status.INVALID_INPUT, 0, 0]
    for index in (0, 1, 3, 4):
        x = np.pad(tables[index], ((0, 9 * index), (0, 0)), constant_values=np.nan)
        alone = cg.fit_cellgmm(KEYS[index], x, 2, alpha=alphas[index])
        labels = np.where(np.arange(256) < len(tables[index]), alone.labels, -1)
        assert_trees_close(take(fits, index), dataclasses.replace(alone, labels=labels))


def test_only_padding_has_no_label(sample):
    tables = [sample.x.copy(), sample.x[:250].copy()]
    tables[0][-1] = tables[1][-1] = np.nan
    labels = cg.fit_batch(cg.fit_cellgmm, KEYS[:2], tables, n_components=2, alpha=[0.01, 0.01]).labels
    assert np.argwhere(labels == -1).tolist() == [[1, row] for row in range(250, 256)]


def test_an_accelerator_takes_as_many_members_as_half_its_free_memory_holds(accelerator_path):
    members = sort_arguments(cg.fit_cellgmm, KEY, np.zeros((5000, 400, 15), np.float32), {"n_components": 4})

    def at_once(limit, in_use, budget=None):
        device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": limit, "bytes_in_use": in_use})
        return members_at_once(members, budget, device)

    held = 2.07e6  # by one member, in XLA's account for an A100
    assert 4e9 / held / 2 < at_once(8e9, 0) < 2 * 4e9 / held
    assert at_once(8e9, 6e9) == at_once(8e9, 0) // 4 == at_once(80e9, 0, budget=1e9)
    assert at_once(80e9, 0) == 5000 and at_once(8e9, 8e9) == 1


def test_a_gpu_that_keeps_no_account_of_its_memory_gets_a_small_budget(accelerator_path):
    members = sort_arguments(cg.fit_cellgmm, KEY, np.zeros((5000, 400, 15), np.float32), {"n_components": 4})
    silent = SimpleNamespace(platform="gpu", memory_stats=lambda: None)
    assert members_at_once(members, None, silent) == members_at_once(members, 2**30, silent) < 1000


def test_the_estimate_counts_the_workspace_of_cusolver(accelerator_path):
    members = sort_arguments(cg.fit_tclust, KEY, np.zeros((2, 400, 15), np.float32), {"n_components": 4})
    arrays, workspace = 8.9e6, 500 * 4 * 1049 * 4  # the first is XLA's account for an A100
    assert arrays + workspace < memory_of_one(members) < 2 * (arrays + workspace)


def test_a_sweep_on_one_table_without_keys(sample, capsys):
    fits = cg.fit_batch(cg.fit_cellmcd, None, sample.x, alpha=[0.001, 0.05], progress=True)
    assert fits.reliable[0].sum() > fits.reliable[1].sum() and "2/2" in capsys.readouterr().err


@pytest.mark.slow
def test_numbers_inside_a_dict_option_compile_nothing_and_can_be_swept(sample):
    traces = []

    def echo(key, x, start_options):
        traces.append(start_options["n_subsets"])
        return SimpleFit(status=0, trim=start_options["trim"])

    for trim in (0, 0.1):
        fits = cg.fit_batch(echo, KEYS, sample.x, start_options={"trim": trim, "n_subsets": 7})
        assert fits.trim.tolist() == [trim] * 5
    assert traces == [7, 7, 7]  # each call sizes its members, and the first compiles
    fits = cg.fit_batch(echo, KEY, sample.x, start_options={"trim": [0.1, 0.2], "n_subsets": 7})
    assert fits.trim.tolist() == [0.1, 0.2]


@pytest.mark.slow
def test_can_be_traced(sample):
    shapes = jax.eval_shape(lambda xs: cg.fit_batch(cg.fit_cellgmm, KEYS, xs, n_components=2), np.stack([sample.x] * 5))
    assert shapes.params.covariances.shape == (5, 2, 5, 5)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"keys": KEYS[:3]}, "same number"),
        ({"xs": [np.ones((20, 2)), np.ones((20, 3))]}, "Table 1 has 3 columns"),
        ({"alpha": [0.1, 0.1, 2, 0.1, 0.1]}, "alpha must"),
        ({"n_components": [1, 2]}, "n_components fixes"),
        ({"method": "penalized", "start_options": {"trim": 0.9}}, "trim must"),
        ({"method": "penalized", "start_options": {"trm": 0.1}}, "'trm'"),
        ({"memory_budget": 0}, "memory_budget"),
    ],
)
def test_names_a_bad_argument(change, words):
    with pytest.raises(ValueError, match=words):
        cg.fit_batch(cg.fit_cellgmm, **{"keys": KEYS, "xs": np.ones((5, 20, 2)), "n_components": 2} | change)


def echo_penalty(key, x, penalty):
    return SimpleFit(status=key[0] * 0, trim=jax.numpy.broadcast_to(penalty, x.shape))


def test_a_penalty_for_as_many_members_as_columns_must_say_which(sample):
    values = np.arange(5.0)
    with pytest.raises(ValueError, match="each member or one for each column"):
        cg.fit_batch(echo_penalty, KEYS, sample.x, penalty=values)
    np.testing.assert_array_equal(
        cg.fit_batch(echo_penalty, KEYS, sample.x, penalty=values[:, None, None]).trim[:, 9, 0], values
    )
    np.testing.assert_array_equal(cg.fit_batch(echo_penalty, KEYS, sample.x, penalty=values[None]).trim[2, 9], values)


@pytest.mark.slow
def test_rbg_keys_give_the_fits_that_they_give_alone(sample):
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 2)
    fits = cg.fit_batch(cg.fit_tclust, keys, sample.x, n_components=2)
    assert_trees_close(take(fits, 1), cg.fit_tclust(keys[1], sample.x, 2))
