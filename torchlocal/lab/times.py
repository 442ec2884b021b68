"""Times that are given in flags, on the clock of a file."""

from dataclasses import replace

import numpy as np

from torchlocal.lab.options import seconds
from torchlocal.tables import InputError, Series, unit_factor

LEAST_COVERED = 0.75  # of the protocol, by a recording that starts late


def in_unit(name: str, time: float | str | None, unit: str) -> float | None:
    """The value of the flag `name` in a file's time `unit`. With none, that is taken as seconds."""
    if not isinstance(time, str):
        return time
    given, factor = seconds(time), unit_factor("s", unit or "s")
    if given is None or factor is None:
        raise ValueError(
            f"--{name} is {time}, but the file counts time in {unit}; give --dt with a unit too, "
            f"or --{name} without one."
        )
    return float(f"{given * factor:.15g}")


def started(series: Series, span: np.ndarray, start: float) -> Series:
    """`series` on a clock that shows `start` at the beginning of `span`, which it then covers."""
    times, values = series.times, series.values
    if times is None:
        raise InputError(series.source, "--start needs times, and it has none; give --dt S too.")
    if np.ptp(span.clip(times[0], times[-1])) < LEAST_COVERED * np.ptp(span):
        raise InputError(
            series.source,
            f"from --start the protocol runs from {span[0]:g} to {span[1]:g}, and the recording "
            f"from {times[0]:g} to {times[-1]:g}; give the start on the recording's own clock.",
        )
    missing = int(span[0] < times[0]), int(span[1] > times[-1])
    times = np.concatenate([span[: missing[0]], times, span[2 - missing[1] :]])
    values = np.pad(values, [missing, *[(0, 0)] * (values.ndim - 1)], "edge")
    return replace(series, times=times - span[0] + start, values=values)
