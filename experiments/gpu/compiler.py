"""XLA's compiler for an NVIDIA A100. It needs three wheels, which `docs/gpu.md` names, and no device."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

from cellgmm_jax.backend.compiling import GPU_OPTIONS

# The maker's figures for the card, in the text form of XLA's GpuTargetConfigProto.
_A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
runtime_version {major: 12 minor: 9}
dnn_version_info {major: 9 minor: 8}
gpu_device_info {
  cuda_compute_capability {major: 8}
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  device_memory_size: 85100068864
  memory_bandwidth: 2039040000000
  l2_cache_size: 41943040
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""


def described_gpus(count: int = 1) -> list[Any]:
    """Devices of one machine that can be compiled for, but cannot run anything."""
    try:
        return topologies.get_topology_desc("a100", "cuda", target_config=_A100, topology=f"1x1x{count}").devices
    except (RuntimeError, NotImplementedError) as fault:
        version = jax.lib.__version__
        raise RuntimeError(
            "Compiling for a GPU needs its compiler: pip install "
            f"jax-cuda12-plugin=={version} jax-cuda12-pjrt=={version} nvidia-cuda-nvcc-cu12"
        ) from fault


def compile_for_gpu(function: Callable[..., Any], *args: Any, sharding: Any = None) -> jax.stages.Compiled:
    """For the shapes of `args`, which lie on one GPU or as `sharding` says."""
    sharding = sharding or SingleDeviceSharding(described_gpus()[0])
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), args)
    return jax.jit(function).lower(*shapes).compile(GPU_OPTIONS)


def bytes_held(program: jax.stages.Compiled) -> int:
    """XLA's own account: the arguments, the results and the working memory."""
    found: Any = program.memory_analysis()
    return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes
