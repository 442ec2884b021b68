"""Small operations on signals, whose last axis is time."""

import itertools
from typing import Any

import numpy as np
import scipy

Array = np.ndarray[Any, np.dtype[Any]]
TINY = 1e-150  # keeps a division by zero away, and can still be squared
MEDIAN_OF_ABS_NORMAL = 0.6745


def rms(values: Array, axis: int | tuple[int, ...] | None = -1) -> Array:
    """The root mean square, by default over time."""
    return np.asarray(np.sqrt(np.mean(values * values, axis)))


def padded(rows: int, periodic: bool = False) -> int:
    """The length of an FFT: a fast one at which a convolution does not wrap around, or the period.

    The last of the `rows` of a periodic signal is the first once more.
    """
    return rows - 1 if periodic else int(scipy.fft.next_fast_len(2 * rows, real=True))


def spectrum(signals: Array, rows: int, periodic: bool = False) -> Array:
    return np.asarray(scipy.fft.rfft(signals, padded(rows, periodic)))


def signal(spectra: Array, rows: int, periodic: bool = False) -> Array:
    whole = scipy.fft.irfft(spectra, padded(rows, periodic))
    return np.concatenate([whole, whole[..., :1]], -1) if periodic else whole[..., :rows]


def delayed(signals: Array, rows: int, periodic: bool = False) -> Array:
    before = signals[..., -1 - rows : -1] if periodic else np.zeros_like(signals[..., :rows])
    return np.concatenate([before, signals[..., : signals.shape[-1] - rows]], -1)


def noise_level(signals: Array) -> Array:
    """The standard deviation of the white noise on each signal, from fourth differences."""
    if signals.shape[-1] < 8:
        return np.zeros(signals.shape[:-1])
    return np.asarray(robust_std(np.diff(signals, 4))[..., 0] / np.sqrt(70))


def robust_std(values: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """The deviation from zero along `axis`, which is kept. A few outliers do not sway it."""
    return np.asarray(np.median(abs(values), axis, keepdims=True) / MEDIAN_OF_ABS_NORMAL)


def mixed(weights: Array, trials: Array) -> Array:
    """Weighted sums over the first axis of `trials`."""
    return np.tensordot(weights, trials, 1)


def slewed(signals: Array, rates: Array) -> Array:
    """What follows `signals` by at most `rates` in each row. They broadcast against one row."""
    rows = np.moveaxis(signals + 0 * np.isinf(rates)[..., None], -1, 0).copy()
    for before, row in itertools.pairwise(rows):
        row.clip(before - rates, before + rates, out=row)
    return np.asarray(np.moveaxis(rows, 0, -1))
