"""A forked child inherits XLA's locks but not its threads, so its first computation would wait for ever.

The package imports this module first, without JAX, so that it sees every fork, whoever started JAX.
"""

import os
import sys

_has_inherited_jax = False


def _note_fork() -> None:
    global _has_inherited_jax
    # The public ways to ask would start JAX, or take a lock that a lost thread may hold.
    _has_inherited_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def refuse_after_fork() -> None:
    if _has_inherited_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, so it would hang. Start workers with spawn, as in "
            "multiprocessing.get_context('spawn'), or use fit_batch. Workers that share a GPU also need "
            "XLA_PYTHON_CLIENT_PREALLOCATE=false, or the first takes three quarters of its memory."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
