"""A task: a target in the units of its file, and the model that is to follow it."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import torch
from torch import Tensor

from systems import System
from torchlocal import tables
from torchlocal.control.choose import optimizer_for
from torchlocal.control.composed import ComposedRule
from torchlocal.control.screening import Screened
from torchlocal.lab.labels import Labels
from torchlocal.numerics.smoothing import smooth
from torchlocal.tables import InputError, Series


class Work(NamedTuple):
    """The size of a trial: `steps` in turn, each on `breadth` values at once, and what it keeps."""

    breadth: int
    steps: int
    stored: int
    needs_triton: bool = False  # to be fast on a GPU


RULE_OPTIONS = ("bounds", "max_rate", "periodic")
FILMED = 32  # the most steps of a movie that are shown


@dataclass(eq=False)
class Task:
    """Base of the tasks. A subclass writes `model`, and `views` draws it.

    Attributes:
        values: the target as the file gives it, `(steps + 1, ...)`; in float64, but for a film.
        labels: the file's clock, names and units.
        settings: the model's options, as plain values.
    """

    values: Tensor
    labels: Labels
    settings: dict[str, Any]

    name: ClassVar[str]
    tolerance: ClassVar[float]
    patience: ClassVar[int] = 10
    has_model: ClassVar[bool] = True
    is_exact: ClassVar[bool] = False  # whether the model is inverted in one trial
    dtype: ClassVar[torch.dtype] = torch.float64
    protocol_file: ClassVar[str] = "protocol.npy"
    movie_file: ClassVar[str | None] = None
    projector_file: ClassVar[str | None] = None
    is_film: ClassVar[bool] = False  # trials are a camera's movies: large, and checked whole
    optimizer: ClassVar[Callable[..., ComposedRule]] = optimizer_for

    @staticmethod
    def read(path: str, columns: dict[str, Any], like: "Task | None" = None) -> Series:
        """The content of a target's file, or of a measurement for the task `like`."""
        if like is not None and not columns.get("channels"):
            columns = columns | {"width": like.values[0].numel(), "like": like.labels.names}
        return tables.read_matrix(path, **columns)

    @classmethod
    def plan(cls, series: Series, settings: dict[str, Any]) -> Self:
        """The task of following `series`."""
        return cls(torch.tensor(series.values), Labels.of(series, series.step()), settings)

    def model(self) -> System:
        """The system, with the protocol that learning starts from."""
        raise NotImplementedError

    @property
    def steps(self) -> int:
        return len(self.values) - 1

    @property
    def played_files(self) -> list[str]:
        """The forms in which each protocol is kept. The last is the one to play."""
        images = [self.projector_file] if self.is_film and self.projector_file else []
        return [self.protocol_file, *images]

    @property
    def film_stride(self) -> int:
        return math.ceil(self.steps / FILMED)

    @property
    def times(self) -> np.ndarray:
        return self.labels.start + self.labels.dt * np.arange(self.steps + 1)

    @functools.cached_property
    def target(self) -> Tensor:
        """The values after `--smooth`."""
        return smooth(self.values, (self.settings.get("smooth") or 0.0) / self.labels.dt)

    @functools.cached_property
    def wanted(self) -> Tensor:
        """The target, with NaN between each pair of times of `--free`."""
        target, slack = self.target, 1e-6 * self.labels.dt
        for begin, end in self.settings.get("free") or ():
            free = torch.from_numpy((begin + slack < self.times) & (self.times < end - slack))
            if not free.any():
                raise ValueError(
                    f"no row lies between the times {begin:g} and {end:g} of --free; give times "
                    f"from {self.times[0]:g} to {self.times[-1]:g}, in the file's unit."
                )
            target = target.index_fill(0, free.nonzero()[:, 0], math.nan)
        return target

    def work(self) -> Work:
        """By default, all rows are computed at once."""
        return Work(self.values.numel(), 1, 2 * self.values.numel())

    def rule(self, device: torch.device, first: Tensor | None = None, **more: Any) -> ComposedRule:
        """A new model on `device`, perhaps with a `first` protocol, and the rule that trains it."""
        limits = {name: self.settings[name] for name in RULE_OPTIONS if self.settings.get(name)}
        limits.setdefault("bounds", None if self.has_model else (-math.inf, math.inf))
        with attributed_to(self.labels.source), _default_dtype(self.dtype):
            system = self.model().to(device)
            if first is not None:
                system.protocol.detach().copy_(first)
            rule = type(self).optimizer(system, self.to_model(self.wanted), **limits, **more)
        system.protocol.detach().copy_(rule.project(system.protocol.detach()))
        return rule

    @property
    def protocol_unit(self) -> str:
        """Empty if it is not known, or if there is none."""
        return ""

    def screen(self, rule: ComposedRule, trial: Tensor, **context: Any) -> Screened | None:
        """What is wrong with the recording `trial`; `None` if it cannot be checked."""
        return None

    def to_model(self, rows: Tensor) -> Tensor:
        """`rows`, from the file's units to the model's."""
        return rows

    def align(self, series: Series) -> Series:
        """A measurement at the target's times and in its units."""
        labels = self.labels
        return tables.resample(series, self.times, time_unit=labels.time_unit, unit=labels.unit)

    def observe(self, rule: ComposedRule, measured: Tensor) -> None:
        cast(System, rule.system).observe(measured)

    def achieved(self, rule: ComposedRule) -> Tensor:
        """The trial that `rule` holds, in the form and units of `target`."""
        trial: Tensor = rule.cleaned.cpu()
        return trial

    def uncorrected(self, rule: ComposedRule) -> Tensor:
        """What the model does without learning, given a `rule` that holds its first trial."""
        return self.achieved(rule)

    def row_errors(self, rows: Tensor, stride: int = 1) -> Tensor:
        """The rms error of each of `rows`, which are every `stride`-th row of a trial."""
        return (rows - self.wanted[::stride]).reshape(len(rows), -1).square().mean(1).sqrt()

    def error(self, rule: ComposedRule) -> float:
        """The rms error of the trial that `rule` holds, in the file's unit."""
        return math.sqrt(self.row_errors(self.achieved(rule)).square().nanmean())

    def notes(self) -> list[str]:
        """Sentences on what was chosen for the user."""
        return []

    def problems(self, rule: ComposedRule) -> list[str]:
        """What the user should know about the trial that `rule` holds."""
        return []

    def muted(self) -> AbstractContextManager[None]:
        """Silences those warnings of the rule that `problems` repeats if they still hold."""
        return nullcontext()

    def write_protocol(self, path: Path, protocol: Tensor) -> None:
        with path.open("wb") as file:
            np.save(file, protocol.numpy())

    def write_for_projector(self, path: Path, protocol: Tensor) -> None:
        """Write `protocol` as images, if the task has a `projector_file`."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return own | {"labels": asdict(self.labels)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return replace(cls(**state), labels=Labels(**state["labels"]))

    def same_as(self, other: "Task") -> bool:
        """Whether both would learn the same protocol."""
        ours, theirs = ((t.name, t.settings, t.labels.start) for t in (self, other))
        is_in_step = math.isclose(self.labels.dt, other.labels.dt, rel_tol=1e-14)
        is_equal = np.array_equal(self.values, other.values, equal_nan=True)
        return ours == theirs and is_in_step and is_equal


@contextmanager
def attributed_to(source: str) -> Iterator[None]:
    """Name the file in the error of a system or rule that refuses its content."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, FloatingPointError) as error:
        raise InputError(source, str(error)) from None


@contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """Systems round their constants to the default dtype, so a later `.double()` is too late."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
