"""The probe of a field: smooth random light, which grows until the camera sees it clearly."""

import math

import torch
from torch import Tensor

from torchlocal.control.field import filters

PEAK = 4.0  # of a probe, over its rms
# The rms of the first probe and of the largest, as shares of the range of the bounds. The largest
# peaks at half the range.
FIRST, CEILING = 0.02, 0.12
# With no bounds, nothing tells the controls' scale. The first probe is then at most this share of
# the first error, and a probe that finds no match never peaks above 1.
SHARE_OF_ERROR, UNBOUNDED_CEILING = 0.02, 1 / PEAK
WANTED = 0.25  # the answer to aim for, over the first error
GROWTH, UNMATCHED_GROWTH = 3.0, 15.0


def pattern(like: Tensor) -> Tensor:
    """Noise with an rms of 1, and as much power in each octave of time and of length."""
    shape = like.shape[1:]
    omega, ky, kx = (2 * math.pi * torch.fft.fftfreq(side, device="cpu") for side in shape)
    power = _octaves(omega[:, None, None] ** 2, 0.7, shape[0] / 12)
    power = power * _octaves(ky[:, None] ** 2 + kx**2, 0.6, max(shape[1:]) / 8)
    white = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu")
    amplitude = power[..., : len(kx) // 2 + 1].sqrt()
    noise: Tensor = torch.fft.irfftn(torch.fft.rfftn(white) * amplitude, shape)
    return (noise / filters.rms(noise)).clamp(-PEAK, PEAK).to(like)[None]


def flicker(like: Tensor, seed: int) -> Tensor:
    """Noise with an rms of 1 that is new in every frame, so that no material can foretell it."""
    white = torch.randn(
        2, *like.shape[1:], generator=torch.Generator().manual_seed(seed), device="cpu"
    )
    widths = 0.7, max(2.5, max(like.shape[2:]) ** (like.shape[2] > 1) / 25)
    noise = torch.add(
        *(w * filters.blurred(x, (0, w, w)) for w, x in zip(widths, white, strict=True))
    )
    return (noise / filters.rms(noise)).clamp(-PEAK, PEAK).to(like)[None]


def width(widths: Tensor) -> float | None:
    """The widest of the finite ranges, if there is one."""
    return float(widths.nan_to_num(posinf=0).max()) or None


def _octaves(squares: Tensor, least: float, most: float) -> Tensor:
    count = 1 + int(math.log2(max(most / least, 2)))
    bells = [torch.exp(-squares * (least * 2**octave) ** 2) for octave in range(count)]
    return torch.stack([bell / bell.mean() for bell in bells]).sum(0)


def first_size(width: float | None, error: float) -> float:
    """The rms of the first probe, within bounds of this `width`."""
    return FIRST * width if width else min(FIRST, SHARE_OF_ERROR * error)


def next_size(size: float, width: float | None, heard: float, matched: bool) -> float | None:
    """A larger probe, or `None` if none would help. `heard` is the answer over the first error."""
    if heard > (WANTED if matched else 2 * WANTED):
        return None
    ceiling = CEILING * width if width else math.inf if matched else UNBOUNDED_CEILING
    growth = GROWTH if matched else min(max(WANTED / (heard or 1e-9), GROWTH), UNMATCHED_GROWTH)
    larger = min(size * growth, ceiling)
    return larger if larger > 1.5 * size else None
