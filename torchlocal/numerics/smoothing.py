"""Zero-phase smoothing in time, and how much of it a noisy measurement calls for."""

import math

import torch
from torch import Tensor

from torchlocal.core.precision import precise
from torchlocal.numerics.signals import MEDIAN_OF_ABS_NORMAL

WINDOW = 4  # the Gaussian is cut off at this many widths
LONGEST_DIRECT_KERNEL = 257  # beyond this many taps an FFT is faster
FEWEST_ROWS_FOR_NOISE = 32  # which give the noise to about 30%
LONG = 1_000_000  # rows; of more, a part tells enough about the noise


def smooth(rows: Tensor, width: float) -> Tensor:
    """`rows` smoothed along axis 0 by a Gaussian whose standard deviation is `width` rows.

    Each row becomes the value of a straight line fitted with Gaussian weights to the rows
    within four widths of it. Inside, that is the plain Gaussian filter; at the ends it leaves
    a ramp as it is.

    Example:
        >>> smooth(torch.tensor([1.0, 2.0, 3.0, 4.0]), width=2.0)
        tensor([1., 2., 3., 4.])
    """
    reach = min(math.floor(WINDOW * width), len(rows) - 1)
    if reach < 1:
        return rows
    if len(rows) > LONG + 2 * reach and reach < LONG // 8:  # in pieces, which the cache can hold
        starts = range(0, len(rows), LONG)
        pieces = [smooth(rows[max(s - reach, 0) : s + LONG + reach], width) for s in starts]
        return torch.cat([x[min(s, reach) :][:LONG] for s, x in zip(starts, pieces, strict=True)])
    values = precise(rows).reshape(len(rows), -1)
    lags = torch.arange(-reach, reach + 1, dtype=values.dtype, device=values.device)
    weights = torch.exp(-0.5 * (lags / width) ** 2)
    ones = values.new_ones(len(rows), 1)
    s0, s1, s2 = (_correlate(ones, weights * lags**power) for power in range(3))
    t0, t1 = (_correlate(values, weights * lags**power) for power in range(2))
    return ((s2 * t0 - s1 * t1) / (s0 * s2 - s1 * s1)).reshape(rows.shape).to(rows)


def _correlate(values: Tensor, kernel: Tensor) -> Tensor:
    """Σₖ kernel[k] · values[t + k − reach], with zeros beyond the ends."""
    rows, reach = len(values), len(kernel) // 2
    if len(kernel) > LONGEST_DIRECT_KERNEL or not values.is_cpu:  # where each tap is a launch
        size = 1 << (rows + 2 * reach).bit_length()
        response = torch.fft.rfft(kernel.flip(0), size)[:, None]
        full: Tensor = torch.fft.irfft(torch.fft.rfft(values, size, 0) * response, size, 0)
        return full[reach : reach + rows]
    padded = torch.nn.functional.pad(values, (0, 0, reach, reach))
    total = torch.zeros_like(values)
    for shift, weight in enumerate(kernel.tolist()):
        total.add_(padded[shift : shift + rows], alpha=weight)
    return total


def white_noise(rows: Tensor, fewest: int = FEWEST_ROWS_FOR_NOISE) -> float:
    """The standard deviation of the white noise on `rows`, from third differences in time.

    Those cancel a smooth signal, and their median ignores its few jumps. Too few rows give 0.
    """
    if len(rows) < fewest or rows.is_meta:
        return 0.0
    levels = precise(rows.diff(n=3, dim=0)[:: 1 + len(rows) // LONG].abs()).nanmedian(0).values
    level = float(levels.square().nanmean().sqrt().nan_to_num())
    return level / (MEDIAN_OF_ABS_NORMAL * math.sqrt(20))


def best_width(rows: Tensor, noise: float) -> float:
    """The width that best recovers `rows` from white `noise`, by Stein's unbiased risk estimate."""
    if not noise:
        return 0.0
    rows = rows[max(len(rows) - LONG, 0) // 2 :][:LONG]
    values = precise(rows).reshape(len(rows), -1) / noise
    # Mirrored, so that the two ends do not look like a jump.
    spectrum = torch.fft.rfft(torch.cat([values, values.flip(0)]), dim=0, norm="ortho")
    power = spectrum.abs().square().mean(1)
    frequency = torch.linspace(0, math.pi, len(power), dtype=power.dtype, device=power.device)
    widths = [0.0, *(2.0**octave for octave in range(int(math.log2(len(rows) / WINDOW))))]
    passed = (torch.exp(-0.5 * (width * frequency) ** 2) for width in widths)
    risks = torch.stack([((1 - gain) ** 2 * power + 2 * gain).sum() for gain in passed])
    return widths[int(risks.argmin())]
