"""`learn field`: the light that makes a material follow a movie, with no model."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from systems import BlackBox
from systems._checks import fits_in_memory
from torchlocal.control.field.rule import FieldRule
from torchlocal.control.field.screen import bad_pixels
from torchlocal.lab.errors import TooLarge
from torchlocal.lab.labels import Labels
from torchlocal.lab.tasks import camera, projector
from torchlocal.lab.tasks.base import Task
from torchlocal.tables import InputError, Series, unit_factor
from torchlocal.tables.errors import counted
from torchlocal.tables.units import FRAME

# The peak of a `refine`, in copies of the movie and of the protocol, as measured at 100 × 256².
MOVIES, PROTOCOLS = 30, 20
MOST_MISSING = 0.3  # of a recording; a rule of thumb


class FieldTask(Task):
    """Among the settings are the target's `bits`, and the range of `greys` of the projector."""

    name = "field"
    tolerance = 0.0
    has_model = False
    dtype = torch.float32
    movie_file = "result.gif"
    projector_file = "protocol.tif"
    is_film = True
    optimizer = FieldRule

    @staticmethod
    def read(path: str, columns: dict[str, Any], like: Task | None = None) -> Series:
        return camera.read(path, columns, like.values[0].numel() if like else None)

    @classmethod
    def plan(cls, series: Any, settings: dict[str, Any]) -> Self:
        frames, steps = series.values, settings["steps"]
        if len(frames) == 1 and not steps:
            problem = (
                "it holds one image; to reach and hold it, give the trial's length as --steps N."
            )
            raise InputError(series.source, problem)
        if steps and len(frames) not in (1, steps + 1):
            problem = f"it has {len(frames)} frames, which set the steps; leave --steps out."
            raise InputError(series.source, problem)
        if len(frames) == 1:
            fits_in_memory(f"A movie of {steps} steps", MOVIES * steps * frames.size, "give fewer")
            frames = frames.repeat(steps + 1, 0)
        if not series.values.any():
            raise InputError(series.source, "it is black; give what the camera should see.")
        if (share := series.saturated) > camera.MOST_SATURATED:
            warnings.warn(
                f"{series.source}: {share:.0%} of it is saturated, where the camera cannot see an "
                "error; make the target dimmer.",
                stacklevel=1,
            )
        bounds = settings["bounds"]
        greys = bounds if bounds and all(map(math.isfinite, bounds)) else None
        if greys:  # refuses a --max-step that they cannot show
            projector.in_whole_levels(greys, bounds, settings["max_step"])
        settings = settings | {"bits": series.bits, "greys": greys}
        return cls(torch.from_numpy(frames), Labels.of(series, series.dt), settings)

    def model(self) -> BlackBox:
        controls, pixels = tuple(self.settings["controls"]), tuple(self.values.shape[1:])
        what = f"Learning {self.steps} frames of {_size(controls)} controls from {_size(pixels)}"
        remedy = "give fewer --controls, or bin or crop the movie"
        values = MOVIES * self.values.numel() + PROTOCOLS * self.steps * math.prod(controls)
        fits_in_memory(f"{what} pixels", values, remedy)
        return BlackBox(self.steps, self.labels.dt, controls, pixels)

    def align(self, series: Any) -> Series:
        """Nothing is resampled. A black frame in a movie with a background is a lost one."""
        frames, source, labels = series.values, series.source, self.labels
        if frames.shape[1:] != (pixels := self.values.shape[1:]):
            sizes = f"{_size(frames.shape[1:])} pixels, and the target {_size(pixels)}"
            raise InputError(source, f"it has {sizes}; use the same crop and binning.")
        if len(frames) != len(self.values):
            raise InputError(
                source,
                f"it has {counted(len(frames), 'frame')}, and the target {len(self.values)}; "
                f"record one before the light, and one after each of the {self.steps} images.",
            )
        step = series.step() * (unit_factor(series.time_unit, labels.time_unit) or 1.0)
        if FRAME not in (series.time_unit, labels.time_unit) and abs(step / labels.dt - 1) > 0.01:
            steps = f"{step:g} {labels.time_unit} apart, and the target's {labels.dt:g}"
            raise InputError(source, f"its frames are {steps}; record it so, or correct --dt.")
        lost = ~frames.any((1, 2)) & (np.mean(frames[0] > 0) > 0.5)
        frames = np.where(lost[:, None, None], np.nan, frames)
        if (share := np.isnan(frames[~self.values.isnan().numpy()]).mean()) > MOST_MISSING:
            raise InputError(source, f"{share:.0%} of it is NaN or black; record it again.")
        if np.array_equal(frames, self.values.numpy(), equal_nan=True):
            raise InputError(source, "it is the target itself; give what the camera saw.")
        black = counted(int(lost.sum()), "black frame")
        doubts = [f"{source}: left out {black}."] if lost.any() else []
        bad = bad_pixels(torch.from_numpy(frames)[None], self.values[None])[0].numpy()
        if bad.any():
            frames[:, bad] = np.nan
            count, (row, column) = counted(int(bad.sum()), "pixel"), np.argwhere(bad)[0]
            doubts.append(
                f"{source}: left out {count} unlike their neighbours, as if stuck or counting; "
                f"the first is in row {row}, column {column}."
            )
        if (share := series.saturated - bad.mean()) > 0:
            doubts.append(f"{source}: {100 * share:.2g}% of its values are saturated.")
        aligned: Series = replace(series, values=frames, warnings=tuple(doubts))
        return aligned

    def fault(
        self,
        rule: Any,
        movie: Any,
        trial: Tensor,
        last: Tensor | None,
        is_probe: bool,
        is_converted: bool,
    ) -> str | None:
        """Why the `trial` from the file `movie` should not be learned from, if so."""
        bits = self.settings["bits"]
        if bits and movie.bits not in (0, bits) and not is_converted:
            return (
                f"it has {movie.bits} bits a pixel, and the target {bits}; save both alike, or "
                "give --factor to convert its grey levels to the target's"
            )
        if (share := movie.saturated) > camera.MOST_SATURATED:
            return TooLarge(
                f"{share:.0%} of it is saturated; shorten the exposure or lower the --bounds"
            )
        if slip := rule.screener.slip(rule.memory.get("screen"), trial.to(rule.target)):
            return f"{slip}; record it again"
        return camera.fault(trial, self.target, last, is_probe)

    def problems(self, rule: Any) -> list[str]:
        return list(rule.notes)

    def row_errors(self, rows: Tensor, stride: int = 1) -> Tensor:
        return (rows - self.target[::stride]).double().square().nanmean((1, 2)).sqrt()

    def error(self, rule: Any) -> float:
        return math.sqrt((self.achieved(rule) - self.target).double().square().nanmean())

    def notes(self) -> list[str]:
        read = f"The target has {len(self.values)} frames of {_size(self.values.shape[1:])} pixels."
        if greys := self.settings["greys"]:
            black, step = projector.levels(*greys)
            return [read, f"In protocol.tif, grey level g stands for {black:g} + {step:g} · g."]
        return [
            read,
            "With no finite --bounds, protocol.tif holds 32-bit values in place of grey levels.",
        ]

    def write_for_projector(self, path: Path, protocol: Tensor) -> None:
        projector.write_light(path, protocol.numpy(), self.labels, self.settings)


def _size(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))
