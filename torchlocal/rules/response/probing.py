"""Probes: small random protocols that show which control moves which sensor."""

import numpy as np

from torchlocal.rules.response import fitting
from torchlocal.rules.response.model import Response
from torchlocal.rules.response.signals import TINY, Array, mixed, rms, signal, spectrum

PINK = 0.3  # the share of broad-band power, beside that of the error
ABOVE_NOISE = 2.0
SIGNIFICANT = 4.0  # the F ratio at which an effect is not the fit's own invention


def colour(errors: list[Array], noise: Array, smooth: float) -> Array:
    """The amplitude at each frequency that probes and steps share: the errors', and some of all.

    Args:
        errors: each `(sensors, rows)`. What stands above the `noise` of each sensor counts.
        smooth: the width in rows of a Gaussian that takes the high frequencies away.
    """
    rows = errors[0].shape[-1]
    powers = np.sum(abs(spectrum(np.array(errors), rows)) ** 2, 1)
    clear = (powers - ABOVE_NOISE * rows * np.sum(noise**2)).clip(0)
    pink = 1 / np.arange(1, powers.shape[-1] + 1)
    power = np.mean(clear / (powers.sum(1, keepdims=True) + TINY), 0) + PINK * pink / pink.sum()
    amplitude = np.sqrt(power) * (
        np.exp(-0.5 * np.linspace(0, np.pi * smooth, len(pink)) ** 2) + 1e-4
    )
    return np.asarray(amplitude / rms(amplitude))


def probe(amplitude: Array, sizes: Array, rows: int, seed: int) -> Array:
    """Independent random signals `(controls, rows)` of the given colour and rms `sizes`."""
    phases = np.random.default_rng(seed).random((len(sizes), len(amplitude)))
    signals = signal(amplitude * np.exp(2j * np.pi * phases), rows)
    return np.asarray(signals / rms(signals)[:, None] * sizes[:, None])


def audible(
    response: Response, controls: Array, measured: Array, contrasts: Array
) -> tuple[Array, float]:
    """For each control, whether it does more than a fit finds in noise; and the rms not fitted."""
    drive, changes = (mixed(contrasts, x) for x in (response.drive(controls), measured))
    parts = np.array([response.only(c).effect(drive[:, [c]]) for c in range(drive.shape[1])])
    left = changes - parts.sum(0)
    # Slow noise, such as thermal motion, is whitened first: it would pass for an answer.
    kept = (left[..., 1:] * left[..., :-1]).sum((0, 2)) / (np.sum(left**2, (0, 2)) + TINY)
    answer, noise = (rms(x[..., 1:] - kept[:, None] * x[..., :-1], (-3, -1)) for x in (parts, left))
    samples = changes[:, 0].size
    ratio = samples / (2 * fitting.order(len(parts), samples)) * (answer / (noise + TINY)) ** 2
    return np.asarray((ratio > SIGNIFICANT).any(1)), float(rms(left, None))
