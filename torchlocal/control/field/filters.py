"""Convolutions of movies. Each takes the same few launches, however long the movie."""

import functools
from collections.abc import Sequence

import scipy
import torch
from torch import Tensor

AXES = (-3, -2, -1)
EDGES = ("mirror", "zero", "wrap")  # as at a free, a clamped and a periodic boundary
REACH = 3  # widths, beyond which a Gaussian is cut off


def gaussian(width: float, order: int, reach: int) -> Tensor:
    """A Gaussian or its derivative over `2 · reach + 1` points; a single point for no width."""
    x = torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu") / max(width, 1e-3)
    bell = torch.exp(-0.5 * x**2) * (x.abs() <= REACH + 0.5)
    bell /= bell.sum()
    return bell * (x**0, x, x**2 - (bell * x**2).sum())[order]


def extended(movie: Tensor, reach: Sequence[int], edge: str = "mirror") -> Tensor:
    """`movie`, continued for `reach` points to each side of each axis, as one of the `EDGES`."""
    for axis, more in zip(AXES, reach, strict=True):
        while now := min(more, movie.shape[axis]):
            first, last = movie.narrow(axis, 0, now), movie.narrow(axis, -now, now)
            if edge == "mirror":
                first, last = last.flip(axis), first.flip(axis)
            before, after = (last, first) if edge != "zero" else (0 * last, 0 * first)
            movie, more = torch.cat([before, movie, after], axis), more - now
    return movie


def correlated(padded: Tensor, kernel: Tensor) -> Tensor:
    """Σₖ kernel[k] · padded[x + k] along the last three axes, wherever all of the kernel fits."""
    sides = padded.shape[-3:]
    fast = [scipy.fft.next_fast_len(side, real=True) for side in sides]
    response = torch.fft.rfft(kernel.to(padded), fast[2])  # axis by axis, while it is small
    response = torch.fft.fft(torch.fft.fft(response, fast[1], -2), fast[0], -3)
    spectrum = torch.fft.rfftn(padded, fast, AXES).mul_(response.conj())
    del response
    frames, rows, columns = (n - k + 1 for n, k in zip(sides, kernel.shape[-3:], strict=True))
    result: Tensor = torch.fft.irfftn(spectrum, fast, AXES)
    return result[..., :frames, :rows, :columns]


def blurred(movie: Tensor, widths: Sequence[float]) -> Tensor:
    """`movie` under a Gaussian with these `widths` in time, y and x."""
    return transformed(movie, [bell.to(movie) for bell in map(_bell, movie.shape[-3:], widths)])


def transformed(movie: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """`movie` with one of the square `matrices` applied along each of time, y and x."""
    time, down, across = matrices
    return (time @ (down @ (movie @ across.T)).flatten(-2)).view(movie.shape)


@functools.lru_cache(maxsize=32)
def _bell(side: int, width: float) -> Tensor:
    """The matrix of a Gaussian blur between mirrors."""
    reach = round(REACH * width)
    sources = extended(torch.arange(side, device="cpu")[None, None], (0, 0, reach))[0, 0]
    bell = gaussian(width, 0, reach).expand(side, -1)
    return bell.new_zeros(side, side).scatter_add_(1, sources.unfold(0, 2 * reach + 1, 1), bell)


def slope(movie: Tensor, axis: int) -> Tensor:
    """The derivative along `axis`, whose length counts as 2."""
    side = movie.shape[axis]
    return torch.gradient(movie, spacing=2 / side, dim=axis)[0] if side > 1 else 0 * movie


def filled(movie: Tensor, levels: int = 3) -> Tensor:
    """`movie` with each NaN replaced by the mean of what is near; zero if nothing is.

    Each of the `levels` looks twice as far, on a grid that is twice as coarse.
    """
    missing = movie.isnan()
    if not levels or not missing.any():
        return movie.nan_to_num()
    coarse = filled(pooled(movie), levels - 1)
    near = torch.nn.functional.interpolate(coarse[None], movie.shape[-3:], mode="trilinear")
    return torch.where(missing, near[0], movie)


def pooled(movie: Tensor) -> Tensor:
    """The mean of each 2 × 2 × 2 points, NaN aside."""
    window = [min(2, side) for side in movie.shape[-3:]]
    pool = functools.partial(torch.nn.functional.avg_pool3d, kernel_size=window, ceil_mode=True)
    return pool(movie.nan_to_num()) / pool((~movie.isnan()).to(movie.dtype))


def rms(values: Tensor) -> float:
    """The root mean square, NaN aside. Scaled first, as squares of SI values underflow float32."""
    known = values.nan_to_num().abs_()
    peak, count = float(known.max()), values.numel() - int(values.isnan().count_nonzero())
    return peak and peak * (float(known.div_(peak).square_().sum()) / count) ** 0.5
