"""Read a study's TOML file, and name any mistake in it before work starts. `docs/studies.md` gives the format."""

import itertools
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from experiments.designs import DESIGNS, example_of
from experiments.measures import MEASURES
from experiments.studies.methods import FITS, Method
from experiments.studies.pictures import PICTURES

_QUICK_SAMPLES = 2


class Study(NamedTuple):
    name: str
    design: str
    samples: list[int]  # for each setting
    seed: int
    measures: list[str]
    settings: list[dict[str, Any]]
    methods: list[dict[str, Any]]
    figures: list[dict[str, Any]]
    pictures: list[str]
    relative_to: str | None  # a method; each measure is also given as its mean over the other's


def _known(what: str, given: Iterable[Any], allowed: Iterable[str]) -> None:
    for name in given:
        if not isinstance(name, str) or name not in allowed:
            raise ValueError(f"{what} {name!r} is not one of: {', '.join(allowed)}.")


def _typed(config: dict[str, Any], name: str, kind: Any, default: Any = None, of: type | None = None) -> Any:
    value = config.get(name, default)
    if (
        type(value) is not kind
        or (of and not all(isinstance(each, of) for each in value))
        or (default is None and not value)
    ):
        raise ValueError(
            f"{name} must be given as a {kind.__name__}{f' of {of.__name__}' if of else ''}; got {value!r}."
        )
    return value


def _expand(grid: dict[str, Any]) -> list[dict[str, Any]]:
    choices = [value if isinstance(value, list) else [value] for value in grid.values()]
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*choices)]


def _try_out(study: Study) -> list[tuple[int, ...]]:
    """Draw one sample of each setting and check every method on it. Returns the shapes of their means."""
    shapes = []
    for setting in study.settings:
        where = f"setting {setting}"
        try:
            example = example_of(study.design, setting)
            shapes.append(example.params.means.shape)
            for method in study.methods:
                where = f"method {method['name']!r} at setting {setting}"
                Method(entry=method, setting=setting, outlying_share=float(example.outlying.mean())).check(example)
        except (TypeError, ValueError) as mistake:
            raise ValueError(f"{where}: {mistake}") from None
    return shapes


def read_study(path: Path, quick: bool = False, samples: int | None = None) -> Study:
    """`quick` keeps two samples of the settings that share the first one's shape, and so its compiled code."""
    config = tomllib.loads(path.read_text(encoding="utf-8"))
    _known("The key", config, Study._fields[1:])
    settings = [setting for grid in _typed(config, "settings", list, of=dict) for setting in _expand(grid)]
    counts = [_typed(config | setting, "samples", int) for setting in settings]
    forced = _QUICK_SAMPLES if quick and samples is None else samples
    study = Study(
        name=path.stem,
        design=_typed(config, "design", str),
        samples=counts if forced is None else [forced] * len(counts),
        seed=_typed(config, "seed", int, 0),
        measures=_typed(config, "measures", list, of=str),
        settings=[{name: value for name, value in setting.items() if name != "samples"} for setting in settings],
        methods=_typed(config, "methods", list, of=dict),
        figures=_typed(config, "figures", list, [], of=dict),
        pictures=_typed(config, "pictures", list, [], of=str),
        relative_to=config.get("relative_to"),
    )
    names = [_typed(method, "name", str) for method in study.methods]
    if not settings or min(study.samples) < 1 or len(set(names)) < len(names):
        raise ValueError("Give a setting, samples of at least 1, and each method a name of its own.")
    if any(setting.keys() != study.settings[0].keys() for setting in study.settings):
        raise ValueError(f"Every entry of settings must give the same keys, here {', '.join(study.settings[0])}.")
    _known("The design", [study.design], DESIGNS)
    _known("The measure", study.measures, [*MEASURES, "seconds"])
    _known("The fit", [method.get("fit") for method in study.methods], FITS)
    _known("The picture", study.pictures, PICTURES)
    _known("relative_to", [study.relative_to] if study.relative_to else [], names)
    for figure in study.figures:
        _known("The figure key", figure, ["x", "y", "log"])
        _known("A figure's x", [figure.get("x")], list(study.settings[0]))
        _known("A figure's y", [figure.get("y")], study.measures)
    shapes = _try_out(study)
    kept = [index for index, shape in enumerate(shapes) if not quick or shape == shapes[0]]
    return study._replace(settings=[study.settings[i] for i in kept], samples=[study.samples[i] for i in kept])
