"""Bring a series to the times and the units of a run."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from torchlocal.tables.errors import InputError
from torchlocal.tables.series import Series
from torchlocal.tables.table.grid import interpolate
from torchlocal.tables.table.table import Floats
from torchlocal.tables.units import FRAME, unit_factor

_DENSER = 1.5  # samples for each step of the run, from which on they are averaged
_FAR_LONGER = 30  # than the run: more likely another unit than a long recording


def resample(series: Series, times: ArrayLike, *, time_unit: str = "", unit: str = "") -> Series:
    """A measurement at the even `times` of a run, and in its units where both are known.

    A denser measurement is averaged over the step around each time, so that fast noise does not
    fold into the result; a sparser one is interpolated. Its clock is the run's if it covers the
    run, and otherwise its first row is taken as the start. One that is too short is refused.

    >>> fine = Series("fine.csv", np.arange(41.0), np.arange(41.0), 1.0, time_unit="ms")
    >>> resample(fine, [0.0, 0.02, 0.04], time_unit="s").values.round(9) + 0
    array([ 0., 20., 40.])
    """
    times = np.asarray(times, dtype=float)
    if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all():
        raise ValueError(f"times has the shape {times.shape}; give two or more rising times.")
    dt, notes = float(times[-1] - times[0]) / (len(times) - 1), list(series.notes)
    values = series.values * _factor(series, "values", series.unit, unit, notes)
    if series.times is None or (series.time_unit == FRAME and time_unit != FRAME):
        if len(values) != len(times):
            problem = (
                f"it has {len(values)} rows without times, and the run has {len(times)}; "
                "give the step with --dt S, or a time column with --time COL."
            )
            raise InputError(series.source, problem)
        notes.append("Took one row for each time of the run.")
    else:
        factor = _factor(series, "times", series.time_unit, time_unit, notes)
        is_unit_sure = bool(series.time_unit and time_unit)
        known = _aligned(series.source, series.times * factor, times, is_unit_sure, notes)
        series = replace(series, began=float(series.times[0] - known[0] / factor))
        values = _at(times - times[0], known, values, notes)
    series = replace(series, unit=unit or series.unit, time_unit=time_unit or series.time_unit)
    return replace(series, values=values, times=times, dt=dt, notes=tuple(notes), over_range=None)


def stretch(series: Series, rows: int) -> Floats:
    """`rows` rows from the first point to the last: even in time, or in distance if it has none.

    >>> corner = Series("path.csv", np.array([[0.0, 0.0], [2.0, 0.0], [2.0, 1.0]]))
    >>> stretch(corner, 4).tolist()
    [[0.0, 0.0], [1.0, 0.0], [2.0, 0.0], [2.0, 1.0]]
    """
    values, progress = series.values, series.times
    if progress is None:
        legs = np.linalg.norm(np.diff(values, axis=0).reshape(len(values) - 1, -1), axis=1)
        if not legs.any():
            return np.repeat(values[:1], rows, axis=0)
        progress, distinct = np.unique(np.append(0, legs.cumsum()), return_index=True)
        values = values[distinct]
    return interpolate(np.linspace(progress[0], progress[-1], rows), progress, values)


def _factor(series: Series, what: str, source: str, target: str, notes: list[str]) -> float:
    if not source or not target:
        return 1.0
    factor = unit_factor(source, target)
    if factor is None:
        problem = f"its {what} are in {source}, and those of the run in {target}; convert them."
        raise InputError(series.source, problem)
    if factor != 1:
        notes.append(f"Converted the {what} from {source} to {target}.")
    return factor


def _aligned(source: str, known: Floats, times: Floats, is_sure: bool, notes: list[str]) -> Floats:
    """The `known` times of a measurement, counted from the start of the run."""
    duration, length = times[-1] - times[0], known[-1] - known[0]
    # A recording may stop one sample early; the last value is then held.
    step = max(length / (len(known) - 1), duration / (len(times) - 1))
    slack = min(1.001 * step, 0.1 * duration)
    if length < duration - slack or (length > _FAR_LONGER * duration and not is_sure):
        remedy = "record the whole run" if length < duration else "cut it to the run"
        problem = (
            f"it lasts {length:g} and the run {duration:g}; {remedy}, "
            "or state the unit in the header, as in 'time (ms)'."
        )
        raise InputError(source, problem)
    if known[0] <= times[0] + slack and known[-1] >= times[-1] - slack:
        elapsed: Floats = known - times[0]
    else:
        notes.append(f"Took its first time, {known[0]:g}, as the start of the run.")
        elapsed = known - known[0]
    excess = elapsed[-1] - duration, -elapsed[0]
    for side, beyond in zip(("after", "before"), excess, strict=True):
        if beyond > slack:
            notes.append(f"Left out the {beyond:g} time units {side} the run.")
    if (short := -min(excess)) > 0.01 * slack:
        notes.append(f"Held the outermost value for {short:g}, to cover the run.")
    return elapsed


def _at(times: Floats, known: Floats, values: Floats, notes: list[str]) -> Floats:
    dt, step = times[-1] / (len(times) - 1), (known[-1] - known[0]) / (len(known) - 1)
    if dt >= _DENSER * step:
        notes.append(f"Averaged steps of {step:g} over those of the run, {dt:g}.")
        flat = _averaged(times, dt, known, values.reshape(len(values), -1))
        return flat.reshape(-1, *values.shape[1:])
    if len(known) == len(times) and np.abs(known - times).max() <= 1e-3 * dt:
        return values
    if abs(step - dt) > 1e-6 * dt:
        notes.append(f"Interpolated from steps of {step:g} to those of the run, {dt:g}.")
    return interpolate(times, known, values)


def _averaged(times: Floats, dt: float, known: Floats, values: Floats) -> Floats:
    """The mean of the polygon through `values` `(rows, columns)` over `dt` around each time."""
    offset = values[0]  # keeps the running integral small
    heights = values - offset
    strips = np.diff(known)[:, None] * (heights[1:] + heights[:-1]) / 2
    areas = np.concatenate([np.zeros_like(strips[:1]), strips.cumsum(axis=0)])
    edges = np.clip(np.append(times - dt / 2, times[-1] + dt / 2), known[0], known[-1])
    left = np.searchsorted(known, edges, side="right") - 1
    partial = (edges - known[left])[:, None] * (heights[left] + interpolate(edges, known, heights))
    widths = np.diff(edges)
    inside = widths > 0
    means = np.diff(areas[left] + partial / 2, axis=0)[inside] / widths[inside, None]
    centres = (edges[:-1] + widths / 2)[inside]
    # A window that an end cuts short is off centre: follow the trend from there to its time.
    result = interpolate(times, centres, means)
    for end, inner in ((0, 1), (-1, -2)):
        slope = (means[end] - means[inner]) / (centres[end] - centres[inner])
        result[end] = means[end] + slope * (times[end] - centres[end])
    result += offset
    return np.clip(result, values.min(axis=0), values.max(axis=0), out=result)
