"""The record of a run: all that its checkpoint holds, and from which all other files are made."""

import json
import math
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torchlocal.control.composed import ComposedRule
from torchlocal.core.history import History
from torchlocal.lab.fingerprint import Fingerprint
from torchlocal.lab.tasks import TASKS, Task
from torchlocal.training import checkpoint
from torchlocal.training.checkpoint import CheckpointError

SKETCHED, SKETCHED_ROWS = 200_000, 10_000  # values and rows that are kept of a trial, to draw it
_PLAIN = ("model_errors", "protocols", "measured", "best", "sketches", "withdrawn")


@dataclass
class Measurement:
    """One trial on the apparatus: its repeats, its first row, its rms error and the verdict.

    `verdict` and `cause` say why an error was left after it, and `probe` whether the protocol
    that followed is one. `noise` is the noise floor.
    """

    repeats: list[Fingerprint]
    start: Tensor
    error: float
    backed_off: bool
    verdict: str = ""
    cause: str = ""
    probe: bool = False
    noise: float | None = None


@dataclass
class Record:
    """A task, and what has been learned about it.

    Attributes:
        task: the target and the model.
        history: the trials of the model, then those of the apparatus.
        model_errors: the model's rms error before learning and under protocol 0.
        protocols: every protocol so far; none until `learn` has finished. Of films, all but the
            best and the last two are empty, and only the folder's archive has them.
        measurements: number `n` is the apparatus's answer to protocol `n`.
        measured: the latest of them, at the target's times and in its units.
        best: the number of the protocol that the rule holds to be the best, if it has said.
        sketches: the first and the best trial, for the picture, by the number of the measurement
            counted from 1; 0 is the model before learning.
        withdrawn: a protocol whose answer was too large, and how to know that answer again.
    """

    task: Task
    history: History = field(default_factory=History)
    model_errors: list[float] = field(default_factory=list)
    protocols: list[Tensor] = field(default_factory=list)
    measurements: list[Measurement] = field(default_factory=list)
    measured: Tensor | None = None
    best: int | None = None
    sketches: dict[int, Tensor] = field(default_factory=dict)
    withdrawn: dict[str, Any] | None = None

    @property
    def model_trials(self) -> int:
        """The number of updates that `learn` made."""
        return self.history.trials - len(self.measurements)

    @property
    def best_measured(self) -> int:
        """The number of the protocol with the least error on the apparatus."""
        errors = [measurement.error for measurement in self.measurements]
        # After drift, or with channels of unlike size, the rule knows better than the error.
        return errors.index(min(errors)) if self.best is None else self.best

    @property
    def stride(self) -> int:
        """The rows of a trial for each row of its sketch."""
        if self.task.is_film:
            return self.task.film_stride
        values, steps = self.task.values.numel(), self.task.steps
        return min(math.ceil(max(values / SKETCHED, steps / SKETCHED_ROWS)), steps)

    def sketch(self, trial: Tensor) -> None:
        """Keep the latest `trial` if it is the first or the best, and drop the others."""
        latest = len(self.measurements)
        wanted = {1, self.best_measured + 1} if latest else {0}
        sketches = self.sketches | {latest: trial[:: self.stride].clone()}
        self.sketches = {number: rows for number, rows in sketches.items() if number in wanted}

    def keep_protocol(self, rule: ComposedRule) -> None:
        self.protocols.append(rule.system.protocol.detach().to("cpu", copy=True))
        for number in range(len(self.protocols) - 2) if self.task.is_film else ():
            if number != self.best_measured:
                self.protocols[number] = torch.empty(0)

    def extras(self) -> dict[str, Any]:
        """What a run adds to a checkpoint."""
        state = {name: getattr(self, name) for name in _PLAIN}
        rows = [vars(one) | {"repeats": list(map(vars, one.repeats))} for one in self.measurements]
        state["measurements"] = _packed(rows)
        if not self.task.is_film and self.task.values.numel() < checkpoint.LARGE:
            state["protocols"] = _packed(self.protocols)
        return {"run": {"system": self.task.name, "task": self.task.state(), **state}}

    @classmethod
    def from_checkpoint(cls, saved: dict[str, Any], path: Path) -> Self:
        state = saved["extras"].get("run")
        if not isinstance(state, dict) or state.get("system") not in TASKS:
            raise CheckpointError(
                f"{path} was not written by 'torchlocal learn' of this version; go on with it in "
                "Python, or give the folder of a run."
            )
        history = History()
        history.load_state_dict(saved["history"])
        measurements = [
            Measurement(**entry | {"repeats": [Fingerprint(**one) for one in entry["repeats"]]})
            for entry in _unpacked(state["measurements"])
        ]
        state = state | {"protocols": _unpacked(state["protocols"])}
        task = TASKS[state["system"]].from_state(state["task"])
        return cls(
            task, history, measurements=measurements, **{n: state[n] for n in _PLAIN if n in state}
        )

    def restore(self, saved: dict[str, Any], device: torch.device) -> ComposedRule:
        """The rule as it was saved, with the latest protocol and no trial."""
        rule = self.task.rule(device)
        checkpoint.restore(saved, rule.system, rule)
        rule.system.protocol.detach().copy_(self.protocols[-1])
        rule.system.trajectory = None
        rule.trusting = True  # each file is screened before the repeats are averaged
        return rule


def _packed(items: list[Any]) -> Any:
    """Like `items` as a few long columns, since a safe load spends its time on each object."""
    kinds = {type(item) for item in items}
    if kinds == {dict}:
        return {"fields": {name: _packed([item[name] for item in items]) for name in items[0]}}
    if kinds == {list}:
        return {"counts": _packed([*map(len, items)]), "joined": _packed([*chain(*items)])}
    if kinds == {Tensor} and len({(item.shape, item.dtype) for item in items}) == 1:
        return torch.stack(items)
    if items and kinds <= {bool, int, float, str, type(None)}:
        return {"json": torch.frombuffer(bytearray(json.dumps(items).encode()), dtype=torch.uint8)}
    return items


def _unpacked(packed: Any) -> list[Any]:
    match packed:
        case {"fields": columns}:
            rows = zip(*map(_unpacked, columns.values()), strict=True)
            return [dict(zip(columns, row, strict=True)) for row in rows]
        case {"counts": counts, "joined": joined}:
            items = iter(_unpacked(joined))
            return [list(islice(items, count)) for count in _unpacked(counts)]
        case {"json": text}:
            return list(json.loads(text.numpy().tobytes()))
    return list(packed)
