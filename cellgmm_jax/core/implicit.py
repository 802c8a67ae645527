from cellgmm_jax.core.expectation import describe as differentiable_description
def with_implicit_derivative(p,*a): return p
