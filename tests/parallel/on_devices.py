"""Fit over every device, as one of several processes if asked: OUTPUT [PORT PROCESS_ID]."""

import os
import sys
from functools import partial

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

import cellgmm_jax as cg
from cellgmm_jax.backend import devices
from cellgmm_jax.backend.sharding import automatic, spread_rows

output, *cluster = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(address, num_processes=2, process_id=int(cluster[1]), coordinator_bind_address=address)
    if cluster[1] == "1":  # left to itself, this process would fit smaller chunks than the other
        devices.free_memory = lambda device: 1

given, mesh = np.load(os.path.join(os.path.dirname(output), "given.npz")), jax.make_mesh((4,), ("devices",))
members = cg.fit_batch(cg.fit_cellgmm, given["keys"], given["tables"], n_components=2, mesh=mesh)
key, table = jax.random.key(0), given["table"]
rows = [cg.fit_cellgmm(key, table, 2, min_reliable=0.9, mesh=mesh)]
methods, settings = {"default": partial(cg.fit_cellgmm, n_components=2)}, {"number": [1], "n_rows": [256]}
with jax.set_mesh(mesh):
    scores = cg.simulate.study(key, cg.simulate.scenario, methods, settings, 5, mesh=mesh)[["kl", "rmse"]].to_numpy()
if cluster:
    rows = process_allgather(rows, tiled=True)
else:
    assert {shard.data.shape for shard in spread_rows(table, automatic(mesh)).addressable_shards} == {(64, 5)}
    with jax.set_mesh(mesh):
        sharded = jax.device_put(np.pad(table, ((0, 3), (0, 0)), constant_values=np.nan), jax.P("devices"))
        rows.append(cg.fit_cleaner(key, sharded, mesh=mesh))
np.savez(output, *jax.tree.leaves((members, scores, rows)))
