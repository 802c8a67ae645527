"""The pieces of a cellwise robust mixture's fit, for building methods of your own.

    params, reliable = steps.initial(key, x, 2)
    for _ in range(20):
        penalty = steps.level_penalty(params, x, reliable, 0.01)
        reliable = steps.w_step(params, x, reliable, penalty)
        params = steps.m_step(steps.e_step(params, x, reliable))

All are pure, and work in the data's units and in the dtype of `x`. NaN is missing. Equation numbers are those of the
cellGMM paper, Zaccaria et al.
"""

from cellgmm_jax.steps.conditioning import condition
from cellgmm_jax.steps.em import e_step, m_step
from cellgmm_jax.steps.flagging import error_penalty, level_penalty, w_step
from cellgmm_jax.steps.result import as_fit
from cellgmm_jax.steps.start import initial

__all__ = ["as_fit", "condition", "e_step", "error_penalty", "initial", "level_penalty", "m_step", "w_step"]
