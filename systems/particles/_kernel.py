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
    for member in numba.prange(rows.shape[1]):  # type: ignore[attr-defined]
        _march_member(right, left, rows, substeps, floor, member)


@kernel()
def _march_member(
    right: np.ndarray, left: np.ndarray, rows: np.ndarray, substeps: int, floor: float, member: int
) -> None:
    density = rows[0, member].astype(np.float64)
    inverse = np.empty_like(density)
    for row in range(len(right)):
        for _ in range(substeps):
            _step(right[row, member], left[row, member], density, inverse)
        for cell in range(len(density)):
            if density[cell] < floor:  # subnormal numbers would slow all that reads them
                density[cell] = 0.0
            rows[row + 1, member, cell] = density[cell]


@kernel(fastmath={"contract"})
def _step(right: np.ndarray, left: np.ndarray, density: np.ndarray, inverse: np.ndarray) -> None:
    """One step in place. Each pivot is a sum of positive terms, so nothing cancels."""
    kept, carried = 1.0, density[0]
    for face in range(len(right)):
        inverse[face] = 1.0 / (kept + right[face])
        density[face] = carried * inverse[face]
        carried = density[face + 1] + right[face] * density[face]
        kept = 1.0 + left[face] * kept * inverse[face]
    density[-1] = carried = carried / kept
    for face in range(len(right) - 1, -1, -1):
        density[face] = carried = density[face] + left[face] * inverse[face] * carried
