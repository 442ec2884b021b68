"""The measured files of one `refine`: read, checked, brought to the target's form and averaged."""

import dataclasses
import math
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchlocal.core import checks
from torchlocal.core.text import one_line
from torchlocal.lab.fingerprint import Fingerprint
from torchlocal.lab.options import ALL_COLUMNS, COLUMNS
from torchlocal.lab.record import Measurement
from torchlocal.lab.tasks import Task
from torchlocal.lab.tasks.base import is_stand_in
from torchlocal.tables import InputError, Series

Source = str | os.PathLike[str] | ArrayLike
ARRAY = "the array"  # its name in messages
PLAUSIBLE_RATIO = 100.0  # of measured to wanted motion; the next SI prefix is 1000 away


@dataclasses.dataclass
class Repeats:
    """Measurements of one protocol: their files, what the reader said of them, and their mean."""

    paths: list[str]
    fingerprints: list[Fingerprint]
    notes: list[str]
    mean: Tensor
    warnings: list[str]

    def check_new(self, measurements: list[Measurement]) -> None:
        """Refuse a file that has been used before, or that is given twice."""
        known = [
            (old, f"which was measurement {number}", "play the new protocol and measure again")
            for number, measurement in enumerate(measurements, 1)
            for old in measurement.repeats
        ]
        for path, new in zip(self.paths, self.fingerprints, strict=True):
            for old, when, remedy in known:
                if old.matches(new):
                    problem = f"it holds the same measurement as {old.source}, {when}; {remedy}."
                    raise InputError(path, problem)
            known.append((new, "which is also given", "give each repeat once"))

    def are(self, measurement: Measurement) -> bool:
        return all(
            any(old.matches(new) for old in measurement.repeats) for new in self.fingerprints
        )


def read(task: Task, sources: Sequence[Source], options: dict[str, Any]) -> Repeats:
    """The files or arrays `sources`, as one trial of `task`."""
    columns, paths, fingerprints, trials = _columns(task, options), [], [], []
    notes: list[str] = []
    doubts: list[str] = []
    for source in sources:
        found = series(type(task), source, columns, like=task)
        found = dataclasses.replace(found, values=_in_order(found, task.labels.names))
        paths.append(found.source)
        fingerprints.append(Fingerprint.of(found))
        found = task.align(found)
        notes += [note for note in found.notes if note not in found.warnings]
        doubts += found.warnings
        trials.append(_as_trial(found, task, options["factor"]))
    if len(trials) > 1:
        notes.append(f"Averaged {len(trials)} repeats.")
    return Repeats(paths, fingerprints, notes, torch.stack(trials).nanmean(0), doubts)


def series(
    kind: type[Task], source: Source, columns: dict[str, Any], like: Task | None = None
) -> Series:
    """The content of a target, or of a measurement for the task `like`."""
    if isinstance(source, str | os.PathLike):
        return kind.read(os.fspath(source), columns, like)
    # An array is read as its .npy file would be, so that both follow the same rules.
    values = checks.tensor(ARRAY, source, torch.zeros((), dtype=torch.float64)).numpy()
    if like is not None and values.shape == like.values.shape and columns.get("time") is None:
        columns = columns | {"time": "none"}
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "array.npy"), values)
        try:
            return dataclasses.replace(kind.read(str(file), columns, like), source=ARRAY)
        except InputError as error:
            raise InputError(ARRAY, *error.args[1:]) from None


def _columns(task: Task, options: dict[str, Any]) -> dict[str, object]:
    given = {name: value for name in ALL_COLUMNS if (value := options[name]) is not None}
    for name in sorted(given.keys() - COLUMNS[task.name]):
        flags = ", ".join(f"--{flag}" for flag in COLUMNS[task.name])
        raise ValueError(f"--{name} does not apply to a {task.name} run; its files take {flags}.")
    return given


def _as_trial(series: Series, task: Task, factor: float | None) -> Tensor:
    given, wanted = series.values.shape[1:], tuple(task.values.shape[1:])
    if given not in (wanted, (math.prod(wanted),)):
        problem = (
            f"a row has shape {given}, but the target's has {wanted}; measure the same places."
        )
        raise InputError(series.source, problem)
    values = series.values.reshape(task.values.shape)
    if factor is None:
        _check_size(series.source, values, task.values.numpy())
    return torch.tensor(values * (1.0 if factor is None else factor))


def _in_order(series: Series, names: tuple[str, ...]) -> np.ndarray:
    """The values with their columns in the target's order, if both files name the same ones."""
    places = {one_line(name): column for column, name in enumerate(series.names)}
    named = not any(map(is_stand_in, places))
    if named and series.values.shape[1:] == (len(places),) and sorted(places) == sorted(names):
        return series.values[:, [places[name] for name in names]]
    return series.values


def _check_size(source: str, measured: np.ndarray, target: np.ndarray) -> None:
    """An unlabelled change of unit would otherwise send the apparatus far out of range."""
    moves, wanted = (np.nanmax(np.nanmax(v, 0) - np.nanmin(v, 0)) for v in (measured, target))
    if (
        wanted > 1e-9 * np.abs(target).max()
        and not 1 / PLAUSIBLE_RATIO < moves / wanted < PLAUSIBLE_RATIO
    ):
        raise InputError(
            source,
            f"it moves {moves / wanted:.2g} times as far as the target, as if in another unit or "
            "from another column; give --factor to convert it, or --factor 1 if it is right.",
        )
