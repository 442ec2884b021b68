"""Tasks with a few controls and channels over time, whose protocol is a table."""

import functools
import math
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchlocal.core import progress
from torchlocal.core.text import amount
from torchlocal.lab.options import WAVEFORM
from torchlocal.lab.tasks.base import Task
from torchlocal.rules.composed import ComposedRule
from torchlocal.rules.screening import Screened
from torchlocal.rules.smoothing import LONG
from torchlocal.tables import Series

ROWS_PER_WRITE = 20_000


class Traces(Task):
    """A subclass also writes `control_names`."""

    protocol_file = "protocol.csv"

    @classmethod
    def plan(cls, series: Series, settings: dict[str, Any]) -> Self:
        given = {name: value for name, value in settings.items() if value or name not in WAVEFORM}
        return super().plan(series, given)

    def rule_options(self) -> dict[str, Any]:
        own = {
            name: self.settings[name] for name in self.settings.keys() & {"max_rate", "periodic"}
        }
        return super().rule_options() | own

    def notes(self) -> list[str]:
        period = amount(self.steps * self.labels.dt, self.labels.time_unit)
        return [f"One period lasts {period}, from the first row to the last."] * (
            "periodic" in self.settings
        )

    def control_names(self) -> list[str]:
        """The headings of the protocol's columns."""
        raise NotImplementedError

    def screen(self, rule: ComposedRule, trial: Tensor, **context: Any) -> Screened | None:
        return next(iter(rule.screen(trial, **context)), None)

    def write_protocol(self, path: Path, protocol: Tensor) -> None:
        table = np.column_stack([self.times[:-1], protocol.numpy()])
        pieces = np.split(table, range(ROWS_PER_WRITE, len(table), ROWS_PER_WRITE))
        text = _in_fixed_width if len(table) > LONG else _in_shortest_form
        with path.open("wb") as file:
            file.write(",".join(["time", *self.control_names()]).encode() + b"\n")
            for rows in progress.over(pieces, len(pieces), "Writing the protocol"):
                file.write(text(rows))


def _in_shortest_form(rows: np.ndarray) -> bytes:
    line = ",".join(["%.15g"] * rows.shape[1]) + "\n"
    return (line * len(rows) % tuple(rows.ravel().tolist())).encode()


def _in_fixed_width(rows: np.ndarray) -> bytes:
    """Fifteen digits of each column's largest value, looked up in fives: ten times as fast."""
    parts = []
    for column, end in zip(rows.T, "," * (rows.shape[1] - 1) + "\n", strict=True):
        power = math.floor(math.log10(abs(column).max() * (1 + 1e-14) or 1))
        digits = (abs(column) * 10.0 ** (14 - power)).round().astype(np.int64)
        fives = [digits // 10**10, digits // 10**5 % 10**5, digits % 10**5]
        figures = _fives().take(np.stack(fives, 1)).view(np.uint8)
        sign = np.where(column < 0, ord("-"), ord("0"))
        point, tail = (power + 1, end) if 0 <= power < 14 else (1, f"e{power}{end}")
        marks = (np.broadcast_to(list(x.encode()), (len(rows), len(x))) for x in (".", tail))
        parts += [sign[:, None], figures[:, :point], next(marks), figures[:, point:], next(marks)]
    return np.concatenate(parts, 1, dtype=np.uint8, casting="unsafe").tobytes()


@functools.cache
def _fives() -> np.ndarray:
    return np.array([b"%05d" % number for number in range(10**5)])
