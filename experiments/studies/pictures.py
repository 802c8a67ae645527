"""Pictures of the real data sets."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import cellgmm_jax as cg
from cellgmm_jax import plots
from experiments.designs import read_data, top_gear_table


def carina(folder: Path) -> None:
    clean, x = np.split(read_data("carina.csv").to_numpy(), 2, axis=1)
    panels = {"original": clean, "contaminated": x} | {
        f"imputed, {g} clusters": cg.CellGMM(g).fit(x).imputed_ for g in (2, 5)
    }
    figure = Figure((9, 5.8), layout="constrained")
    for ax, (title, pixels) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        ax.imshow(pixels.clip(0, 1).reshape(60, 35, 3).swapaxes(0, 1))
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(folder / "carina.png", dpi=80)


def top_gear(folder: Path) -> None:
    models = {
        "penalized cellGMM": cg.CellGMM(4, method="penalized", standardize=True),
        "cellMCD": cg.CellMCD(),
        "RobGMM": cg.RobGMM(4),
    }
    figure = Figure((18, 7), layout="constrained")
    for ax, (title, model) in zip(figure.subplots(1, 3), models.items(), strict=True):
        plots.cell_map(model.fit(top_gear_table()), max_rows=30, ax=ax).set_title(title)
    figure.savefig(folder / "cell_maps.png", dpi=80)

    cars = read_data("topgear_full.csv")
    cleaner = cg.CellCleaner().fit(cars.set_index(cars.Maker + " " + cars.Model))
    figure = Figure((10, 5), layout="constrained")
    plots.cell_map(cleaner, max_rows=int((cleaner.flagged_ | cleaner.doubtful_).any(1).sum()), ax=figure.subplots())
    figure.savefig(folder / "cleaner.png", dpi=80)


PICTURES = {"carina": carina, "top_gear": top_gear}
