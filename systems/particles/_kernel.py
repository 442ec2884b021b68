"""The rows of `hopping` on the CPU, by the Thomas algorithm.

As usually written, each of its operations waits for the one before. Here the same sums are ordered
so that few do. All their terms are positive, so none cancel.
"""

import numba
import numpy as np
import torch
from torch import Tensor

from systems._jit import kernel, thread_pool
from systems.particles import richardson

Fraction = tuple[float, float]
Factors = tuple[float, float, float]

LARGE = 1e100  # times any hop, this still fits a float64
BLOCK = 4  # cells of a sweep that wait for one and the same neighbour
_extrapolate = numba.njit(richardson.extrapolate)


def march(hops: tuple[Tensor, Tensor], initial: Tensor, substeps: int) -> Tensor:
    """The densities `(steps + 1, *batch, cells)`; the members of a batch share the threads."""
    steps, cells = len(hops[0]), initial.shape[-1]
    right, left = (side.reshape(steps, -1, cells - 1).contiguous().numpy() for side in hops)
    densities = initial.new_empty(steps + 1, *initial.shape)
    densities[0] = initial
    rows = densities.view(steps + 1, -1, cells).numpy()
    limits = torch.finfo(initial.dtype)
    with thread_pool(rows.shape[1]) as threads:
        if threads > 1:
            _march_shares(right, left, rows, substeps, limits.tiny / limits.eps, threads)
        else:
            _march_share(right, left, rows, substeps, limits.tiny / limits.eps, 0, 1)
    return densities


@kernel(inlines=[richardson], parallel=True)
def _march_shares(
    right: np.ndarray, left: np.ndarray, rows: np.ndarray, substeps: int, floor: float, shares: int
) -> None:
    for share in numba.prange(shares):
        _march_share(right, left, rows, substeps, floor, np.intp(share), shares)


@kernel(inlines=[richardson])
def _march_share(
    right: np.ndarray,
    left: np.ndarray,
    rows: np.ndarray,
    substeps: int,
    floor: float,
    share: int | np.intp,
    shares: int,
) -> None:
    """One share of the members."""
    _, members, cells = rows.shape
    padded = cells + -cells % BLOCK
    fine, coarse = np.zeros(padded), np.zeros(padded)
    half, whole = np.zeros((3, padded)), np.zeros((3, padded))
    for member in range(share * members // shares, (share + 1) * members // shares):
        for cell in range(padded):
            fine[cell] = coarse[cell] = rows[0, member, cell] if cell < cells else 0.0
        for row in range(len(right)):
            _factorise(right[row, member], left[row, member], half, whole)
            for _ in range(substeps):
                _solve(half, fine)
                _solve(half, fine)
                _solve(whole, coarse)
            _combine(fine, coarse, floor, rows[row + 1, member])


@kernel(fastmath={"contract"})
def _factorise(right: np.ndarray, left: np.ndarray, half: np.ndarray, whole: np.ndarray) -> None:
    """For each cell: its inverse pivot, and the shares that it takes of its two neighbours."""
    fine = coarse = (1.0, 1.0)
    for face in range(len(right)):
        hops = np.float64(right[face]), np.float64(left[face])
        fine, factors = _eliminate(fine, 0.5 * hops[0], 0.5 * hops[1])
        half[0, face], half[1, face + 1], half[2, face] = factors
        coarse, factors = _eliminate(coarse, hops[0], hops[1])
        whole[0, face], whole[1, face + 1], whole[2, face] = factors
    half[0, len(right)], whole[0, len(right)] = fine[1] / fine[0], coarse[1] / coarse[0]


@kernel(fastmath={"contract"})
def _eliminate(kept: Fraction, right: float, left: float) -> tuple[Fraction, Factors]:
    """One cell, whose pivot is `kept + right`.

    `kept` is a numerator and a denominator, so that the next cell waits for no division.
    """
    top, bottom = kept
    if top > LARGE:
        top, bottom = 1.0, bottom / top
    pivot = top + right * bottom
    inverse = bottom / pivot
    return (pivot + left * top, pivot), (inverse, right * inverse, left * inverse)


@kernel(fastmath={"contract"})
def _solve(factors: np.ndarray, density: np.ndarray) -> None:
    """One step in place."""
    _sweep(factors[1], density, 0, 1)
    for cell in range(len(density)):
        density[cell] *= factors[0, cell]
    _sweep(factors[2], density, len(density) - 1, -1)


@kernel(fastmath={"contract"}, inline="always")
def _sweep(shares: np.ndarray, values: np.ndarray, first: int, direction: int) -> None:
    """Each value in turn gains its share of the one before."""
    latest = 0.0
    for block in range(len(values) // BLOCK):
        carried, reach, within = latest, 1.0, 0.0
        for offset in range(BLOCK):
            # Unsigned, so that numba adds no wrap-around for negative indices.
            cell = np.uint64(first + direction * (block * BLOCK + offset))
            reach *= shares[cell]
            within = values[cell] + shares[cell] * within if offset else values[cell]
            values[cell] = latest = within + reach * carried


@kernel(inlines=[richardson], fastmath={"contract", "reassoc"})
def _combine(fine: np.ndarray, coarse: np.ndarray, floor: float, out: np.ndarray) -> None:
    """End a row: `fine`, `coarse` and `out` all become its density."""
    total = 0.0
    for cell in range(len(out)):
        wanted, least = _extrapolate(fine[cell], coarse[cell])
        fine[cell] = density = least if wanted < least else wanted
        total += density
    scale = 1.0 / total
    for cell in range(len(out)):
        # Subnormal numbers would slow all that reads them.
        out[cell] = coarse[cell] = fine[cell] = 0.0 if fine[cell] < floor else scale * fine[cell]
