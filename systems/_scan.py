"""Linear recurrences without a loop over time: a few large operations, on any device."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlocal.core.precision import with_float64

LARGEST = 2**24  # values in a scan; beyond, memory costs more than the launches that it saves
BLOCK = 32  # rows that `decay_scan` advances with one matrix product


def beats_loop(like: Tensor, values: int) -> bool:
    """Whether a `matrix_scan` over so many `values` should replace a loop on the device of `like`.

    It does more arithmetic in far fewer launches. It needs float64, as the gain of a short step
    rounds to nearly 1.
    """
    return not like.is_cpu and values <= LARGEST and with_float64(like.device) == like.device


def decay_scan(rate: Tensor, drive: Tensor, initial: Tensor) -> Tensor:
    """Solve `x[t + 1] = exp(−rate) x[t] + drive[t]` for each element; `(steps + 1, ...)`.

    `drive` is `(steps, ...)`; `rate` ≥ 0 and `initial` broadcast against one of its rows. Powers
    of the decay come from the rate itself, so one too small to show in `exp(−rate)` still counts.
    """
    row, rows = drive.shape[1:], len(drive) + 1
    series = torch.cat([initial.expand(1, *row), drive, drive.new_zeros(-rows % BLOCK, *row)])
    sums = _leaky_sum(rate.expand(row).reshape(-1, 1, 1), series.reshape(len(series), -1).T)
    return sums.T[:rows].reshape(rows, *row).contiguous()


def _leaky_sum(rate: Tensor, series: Tensor) -> Tensor:
    """`Σₛ exp(−rate (t − s)) series[s]` over `s ≤ t`, for `series` `(members, blocks · BLOCK)`."""
    index = torch.arange(BLOCK, device=series.device)
    weights = _decay(rate, (index - index[:, None]).clamp(min=0)).triu()
    within = series.reshape(len(series), -1, BLOCK) @ weights
    blocks = within.shape[1]
    if blocks > 1:  # the ends of the blocks obey the same recurrence, at a higher rate
        carried = _leaky_sum(BLOCK * rate, pad(within[:, :-1, -1], (1, -blocks % BLOCK)))
        within.addcmul_(carried[:, :blocks, None], _decay(rate, index + 1))
    return within.flatten(1)


def _decay(rate: Tensor, steps: Tensor) -> Tensor:
    """`exp(−rate · steps)`, cut to zero well before products turn subnormal, which is slow."""
    cutoff = -0.5 * math.log(torch.finfo(rate.dtype).tiny)
    exponent = rate.clamp(max=cutoff) * steps
    return torch.where(exponent < cutoff, torch.exp(-exponent), 0.0)


def matrix_scan(
    gain: Tensor,
    drive: Tensor,
    initial: Tensor,
    act: Callable[[Tensor, Tensor], Tensor] = torch.matmul,
) -> Tensor:
    """Solve `x[t + 1] = gain[t] @ x[t] + drive[t]`; `(steps + 1, ..., n, k)`.

    `gain` is `(steps, ..., n, n)`, `drive` `(steps, ..., n, k)` and `initial` `(..., n, k)`.
    Pairs of steps merge into one, so the depth is `log₂(steps)` and the work is linear.
    `act(gain, x)` may stand in for `gain @ x`, as `gain @ x @ gain.mT` does for a covariance.
    """
    if len(drive) == 0:
        return initial.expand(1, *drive.shape[1:])
    paired = slice(0, len(drive) // 2 * 2, 2)
    merged = act(gain[1::2], drive[paired]) + drive[1::2]
    even = matrix_scan(gain[1::2] @ gain[paired], merged, initial, act)
    odd = act(gain[::2], even[: (len(drive) + 1) // 2]) + drive[::2]
    return torch.cat([torch.stack([even[: len(odd)], odd], 1).flatten(0, 1), even[len(odd) :]])
