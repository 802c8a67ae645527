"""Tables as Markdown."""

from typing import Any

import pandas as pd


def _text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if value != value else f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(_text, row))} |" for row in rows)
