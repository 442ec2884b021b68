"""The implicit steps of `hopping` on the CPU, by the Thomas algorithm."""

import numba
import numpy as np
import torch
from torch import Tensor

from systems._jit import follow_torch_threads, kernel


def march(hops: tuple[Tensor, Tensor], initial: Tensor, substeps: int) -> Tensor:
    """The densities `(steps + 1, *batch, cells)`; the members of a batch share the threads."""
    steps, cells = len(hops[0]), initial.shape[-1]
    right, left = (side.reshape(steps, -1, cells - 1).contiguous().numpy() for side in hops)
    densities = initial.new_empty(steps + 1, *initial.shape)
    densities[0] = initial
    rows = densities.view(steps + 1, -1, cells).numpy()
    limits = torch.finfo(initial.dtype)
    floor = limits.tiny / limits.eps
    if rows.shape[1] > 1 and follow_torch_threads() > 1:
        _march_members(right, left, rows, substeps, floor)
    else:
        for member in range(rows.shape[1]):
            _march_member(right, left, rows, substeps, floor, member)
    return densities


@kernel(parallel=True)
def _march_members(
    right: np.ndarray, left: np.ndarray, rows: np.ndarray, substeps: int, floor: float
) -> None:
    for member in numba.prange(rows.shape[1]):
        _march_member(right, left, rows, substeps, floor, member)


@kernel()
def _march_member(
    right: np.ndarray, left: np.ndarray, rows: np.ndarray, substeps: int, floor: float, member: int
) -> None:
    density = rows[0, member].astype(np.float64)
    factors = np.empty((3, len(density)))
    for row in range(len(right)):
        _factorise(right[row, member], left[row, member], factors)
        for _ in range(substeps):
            _solve(factors, density)
        for cell in range(len(density)):
            if density[cell] < floor:  # subnormal numbers would slow all that reads them
                density[cell] = 0.0
            rows[row + 1, member, cell] = density[cell]


@kernel(fastmath={"contract"})
def _factorise(right: np.ndarray, left: np.ndarray, factors: np.ndarray) -> None:
    """The inverse pivots, and each hop over its pivot. All terms are positive, so none cancel."""
    kept = 1.0
    for face in range(len(right)):
        inverse = 1.0 / (kept + right[face])
        factors[0, face] = inverse
        factors[1, face] = right[face] * inverse
        factors[2, face] = left[face] * inverse
        kept = 1.0 + left[face] * kept * inverse
    factors[0, -1] = 1.0 / kept


@kernel(fastmath={"contract"})
def _solve(factors: np.ndarray, density: np.ndarray) -> None:
    """One step in place. Each sweep waits on a single multiply-add for each cell."""
    # Unsigned, so that numba adds no wrap-around for negative indices.
    one, faces = np.uint64(1), np.uint64(len(density) - 1)
    carried = density[0]
    for face in range(faces):
        density[face] = carried * factors[0, face]
        carried = density[face + one] + factors[1, face] * carried
    density[faces] = carried = carried * factors[0, faces]
    for done in range(faces):
        cell = faces - one - done
        density[cell] = carried = density[cell] + factors[2, cell] * carried
