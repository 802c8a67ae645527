"""Programs beyond the counted batches that must compile for a GPU."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import cellgmm_jax as cg
from cellgmm_jax.core.components import invert
from cellgmm_jax.engine import chunks
from experiments.device import parts
from experiments.gpu import hlo
from experiments.gpu.compiler import compile_for_gpu, described_gpus

pytestmark = pytest.mark.gpu

KEYS, XS = np.zeros((4, 2), np.uint32), np.zeros((4, 200, 3), np.float32)


def operations(program):
    """Each opcode, with the type of its result; none may add floats in an open order, or call back to the host."""
    parsed, text = hlo.parse(program.as_text()), program.as_text()
    assert not hlo.float_scatter_adds(parsed)
    assert 'custom_call_target="lapack' not in text and "python_gpu_callback" not in text
    return {(each.opcode, each.type[:3]) for computation in parsed.values() for each in computation.values()}


def opcodes(program):
    return {opcode.removesuffix("-start") for opcode, _ in operations(program)}


def test_each_step_of_a_small_inverse_is_a_kernel_of_its_own():
    """Fused, their code grows as 4^p, and a derivative at 5 columns takes over twice as long to compile."""
    program = hlo.parse(compile_for_gpu(jax.vmap(invert), np.zeros((32, 1, 5, 5), np.float32)).as_text())
    assert max(sum(each.opcode == "divide" for each in kernel.values()) for kernel in program.values()) == 1


@jax.enable_x64(False)
def test_a_derivative():
    slope = jax.grad(lambda x, key: (cg.fit_cellgmm(key, x, 2).imputed ** 2).sum())
    program = compile_for_gpu(slope, XS[0], KEYS[0])
    assert "f64" not in {kind for _, kind in operations(program)} and program.out_info.shape == XS[0].shape


@jax.enable_x64(False)
def test_members_over_two_devices_meet_only_to_gather_their_results():
    mesh = Mesh(np.array(described_gpus(2)), ("devices",))

    def batch(keys, xs):
        return cg.fit_batch(cg.fit_cellgmm, keys, xs, n_components=2, mesh=mesh)

    found = opcodes(compile_for_gpu(batch, KEYS, XS, sharding=NamedSharding(mesh, PartitionSpec("devices"))))
    assert "all-gather" in found and "all-reduce" not in found


@jax.enable_x64(False)
def test_rows_over_two_devices_share_their_sums():
    mesh = Mesh(np.array(described_gpus(2)), ("devices",))

    def fit(key, x):
        return cg.fit_cellgmm(key, x, 2, mesh=mesh)

    assert "all-reduce" in opcodes(compile_for_gpu(fit, KEYS[0], XS[0], sharding=NamedSharding(mesh, PartitionSpec())))


@pytest.fixture
def programs(accelerator_path, monkeypatch):
    """The very programs that `study` and `fit_batch` would hand to a GPU, which are compiled and not run."""
    fit_chunk, programs = chunks.fit_chunk, []

    def compiled_and_not_run(call, width, mesh, *arrays):
        programs.append(compile_for_gpu(partial(fit_chunk, call, width, mesh), *arrays))
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), programs[-1].out_info)

    monkeypatch.setattr(chunks, "fit_chunk", compiled_and_not_run)
    return programs


def test_the_papers_study(programs):
    with jax.enable_x64(False):
        parts.make("study", 1, 8, 0).run()
    assert len(programs) == 3  # it draws, and then fits and scores by each method
    for program in programs:
        # optax's pairing of the clusters adds floats by a scatter, but to distinct places, so in no open order.
        assert all("jit(_score)" in each.attributes for each in hlo.float_scatter_adds(hlo.parse(program.as_text())))
        assert not re.search(r'f64\[|custom_call_target="lapack|python_gpu_callback', program.as_text())


def test_the_default_on_a_batch_of_real_tables_in_double_precision(programs):
    parts.make("real", None, 8, 0).run()
    (program,) = programs
    assert "f64" in {kind for _, kind in operations(program)} and program.out_info.imputed.dtype == np.float64
