"""`--played`: what a recording's own copy of the controls says was played, and when."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from torchlocal.lab import recordings
from torchlocal.lab.options import COLUMNS, in_unit
from torchlocal.lab.record import Record
from torchlocal.lab.recordings import Repeats, Source
from torchlocal.lab.summary import archived
from torchlocal.lab.tasks.apparatus import ApparatusTask
from torchlocal.lab.tasks.traces import Traces
from torchlocal.rules.response.state import NOISE_MARGIN
from torchlocal.rules.signals import TINY, Array, noise_level, rms
from torchlocal.tables import InputError, Series, unit_factor

# Rules of thumb, not derived.
MATCH = 0.02  # of the protocol's spread, beyond the noise: what sampling between two rows leaves
MISMATCH = 0.7  # likewise; this much is left of a column that holds something else


class Match(NamedTuple):
    """The `sample` at which a protocol starts, and the rms `residual` beyond the noise."""

    residual: float
    sample: int


def read(run: Record, sources: Sequence[Source], options: dict[str, Any]) -> Repeats:
    """The recordings, each from the start that its played columns show."""
    if options["played"] is None:
        return recordings.read(run.task, sources, [options] * len(sources))
    if not isinstance(run.task, Traces):
        raise ValueError(f"--played does not apply to a {run.task.name} run; leave it out.")
    found = [_identified(run, source, options) for source in sources]
    repeats = recordings.read(run.task, sources, [flags for flags, _, _ in found])
    for path, (flags, number, _) in zip(repeats.paths, found, strict=True):
        if number != found[0][1]:
            raise InputError(path, "it shows another protocol than the first file; give it alone.")
        if options["start"] is None and flags["start"] is not None:
            repeats.notes.append(f"In {path}, the protocol starts at time {flags['start']:.6g}.")
    if (number := found[0][1]) is None:
        repeats.played = torch.tensor(np.mean([rows for _, _, rows in found], 0))
        repeats.played = repeats.played.reshape(run.protocols[-1].shape)
        miss = float((repeats.played - run.protocols[-1]).abs().max())
        repeats.warnings.append(
            f"What was played differs from the protocol, by up to {miss:.3g}, and is learned from "
            "instead. If the apparatus always distorts it so, leave --played out."
        )
    elif number != len(run.protocols) - 1:
        repeats.played = run.protocols[number]
        repeats.warnings.append(f"{archived(run, number)} was played, and is learned from instead.")
    return repeats


def _identified(
    run: Record, source: Source, options: dict[str, Any]
) -> tuple[dict[str, Any], int | None, Array]:
    """The flags to read `source` with; the number of the protocol in it, if any; and its rows."""
    task = run.task
    flags = {name: options[name] for name in {*COLUMNS["apparatus"]} & {*COLUMNS[task.name]}}
    flags |= {"channels": None, "recording": True}
    copy = recordings.series(ApparatusTask, source, flags | {"channels": options["played"]})
    protocols = [one.reshape(task.steps, -1).numpy().T for one in run.protocols]
    if len(copy.names) != len(protocols[-1]):
        problem = f"--played names {len(copy.names)} columns; give one for each of the controls."
        raise InputError(copy.source, problem)
    everything = recordings.series(ApparatusTask, source, flags).names
    others = [name for name in everything if name not in copy.names]
    flag, options = "channels" if task.name == "apparatus" else "position", dict(options)
    are_renamed = len(others) == task.values[0].numel() and {*others} != {*task.labels.names}
    if options[flag] is None and are_renamed:
        options[flag] = ",".join(name.removeprefix("column ") for name in others)
    row = task.labels.dt / (unit_factor(copy.time_unit, task.labels.time_unit) or 1.0)
    each = 1.0 if copy.times is None else row / copy.step()  # samples in a row
    matches = [_match(copy, protocol, each, options["start"]) for protocol in protocols]
    spread = max(float(rms(x.std(-1))) for x in (copy.values.T, protocols[-1]))
    # Late protocols are nearly alike, so an earlier one must fit clearly better.
    residuals = [one.residual for one in matches]
    number = int(np.argmin(residuals))
    if residuals[number] > 0.5 * residuals[-1] or residuals[-1] < MATCH * spread / 2:
        number = len(matches) - 1
    known = residuals[number] <= MATCH * spread
    match = matches[number if known else -1]
    if match.residual > MISMATCH * spread and np.ptp(protocols[-1]) and not options["force"]:
        problem = f"{', '.join(copy.names)} is unlike every protocol of this run"
        raise InputError(
            copy.source, f"{problem}; give --played the controls' columns, or --force."
        )
    if copy.times is not None and np.ptp(protocols[number], axis=1).any():
        options["start"] = float(copy.times[match.sample])
    middles = (match.sample + each * (np.arange(task.steps) + 0.5) // 1).astype(int)
    return options, number if known else None, copy.values.take(middles, 0, mode="clip")


def _match(copy: Series, protocol: Array, each: float, start: Any) -> Match:
    """Where `copy` is most like `protocol`, whatever the gain and the offset of its monitor."""
    seen = copy.values.T - copy.values.mean(0)[:, None]
    count = min(round(each * protocol.shape[-1]), seen.shape[-1])
    held = protocol[:, ((np.arange(count) + 1e-6) / each).astype(int).clip(max=len(protocol.T) - 1)]
    held = held - held.mean(-1, keepdims=True)

    def correlated(values: Array, window: Array) -> Array:
        return np.asarray(scipy.signal.fftconvolve(values, window[:, ::-1], "valid", axes=1))

    ones = np.ones_like(held)
    power = np.sum(held**2, -1, keepdims=True) + TINY
    explained = correlated(seen, held).clip(0) ** 2 / power
    total = correlated(seen**2, ones) - correlated(seen, ones) ** 2 / count
    left = (total - explained).mean(0) / count
    if copy.times is not None and (start := in_unit("start", start, copy.time_unit)) is not None:
        sample = int(abs(copy.times - start).argmin())
    else:  # of equally good starts, as in a waveform that repeats, the last has settled most
        sample = int(np.flatnonzero(left <= 1.05 * left.min() + 1e-12 * seen.var())[-1])
        near = slice(max(sample - count // 4, 0), sample + 1)
        sample = near.start + int(left[near].argmin())
    seen = seen[:, (sample := min(sample, len(left) - 1)) :][:, :count]
    gain = np.sum(seen * held, -1, keepdims=True).clip(0) / power
    noise = NOISE_MARGIN * float(rms(noise_level(seen - gain * held)))
    return Match(max(left[sample] - noise**2, 0) ** 0.5, sample)
