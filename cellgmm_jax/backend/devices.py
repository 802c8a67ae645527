"""What the machine offers: the kind of device, its cores and its memory."""

import contextlib
import math
import operator
import os
from pathlib import Path
from typing import Any

import jax

from cellgmm_jax.backend.trees import is_traced

_CONTAINER_LIMITS = Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")


def default_device() -> Any:
    """Where work goes if its arrays do not say."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def device_of(tree: Any) -> Any:
    """The device that work on these arrays will run on."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return min(leaf.sharding.addressable_devices, key=operator.attrgetter("id"))
    return default_device()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def host_memory() -> float:
    """Bytes: the least of the machine's and its container's. Asking does not start JAX."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(path.read_text()))
    return min(limits)


def device_memory(device: Any) -> float:
    """Bytes. It is infinite for an accelerator whose allocator keeps no account, since no limit is then known."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    return host_memory() if device.platform == "cpu" else math.inf


def free_memory(device: Any) -> float:
    """Less what JAX's arrays hold now, if the device says."""
    return device_memory(device) - (device.memory_stats() or {}).get("bytes_in_use", 0)
