"""The cleaner on whole tables, text and all: those with natural errors, and panels."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

import cellgmm_jax as cg
from experiments import natural_tables, panel_tables


def natural_rows(names: Sequence[str]) -> Iterator[dict[str, Any]]:
    for name in names:
        source = natural_tables.TABLES[name]
        frame, wrong = source.make()
        model = cg.CellCleaner().fit(frame)
        yield {
            "table": name,
            "size": f"{len(frame):,} × {frame.shape[1]}",
            "known errors": int(wrong.sum()),
            "repaired": int((model.flagged_ & wrong).sum()),
            "other repairs": int((model.flagged_ & ~wrong).sum()),
            "doubtful": int(model.doubtful_.sum()),
            "credit": source.credit,
        }


def panel_rows(names: Sequence[str], seeds: Sequence[int]) -> list[dict[str, Any]]:
    """With the subject and order, and with each row judged alone; then the means."""
    rows = []
    for name in names:
        together = panel_tables.scores(name, seeds, lambda frame, **keys: cg.CellCleaner(**keys).fit(frame))
        alone = panel_tables.scores(name, seeds, lambda frame, **_: cg.CellCleaner().fit(frame))
        both = together | {f"{measure}, rows alone": score for measure, score in alone.items()}
        rows.append({"table": name} | both | {"credit": panel_tables.TABLES[name].credit})
    return [*rows, {"table": "mean"} | pd.DataFrame(rows).mean(numeric_only=True).to_dict() | {"credit": ""}]
