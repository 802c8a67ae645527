"""The finished fits of one method at one setting, kept in a file as they come so that a study can resume."""

import contextlib
import json
from pathlib import Path
from typing import NamedTuple

import jax


class Outcome(NamedTuple):
    status: str
    measures: dict[str, float]  # empty if it failed
    error: str | None = None  # what the method raised


class Ledger:
    """One line of JSON for each fit. A line that a crash cut short is ignored, so that fit is made again."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.outcomes = path, dict[int, Outcome]()
        for line in path.read_bytes().splitlines() if path is not None and path.exists() else []:
            with contextlib.suppress(ValueError, TypeError):
                number, *fields = json.loads(line)
                self.outcomes[number] = Outcome(*fields)

    def add(self, outcomes: dict[int, Outcome]) -> None:
        self.outcomes |= outcomes
        if self.path is not None and jax.process_index() == 0:
            with self.path.open("a", encoding="utf-8") as file:  # each line begins afresh, after any that was cut
                file.write("".join(f"\n{json.dumps([number, *outcome])}" for number, outcome in outcomes.items()))
