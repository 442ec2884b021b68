"""A trap's relaxation time and stiffness, from a trace of a bead that sits in it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from torchlocal.control.screening import glitches
from torchlocal.core.files import StrPath, atomic
from torchlocal.core.text import amount, one_line
from torchlocal.lab import options, recordings
from torchlocal.lab.relaxation import Relaxation, relaxation
from torchlocal.lab.tasks import BeadTask
from torchlocal.numerics.gaps import interpolated
from torchlocal.numerics.signals import Array
from torchlocal.plots import panels, style
from torchlocal.tables import InputError, Series, unit_factor

FEWEST_ROWS = 100  # a rule of thumb, as are the limits in `_doubts`
FEWEST_TAUS = 300  # relaxation times; a shorter trace gives τ to worse than about 10%
LARGEST_ERROR = 0.5  # of τ; beyond, it is not two standard errors from zero


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found.

    Attributes:
        tau, tau_error: the relaxation time and its standard error, in `time_unit`.
        spread: the standard deviation of the bead's true position, in `unit`.
        stiffness: in pN/µm; `None` if `unit` is not a known length.
        time_unit, unit: those of the file; empty if it states none.
        picture: where the fit was drawn, if it was.
        notes: what was done to the trace.
        warnings: why the result is in doubt.
    """

    tau: float
    tau_error: float
    spread: float
    stiffness: float | None
    time_unit: str
    unit: str
    picture: Path | None
    notes: list[str]
    warnings: list[str]


def calibrate(trace: recordings.Source, out: StrPath | None = None, **flags: Any) -> Calibration:
    """Find τ from the thermal motion of a bead in a trap that stands still.

    Args:
        trace: a file or an array of positions over time.
        out: a `.png` file in which to draw the fit.
        **flags: those of `torchlocal calibrate`, such as `dt="2ms"` or `temperature=295`.
    """
    columns = dict.fromkeys(options.COLUMNS["bead"])
    chosen = options.checked(flags, options.CALIBRATING | columns)
    if out is not None and Path(out).suffix != ".png":
        raise ValueError(f"--out is {out}; give the name of a .png file.")
    series = recordings.series(
        BeadTask, trace, {name: chosen[name] for name in columns} | {"recording": True}
    )
    step, (values, unit) = series.step(), _lengths(series, chosen)
    notes = [note for note in series.notes if note not in series.warnings]
    values = _cleaned(values, series.source, notes)
    size = float(np.std(values))
    fit = relaxation((values - values.mean()) / size)
    warnings = [*series.warnings, *_doubts(fit, series)]
    exposure = options.in_unit("exposure", chosen["exposure"], series.time_unit)
    if exposure is not None and exposure > 1.001 * step:
        raise ValueError(f"--exposure is {exposure:g}, more than the {step:g} between frames.")
    spread = size * np.sqrt(_variance(fit, None if exposure is None else exposure / step))
    metres = unit_factor(unit, "m") if unit else None
    stiffness = metres and 1e6 * scipy.constants.k * chosen["temperature"] / (spread * metres) ** 2
    notes += ["The trace drifts, and that is allowed for."] * fit.drifts
    if not series.time_unit:
        source = "--dt" if chosen["dt"] else "the file's times"
        notes.append(f"τ is in the unit of {source}; to name that, give --dt with it, as in 2.5ms.")
    if out is not None:
        _draw(Path(out), fit, series, size, unit)
    return Calibration(
        float(fit.tau * step),
        float(fit.tau_error * step),
        float(spread),
        stiffness and float(stiffness),
        series.time_unit,
        unit,
        None if out is None else Path(out),
        notes,
        warnings,
    )


def _lengths(series: Series, chosen: dict[str, Any]) -> tuple[Array, str]:
    factor, unit = chosen["factor"], chosen["unit"]
    if isinstance(factor, list) or factor == 0:
        raise ValueError(f"--factor is {factor}; give one number that is not zero.")
    if unit is not None and unit_factor(unit, "m") is None:
        raise ValueError(f"--unit is {unit!r}; give a length, such as m, um or nm.")
    if factor is None and unit and series.unit and unit_factor(series.unit, unit) != 1:
        raise ValueError(f"--unit is {unit}, and the file is in {series.unit}; give --factor too.")
    return series.values * (factor or 1.0), unit or (series.unit if factor is None else "")


def _cleaned(values: Array, source: str, notes: list[str]) -> Array:
    if len(values) < FEWEST_ROWS or np.ptp(values) == 0:
        problem = f"it has {len(values)} rows" if np.ptp(values) else "the bead does not move"
        raise InputError(source, f"{problem}; record its thermal motion for a thousand τ or so.")
    still = np.zeros((1, len(values)))
    found = glitches(values[None], still, still, still)
    wild = [fault for fault in found.glitches if fault.kind == "wild"]
    for fault in wild:
        values[fault.rows] = np.nan
    notes += [f"Left out wild values in {len(wild)} of its places."] * bool(wild)
    return interpolated(values)


def _doubts(fit: Relaxation, series: Series) -> list[str]:
    step, rows = series.step(), len(series.values)
    slow = f"the sampling, every {amount(step, series.time_unit)}, is too slow"
    vague = fit.tau_error > LARGEST_ERROR / (1 if fit.tau > 1 else 2.5) * fit.tau
    if fit.tau < 0.4 or (vague and fit.tau < 0.01 * rows):
        raise InputError(
            series.source,
            f"{slow} to show the bead relax, or noise hides it; record at least one frame in each "
            "relaxation time.",
        )
    if fit.tau > rows / 10 or vague:
        raise InputError(
            series.source,
            "the bead never returns to one place; check that it is trapped and that the trap "
            "stands still, and record for longer.",
        )
    doubts = [
        (fit.tau < 0.9, f"τ is less than a frame, so {slow} to be sure of it; record faster."),
        (
            rows < FEWEST_TAUS * fit.tau,
            f"The trace lasts only {rows / fit.tau:.0f} τ; record 1,000 τ.",
        ),
        (fit.misfit > 2, "The spectrum is not that of a bead in a still trap; look at the fit."),
    ]
    return [doubt for holds, doubt in doubts if holds]


def _variance(fit: Relaxation, exposure: float | None) -> float:
    """That of the true position. An exposure `a`, in τ, averages part of the motion away."""

    def lags(a: float) -> float:
        return float(np.sinh(a / 2) / (a / 2)) ** 2

    def noise(a: float) -> float:
        return float(fit.white + fit.amplitude * (1 - 2 * (a + np.expm1(-a)) / a**2 / lags(a)))

    if exposure is None:  # the shortest that leaves no negative noise
        tried = np.linspace(0.01, 1, 100)
        exposure = next((share for share in tried if noise(share / fit.tau) >= 0), 1.0)
    return fit.amplitude / lags(max(exposure / fit.tau, 1e-9))


def _draw(path: Path, fit: Relaxation, series: Series, size: float, unit: str) -> None:
    step, time = series.step(), series.time_unit or "unit of time"
    picture, axes = style.figure(size=(6.5, 4))
    frequencies, density = fit.frequencies / (2 * np.pi * step), 2 * step * size**2
    axes.loglog(frequencies, density * fit.power, ".", color=style.TRIAL, label="trace")
    axes.loglog(frequencies, density * fit.fitted, color=style.TARGET, label="fit")
    axes.axvline(1 / (2 * np.pi * fit.tau * step), color="0.5", linestyle=":", label="1 / 2πτ")
    axes.legend(edgecolor="none")
    error = amount(float(f"{fit.tau_error * step:.2g}"), series.time_unit)
    tau = f"τ = {fit.tau * step:.3g} ± {error}"
    title = f"{one_line(Path(series.source).name)}: {tau}"
    panels.label(axes, f"frequency (1 / {time})", f"power ({unit or 'length'}² × {time})", title)
    with atomic(path) as partial:
        picture.savefig(partial)
