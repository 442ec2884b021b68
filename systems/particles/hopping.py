"""Diffusion as hops between neighbouring cells, and the steps that advance it.

Hops come as a pair `(right, left)`, each `(..., cells − 1)`: the rate at which probability
crosses a face in that direction, times the step. With `L` their generator, a step solves
`(1 − L) p' = p`, which keeps `p` positive and normalised however long the step is.

That step is of first order. So a row is crossed twice, in whole steps (`coarse`) and in half steps
(`fine`), and `2 fine − coarse` cancels their error. No linear step of second order is always
positive: where this one falls below `fine / 2`, as in a far tail, it is held there.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from systems.particles.richardson import extrapolate

Hops = tuple[Tensor, Tensor]
Levels = list[Tensor]

DENSE_CELLS = 512  # up to this size, an accelerator advances a row with one matrix product
UNSCALED_ROWS = 64  # a row at most doubles the total, so float32 holds that of so many
CACHED = 2**16  # values that a CPU takes at once, so that their temporaries stay in its cache
STREAMED = 2**25  # and that an accelerator takes, so that its memory suffices


def hop_rates(energy: Tensor, free: Tensor | float) -> Hops:
    """Scharfetter–Gummel hops for `βH` `(..., cells)`; `free` is `D dt / h²`.

    The Bernoulli function `u / (eᵘ − 1)` of each rise `u` makes the Boltzmann distribution the
    exact steady state.
    """
    rise = energy.diff()
    uphill = _bernoulli(rise.abs())  # of the size, so that nothing overflows
    climb = rise.maximum(rise.new_zeros(()))  # whose gradient at zero is the mean of both sides
    # In place, because fresh memory costs more than the arithmetic.
    return (climb - rise).add_(uphill).mul_(free), climb.add_(uphill).mul_(free)


def _bernoulli(size: Tensor) -> Tensor:
    """`size / (exp(size) − 1)`. It may overwrite `size`."""
    if not size.requires_grad:
        return size.clamp_(min=torch.finfo(size.dtype).eps).div_(size.expm1())
    # The quotient's gradient is lost to rounding near zero, and to overflow far from it.
    # The clamps overlap, because torch versions differ on the gradient exactly at a limit.
    small, bounded = size.clamp(max=2e-3), size.clamp(5e-4, 40.0)
    series = 1 - small * (0.5 - small / 12)
    return torch.where(size < 1e-3, series, bounded / bounded.expm1() * (size < 40))


def flux(hops: Hops, density: Tensor) -> Tensor:
    """The probability that crosses each face to the right in one step, `(..., cells − 1)`."""
    right, left = hops
    return right * density[..., :-1] - left * density[..., 1:]


def rows_at_once(density: Tensor) -> int:
    """For how many times the operators that advance `density` are built together."""
    if density.is_cpu:
        return max(1, CACHED // density.numel())
    return max(1, STREAMED // (2 * density.numel() * min(density.shape[-1], DENSE_CELLS)))


def march(hops: Hops, initial: Tensor, substeps: int) -> Tensor:
    """The densities `(steps + 1, *batch, cells)` under hops `(steps, *batch, cells − 1)`."""
    if initial.is_cpu and not hops[0].requires_grad and initial.dtype.itemsize >= 4:
        from systems.particles import _kernel  # numba loads only when it is needed

        return _kernel.march(hops, initial, substeps)
    dense = not initial.is_cpu and initial.shape[-1] <= DENSE_CELLS and len(hops[0]) > 1
    return (march_dense if dense else march_banded)(hops, initial, substeps)


def march_banded(hops: Hops, initial: Tensor, substeps: int) -> Tensor:
    """`march` with the steps factorised for all times at once; `cells · log(cells)` work each."""
    rows = [initial]
    for levels in zip(*(level.unbind(2) for level in _factorise_both(hops)), strict=True):
        both, halves = rows[-1], [level[:, 0] for level in levels]
        for _ in range(substeps):
            both = advance(list(levels), both)
        fine, coarse = both
        for _ in range(substeps):
            fine = advance(halves, fine)
        rows.append(_normalised(torch.maximum(*extrapolate(fine, coarse))))
    return torch.stack(rows)


def march_dense(hops: Hops, initial: Tensor, substeps: int) -> Tensor:
    """`march` with each row's propagators as matrices, built for all times at once."""
    identity = torch.eye(initial.shape[-1], dtype=initial.dtype, device=initial.device)
    right, left = (side[..., None, :] for side in hops)
    steps = advance(_factorise_both((right, left)), identity)
    half, coarse = torch.linalg.matrix_power(steps, substeps)
    rows = [initial[..., None, :]]
    for row, both in enumerate(torch.cat(extrapolate(half @ half, coarse), -1), 1):
        density = torch.maximum(*(rows[-1] @ both).chunk(2, -1))
        rows.append(density if row % UNSCALED_ROWS else _normalised(density))
    return _normalised(torch.stack(rows)[..., 0, :])


def _factorise_both(hops: Hops) -> Levels:
    """`factorise` for half a step and for a whole one, along a new first axis."""
    right, left = (torch.stack([side / 2, side]) for side in hops)
    return factorise((right, left))


def factorise(hops: Hops) -> Levels:
    """Parallel cyclic reduction of `(1 − Lᵀ) x = y`, as one `(3, ..., cells)` for each level.

    Each level replaces a value by a weighted mean of itself and its two neighbours at twice the
    last distance. Nothing is subtracted, so the weights stay accurate beside a steep wall.
    """
    above, below = pad(hops[0], (0, 1)), pad(hops[1], (1, 0))
    own, levels = torch.ones_like(above), []
    for level in range((above.shape[-1] - 1).bit_length()):
        own, above, below = torch.stack([own, above, below]) / (own + above + below)
        reach = 2**level
        weights = torch.stack([own, above * _shift(own, -reach), below * _shift(own, reach)])
        own = weights.sum(0)
        above, below = above * _shift(above, -reach), below * _shift(below, reach)
        levels.append(weights / own)
    return levels


def advance(levels: Levels, density: Tensor) -> Tensor:
    """One implicit step of `density` `(..., cells)`: `(1 − L)⁻¹ p`."""
    for level, weights in reversed(list(enumerate(levels))):
        own, above, below = weights * density
        density = own + _shift(above, 2**level) + _shift(below, -(2**level))
    return density


def expect(levels: Levels, values: Tensor) -> Tensor:
    """The mean of `values` one step on, for a particle that starts in each cell: `(1 − Lᵀ)⁻¹ y`."""
    for level, (own, above, below) in enumerate(levels):
        reach = 2**level
        values = own * values + above * _shift(values, -reach) + below * _shift(values, reach)
    return values


def _shift(values: Tensor, cells: int) -> Tensor:
    """`values` moved to the right along the last axis, with zeros coming in."""
    return pad(values, (cells, -cells))


def _normalised(densities: Tensor) -> Tensor:
    return densities / densities.sum(-1, keepdim=True)
