import tomllib

from packaging.requirements import Requirement

from tests.support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_each_cuda_extra_installs_one_plugin():
    extras = PROJECT["optional-dependencies"]
    assert [extras[name] for name in ("cuda", "cuda12", "cuda13")] == [
        ["jax[cuda12]"],
        ["jax[cuda12]"],
        ["jax[cuda13]"],
    ]


def test_releases_that_break_us_are_excluded():
    allowed = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}
    assert "0.2.7" not in allowed["optax"] and "0.2.8" in allowed["optax"]
    assert "1.0" not in allowed["python-calamine"]
