"""`learn defect`: the activity movie that steers one defect of a pair along a path."""

import math
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from systems import ActiveNematic
from torchlocal import tables
from torchlocal.control.screening import Expectation, Recording, Screened, find_faults
from torchlocal.lab.labels import Labels
from torchlocal.lab.options import IMAGES, as_flag
from torchlocal.lab.tasks import microscope, placement, projector
from torchlocal.lab.tasks.base import Task, Work, attributed_to
from torchlocal.tables import InputError, Series
from torchlocal.tables.formats.movies import holds_images
from torchlocal.tables.table.names import in_order

SUBSTEPS = 25
IN_MODEL_UNITS = "(Places are in cells, and times in the model's units: --steps gives more time.)"
LONGEST_BRIDGE = 2.5  # samples or rows: one lost sample is interpolated, and two stay a gap


@dataclass(frozen=True, eq=False)
class Scene(Series):
    """A path, and the measured director in which it starts."""

    director: microscope.Director | None = None


@dataclass(eq=False)
class DefectTask(Task):
    """The path is in the file's units and on its clock, however long the model takes over it.

    Attributes:
        initial: the field at time 0, if it comes from a measured frame.
    """

    initial: Tensor | None = None

    name = "defect"
    tolerance = 1e-6
    patience = 15
    dtype = torch.float32
    movie_file = "result.gif"
    projector_file = "protocol.tif"

    @staticmethod
    def read(path: str, columns: dict[str, Any], like: Task | None = None) -> Series:
        given = {name: value for name, value in columns.items() if value is not None}
        frame = given.pop("frame", None)
        camera = {name: given.pop(name) for name in IMAGES if name in given}
        if holds_images(path):
            if like is None:
                raise InputError(path, "it is an image; give the path first, and this as --frame.")
            if projector.is_our_stack(path):
                raise InputError(path, "it is an activity to play; give what the microscope saw.")
            return microscope.track(path, like, camera, given)
        if camera and frame is None:
            flag = as_flag(next(iter(camera)))
            raise InputError(path, f"{flag} is for a TIFF image, and this is none; leave it out.")
        channel = given.pop("array") if frame and given.get("array", "").isdigit() else None
        series = tables.read_path(path, **given)
        if like is not None and not given.keys() & {"x", "y"}:
            order = in_order(path, like.labels.names, series.names)
            names = tuple(series.names[place] for place in order)
            series = replace(series, values=series.values[:, order], names=names)
        if frame is None:
            return series
        director = microscope.first_frame(frame, series.unit, camera, channel)
        series = replace(series, notes=series.notes + director.notes)
        return Scene(**vars(series), director=director)

    @classmethod
    def plan(cls, series: Series, settings: dict[str, Any]) -> Self:
        with attributed_to(series.source):
            if isinstance(series, Scene) and series.director:
                settings, initial = placement.around_frame(series, series.director, settings)
            else:
                settings, initial = placement.complete(series, settings), None
        steps, times = settings["steps"], series.times
        dt = SUBSTEPS if times is None else (times[-1] - times[0]) / steps
        path = torch.tensor(tables.stretch(series, steps + 1))
        return cls(path, Labels.of(series, dt), settings, initial)

    def work(self) -> Work:
        cells = math.prod(self.settings["grid"])
        return Work(cells, self.steps * SUBSTEPS, 4 * cells * self.steps, needs_triton=True)

    def model(self) -> ActiveNematic:
        field = placement.relaxed_pair(self.settings) if self.initial is None else self.initial
        return ActiveNematic(field, self.steps, SUBSTEPS)

    def write_for_projector(self, path: Path, protocol: Tensor) -> None:
        projector.write_activity(path, protocol.numpy(), self.labels, self.settings)

    def to_model(self, rows: Tensor) -> Tensor:
        cells: Tensor = (rows - rows.new_tensor(self.settings["origin"])) * self.settings["scale"]
        return cells

    def from_model(self, cells: Tensor) -> Tensor:
        rows: Tensor = cells.cpu().double() / self.settings["scale"]
        return rows + rows.new_tensor(self.settings["origin"])

    def align(self, series: Series) -> Series:
        """As for any task, but NaN where the tracker had lost the defect."""
        factor = tables.unit_factor(series.time_unit, self.labels.time_unit)
        if series.times is None or (factor is None and series.time_unit == "frame"):
            return super().align(series)
        times, known = self.times, series.times * (factor or 1.0)
        if not known[0] - self.labels.dt <= times[0] < known[-1]:
            known = known - known[0] + times[0]
        seen = _covered(times, known)
        if seen.sum() < 3:
            return super().align(series)
        until = seen.nonzero()[0][-1] + 1
        part = replace(series, times=known / (factor or 1.0))
        units = {"time_unit": self.labels.time_unit, "unit": self.labels.unit}
        part = tables.resample(part, times[:until], **units)
        values = np.full((len(times), 2), np.nan)
        values[seen] = part.values[seen[:until]]
        lost = f"The track has no position at {(~seen).sum()} of the run's {len(times)} times."
        return replace(part, values=values, notes=(*part.notes, *[lost] * (not seen.all())))

    def screen(self, rule: Any, trial: Tensor, **context: Any) -> Screened:
        path, track = self.target.numpy().T, trial.numpy().T
        # The origin is judged against the path's whole extent, and against a few cells at least.
        extent = max(np.ptp(path, axis=1).max(), 6 / self.settings["scale"])
        expected = Expectation(path, np.full(2, np.inf), span=extent)
        return find_faults(Recording(track), path, path[None, :0], expected)

    def observe(self, rule: Any, measured: Tensor) -> None:
        rule.observe(self.to_model(measured))

    def achieved(self, rule: Any) -> Tensor:
        return self.from_model(rule.positions[:, 0])

    def row_errors(self, rows: Tensor, stride: int = 1) -> Tensor:
        """The distance from the target in each row; NaN where the defect is gone."""
        distance: Tensor = (rows - self.target[::stride]).norm(dim=1)
        return distance

    def notes(self) -> list[str]:
        settings, unit = self.settings, self.labels.unit or "unit of the file"
        (ny, nx), partner = settings["grid"], settings["partner"]
        others = (
            "its partner starts at ({:.4g}, {:.4g})".format(*partner)
            if self.initial is None
            else "the field starts as in the frame"
        )
        return [
            f"Steering a {settings['charge']:+g} defect for {self.steps} steps on {ny} by {nx} "
            f"cells, {settings['scale']:g} per {unit}; {others}."
        ]

    def problems(self, rule: Any) -> list[str]:
        report = rule.report()
        return [f"{report} {IN_MODEL_UNITS}"] if report else []

    def muted(self) -> AbstractContextManager[None]:
        return warnings.catch_warnings(action="ignore", category=UserWarning)


def _covered(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Which of `times` lie on one of the `known` times, or in a short gap between two."""
    dt = times[1] - times[0]
    after = np.searchsorted(known, times).clip(1, len(known) - 1)
    left, right = known[after - 1], known[after]
    short = right - left <= LONGEST_BRIDGE * max(np.median(np.diff(known)), dt)
    close = np.minimum(abs(times - left), abs(times - right)) <= dt / 2
    covered: np.ndarray = close | (short & (left <= times) & (times <= right))
    return covered
