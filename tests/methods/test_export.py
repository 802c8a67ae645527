import re

import jax
import numpy as np
import pytest

import cellgmm_jax as cg
from tests.support import KEY

pytestmark = pytest.mark.slow

FITS = {
    "refined": lambda x: cg.fit_cellgmm(KEY, x, 2),
    "penalized": lambda x: cg.fit_cellgmm(KEY, x, 2, "penalized"),
    "unpenalized": lambda x: cg.fit_cellgmm(KEY, x, 2, "unpenalized"),
    "cellmcd": cg.fit_cellmcd,
    "robgmm": lambda x: cg.fit_robgmm(KEY, x, 2),
    "robgmm from k-means": lambda x: cg.fit_robgmm(KEY, x, 2, init="kmeans", statistic="deviance"),
    "tclust": lambda x: cg.fit_tclust(KEY, x, 2),
    "gradient": lambda x: cg.fit_gradient(KEY, x, 2),
    "cleaner": lambda x: cg.fit_cleaner(KEY, x),
    "derivative": jax.grad(lambda x: cg.fit_cellgmm(KEY, x, 2).imputed.sum()),
}


@pytest.mark.parametrize("name", FITS)
def test_exports_for_cuda_under_vmap_with_exact_products(name):
    exported = jax.export.export(jax.jit(jax.vmap(FITS[name])), platforms=["cuda"])(
        jax.ShapeDtypeStruct((2, 77, 3), np.float32)
    )
    code = exported.mlir_module()
    assert not [
        target for target in re.findall(r"custom_call @([\w$.]+)", code) if re.search("lapack|callback|cpu", target)
    ]
    products = re.findall(r"stablehlo\.dot_general.*", code)
    assert products and all("HIGHEST" in product for product in products)
    assert {value.dtype for value in exported.out_avals if value.dtype.kind == "f"} == {np.dtype("float32")}
