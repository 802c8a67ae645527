import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cellgmm_jax.backend import compiling, paths
from cellgmm_jax.backend.compiling import compiled
from cellgmm_jax.backend.threads import workers

X = np.linspace(0.1, 0.9, 6).reshape(2, 3)


@paths.by_device
def by_path(x, power=1):
    return {"value": (jnp.sin if paths.on_accelerator() else jnp.cos)(x) ** power}


def either(x):
    return {"value": paths.either(jnp.cos, jnp.sin, x)}


def paths_in(function, *platforms):
    code = jax.export.export(jax.jit(function), platforms=platforms)(X).mlir_module()
    return [path for path, name in (("cpu", "stablehlo.cosine"), ("accelerator", "stablehlo.sine")) if name in code]


@pytest.mark.parametrize("function", [by_path, either])
@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap, lambda f: jax.vmap(jax.jit(jax.vmap(f)), 1, 1)])
def test_the_path_follows_the_platform_that_is_compiled_for(function, transform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # as on a GPU's host
    assert paths_in(transform(function), "cpu") == ["cpu"]
    assert paths_in(transform(function), "cuda") == ["accelerator"]
    assert paths_in(transform(function), "cpu", "cuda") == ["cpu", "accelerator"]
    np.testing.assert_allclose(transform(function)(X)["value"], np.cos(X))


def test_a_plain_call_on_a_gpu_turns_autotuning_off_and_a_traced_one_passes_no_options(monkeypatch):
    given, jax_jit = [], jax.jit

    def recording(function, **options):
        given.append(options.get("compiler_options"))
        return jax_jit(function, **options)

    assert compiling.compiler_options("gpu") == compiling.GPU_OPTIONS  # this release of XLA knows them all
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "jit", recording)
    power = compiling.jit(lambda exponent, x: x**exponent, n_static=1)
    np.testing.assert_allclose(power(2, X), X**2)
    np.testing.assert_allclose(jax_jit(lambda: power(2, X))(), X**2)
    assert given == [compiling.GPU_OPTIONS, None]


def test_the_other_path_is_traced_only_when_it_is_needed_and_under_the_first_settings():
    traced = []

    @paths.by_device
    def product(x):
        traced.append((paths.on_accelerator(), jax.default_matmul_precision.value))
        return x @ x.T

    def exact(x):
        with jax.default_matmul_precision("highest"):
            return product(x)

    program = jax.jit(exact).trace(X)
    program.lower()
    assert traced == [(False, "highest")]
    program.lower(lowering_platforms=("cuda",))
    assert traced == [(False, "highest"), (True, "highest")]


def test_work_under_stop_gradient_still_follows_the_platform_and_other_work_has_its_derivative():
    held = jax.grad(lambda x: (x * by_path(jax.lax.stop_gradient(x))["value"]).sum())
    assert paths_in(held, "cuda") == ["accelerator"]
    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: by_path(x, power=2)["value"].sum()))(X), -np.sin(2 * X))


def test_a_function_may_close_over_a_traced_value():
    scaled = jax.vmap(lambda scale: paths.by_device(lambda x: scale * x)(X + 0 * scale))
    np.testing.assert_allclose(jax.jit(scaled)(np.array([2.0, 3.0])), [2 * X, 3 * X])


@pytest.mark.parametrize("wrap", [jax.jit, compiled()])
def test_a_chosen_path_shares_no_code_with_the_other_and_reaches_worker_threads(wrap):
    function = wrap(by_path)
    np.testing.assert_allclose(function(X)["value"], np.cos(X))
    with paths.accelerator_path(), workers(1) as submit:
        np.testing.assert_allclose(submit(function, X).result()["value"], np.sin(X))
    np.testing.assert_allclose(function(X)["value"], np.cos(X))
